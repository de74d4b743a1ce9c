"""The linear screen of hosting capacity: how far each injection goes before it meets a limit."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dsstools.limits import Watched
from dsstools.model.algebra import Flags, Indices, Names, Reals, diagonal
from dsstools.sensitivity.linearisation import Linearisation
from dsstools.sensitivity.product import product

ALLOWANCE_PU = 1e-3
"""How much worse a voltage that is already outside its limits may get before it counts."""

ALLOWANCE_OF_RATING = 0.01
"""The same for a current that is already over its rating."""

_NO_REAL_HEADROOM = 0.05  # of the capacity that the unbroken limits leave
_BLOCK_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class Bounds:
    """The range of each watched voltage, then of each watched current."""

    labels: Names
    value: Reals
    low: Reals  # A current's is minus its rating.
    high: Reals
    is_current: Flags
    broken_low: Flags
    broken_high: Flags

    def usage(self, value: Reals) -> Reals:
        """How much of the headroom between each present value and its limit a new value takes."""
        change = value - self.value
        return np.maximum(change / (self.high - self.value), change / (self.low - self.value))


def with_bounds(
    linear: Linearisation, vmin: float, vmax: float, thermal: bool
) -> tuple[Linearisation, Bounds]:
    """The linearisation of what is watched, and the range of each row."""
    watched = Watched.of(linear.feeder, rated="branches" if thermal else "none")
    outputs, rating = watched.outputs(linear.equations), watched.rating_a
    vln, vll, im, _ = outputs.values()
    value = np.concatenate([vln.value, vll.value, im.value])
    is_current = np.arange(len(value)) >= len(value) - len(rating)
    voltages = np.ones(len(value) - len(rating))
    low, high = np.append(vmin * voltages, -rating), np.append(vmax * voltages, rating)
    allowance = np.append(ALLOWANCE_PU * voltages, ALLOWANCE_OF_RATING * rating)
    under, over = value <= low, value >= high
    high = np.where(over, value + allowance, high)
    low = np.where(is_current, -high, np.where(under, value - allowance, low))
    labels = np.concatenate([vln.sites.labels, vll.sites.labels, im.sites.owners])
    return replace(linear, outputs=outputs), Bounds(
        labels, value, low, high, is_current, under, over
    )


def screen(
    linear: Linearisation, bounds: Bounds, b: sparse.csc_array
) -> tuple[Reals, Indices, Flags]:
    """For each column of b: the multiple that first meets a bound, which, and if at its top.

    Each bound is a disc of radius R, in which the value lies a from the centre. It moves by u
    outwards and, if it is a current's phasor, by w sideways, and so leaves the disc at x, where

        1/x = (a/R)·U + √(U² + W²),    U = u·R/(R² − a²),    W = w/√(R² − a²).

    Following the phasor sees a current that falls through zero and rises again. Where a broken
    limit gets worse at once, and its allowance is next to nothing, the multiple is 0.
    """
    radius = (bounds.high - bounds.low) / 2
    offset = bounds.value - (bounds.high + bounds.low) / 2
    headroom, currents = radius**2 - offset**2, bounds.is_current
    *along, sideways = (output.c for output in linear.outputs.values())
    outwards = sparse.vstack(along)
    rows = [diagonal(radius / headroom) @ outwards, diagonal(headroom[currents] ** -0.5) @ sideways]
    lean, first = (offset / radius)[:, None], len(headroom) - currents.sum()
    rate, binding, upper = (
        np.zeros(b.shape[1]),
        np.zeros(b.shape[1], int),
        np.zeros(b.shape[1], bool),
    )
    broken = bounds.broken_low | bounds.broken_high
    width = max(_BLOCK_ENTRIES // len(headroom), 32)
    for block in (slice(k, k + width) for k in range(0, b.shape[1], width)):
        (u,), (w,) = product(linear.factors, rows, [b[:, block]])
        rates = u * u
        rates[first:] += w * w
        np.sqrt(rates, out=rates)
        rates += lean * u
        binding[block] = rates.argmax(axis=0)
        own = binding[block], np.arange(rates.shape[1])
        rate[block], upper[block] = rates[own], (u[own] > 0) | currents[binding[block]]
        if broken.any():
            worse = broken[own[0]] & (u[own] * offset[own[0]] > 0)
            others = rates.max(axis=0, where=~broken[:, None], initial=0)
            rate[block][worse & (others < _NO_REAL_HEADROOM * rate[block])] = np.inf
    return np.divide(1, rate, out=np.full_like(rate, np.inf), where=rate > 0), binding, upper
