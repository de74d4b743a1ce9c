"""Derivatives from OpenDSS's differences, each with its own error. Ours play no part."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dsstools.model.algebra import Complexes, Flags, Reals
from dsstools.opendss.driver.trials import FRACTIONS
from dsstools.validation.reference import Column, Reference

COUNTED = 1e-3
"""An entry counts towards the MAPE if it is above this part of the largest in its column."""

WORST_OVER_MAPE = 10
"""How much larger than the MAPE's limit the worst error may be."""

_SETTLED = 1e-5  # a column whose steps agree this well needs no other step
_RESOLVED = 3e-5  # and one that is worse than this at every step proves nothing
_RESOLUTION = 1e-8  # the change in an output, as a part of its scale, that round-off can hide
_STOPS_AT_PU = 1e-11  # about what the engine's iteration leaves undone
_STEP_SCALES = (1, 5, 0.2, 25, 0.02, 0.002)
_WHOLE = {"%": 100, "step": 160}  # Ratios of voltages are as fine as those, however small they are.


@dataclass(frozen=True)
class Difference:
    """One column of one matrix, as one kind of difference gives it."""

    values: Reals
    doubt: float  # its own relative error: how far its steps disagree
    floor: float  # the least that OpenDSS can resolve

    @property
    def is_zero(self) -> bool:
        """Whether OpenDSS sees no effect."""
        return bool(np.abs(self.values).max(initial=0) <= self.floor)

    @property
    def is_sound(self) -> bool:
        """Whether it is good enough to judge by."""
        return self.doubt <= _RESOLVED or self.is_zero


@dataclass
class Evidence:
    """The best differences that were found for one column of one matrix."""

    rows: Flags  # those that have a derivative
    best: dict[str, Difference] = field(default_factory=dict)  # `central`, `up` and `down`

    @property
    def central(self) -> Difference:
        """The difference across the operating point."""
        return self.best["central"]

    @property
    def sides(self) -> list[Difference]:
        """The one-sided differences that are sound. At a corner, they differ."""
        return [each for kind, each in self.best.items() if kind != "central" and each.is_sound]

    @property
    def is_settled(self) -> bool:
        """Whether no other step is needed."""
        if self.central.doubt <= _SETTLED or self.central.is_zero:
            return True
        return len(self.sides) == 2 and not self.central.is_sound

    def add(self, kind: str, found: Difference) -> None:
        """Keep the one with less doubt."""
        if kind not in self.best or found.doubt < self.best[kind].doubt:
            self.best[kind] = found


def gather_evidence(
    reference: Reference, units: dict[str, str], columns: Sequence[Column]
) -> list[dict[str, Evidence]]:
    """For each column, its evidence in each output, which `units` names."""
    rows = {of: np.isfinite(reference.changes(of, reference.base)) for of in units}
    scales = {
        of: np.abs(reference.values(of, reference.base)[rows[of]]).max(initial=_WHOLE.get(unit, 1))
        for of, unit in units.items()
    }
    found = [{of: Evidence(rows[of]) for of in units} for _ in columns]
    waiting = list(range(len(columns)))
    for scale in _STEP_SCALES:
        swept = reference.differences([columns[k] for k in waiting], scale)
        for k, (step, readings) in zip(waiting, swept, strict=True):
            for kind, estimates in _extrapolate(readings, scale * step):
                # A solve that stops at once errs alike at every step, which no gap shows.
                moved = reference.largest_move_pu(scale * step * estimates[0])
                least = _STOPS_AT_PU / max(moved, 1e-30)
                for of, evidence in found[k].items():
                    if kind == "central" or not evidence.central.is_sound:
                        values, *errors = reference.changes(of, estimates)[:, rows[of]]
                        doubt = max(_doubt(values, np.abs(errors).max(axis=0)), least)
                        evidence.add(
                            kind, Difference(values, doubt, _RESOLUTION * scales[of] / step)
                        )
                if all(evidence.central.is_sound for evidence in found[k].values()):
                    break
        waiting = [k for k in waiting if not all(each.is_settled for each in found[k].values())]
        if not waiting:
            break
    return found


def _extrapolate(readings: Complexes, step: float) -> Iterable[tuple[str, Complexes]]:
    """Richardson's derivative across the point and on each side, followed by its own errors."""
    up, down = (readings[first::2] - readings[0] for first in (1, 2))
    lengths = step * FRACTIONS[1::2, None]
    wide, middle, narrow = (up - down) / (2 * lengths)
    derivative, check = (4 * middle - wide) / 3, (4 * narrow - middle) / 3
    kink = (4 * (up[1] + down[1]) - (up[0] + down[0])) / (4 * step)
    # The check has twice the noise of the derivative.
    yield "central", np.array([derivative, (derivative - check) / 2, kink])
    for kind, (wide, middle, narrow) in (("up", up / lengths), ("down", -down / lengths)):
        rough, fine = 2 * middle - wide, 2 * narrow - middle
        yield kind, np.array([(4 * fine - rough) / 3, fine - rough])


def _doubt(values: Reals, errors: Reals) -> float:
    size = np.abs(values)
    largest = size.max(initial=0)
    if not (largest > 0 and np.isfinite(errors).all()):
        return np.inf
    counted = size > COUNTED * largest
    return max((errors[counted] / size[counted]).mean(), errors.max() / largest / WORST_OVER_MAPE)
