"""How a branch's power follows its voltage: S = P₀·f(v) + jQ₀·g(v), with v in pu.

Three edges cut v into four regions. In each region f and g are sums of the terms 1, v, v² and vᵉ,
which covers every load, generator, PV and storage model of OpenDSS.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from dsstools.model.algebra import Indices, Reals

CONSTANT, LINEAR, SQUARE, POWER = np.eye(4)
"""The four terms, to be scaled and added."""

_CUTOFF_STEEPNESS = 500


@dataclass(frozen=True, eq=False)
class Laws:
    """One voltage law for each branch."""

    edges: Reals  # (n, 3), rising. An edge belongs to the region below it
    terms: Reals  # (n, region, f or g, term)
    exponent: Reals  # (n, f or g): e
    cutoff: Reals  # (n,): where a ZIP load fades out, or 0. The lowest region ignores it

    def __call__(self, v: Reals) -> tuple[Reals, Reals]:
        """The factors (f, g) and their slopes, each of shape (n, 2)."""
        region = (v[:, None] > self.edges).sum(axis=1)
        c0, c1, c2, ce = self.terms[np.arange(len(v)), region].transpose(2, 0, 1)
        x = np.maximum(v, 1e-30)[:, None]
        power = ce * x**self.exponent
        value = c0 + x * (c1 + x * c2) + power
        slope = c1 + 2 * x * c2 + self.exponent * power / x
        fading = np.flatnonzero((self.cutoff > 0) & (region > 0))
        if fading.size:
            tanh = np.tanh(_CUTOFF_STEEPNESS * (x[fading] - self.cutoff[fading, None]))
            fade, fade_slope = (1 + tanh) / 2, _CUTOFF_STEEPNESS * (1 - tanh**2) / 2
            slope[fading] = slope[fading] * fade + value[fading] * fade_slope
            value[fading] *= fade
        return value, slope

    def take(self, index: Indices) -> "Laws":
        """The laws at `index`."""
        return Laws(*(getattr(self, field.name)[index] for field in fields(self)))


def join_laws(parts: Sequence[Laws]) -> Laws:
    """The laws of all parts, in order."""
    names = [field.name for field in fields(Laws)]
    return Laws(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def uniform_laws(count: int, term: Reals) -> Laws:
    """`count` laws that have the same term at every voltage."""
    terms = np.tile(term, (count, 4, 2, 1))
    return Laws(np.zeros((count, 3)), terms, np.zeros((count, 2)), np.zeros(count))
