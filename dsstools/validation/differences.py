"""Central differences in OpenDSS, with their own error, against the same columns of ours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsstools.model.algebra import Complexes, Reals
from dsstools.sensitivity.linearisation import Linearisation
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
_FRACTIONS = np.array([0, 1, -1, 0.5, -0.5, 0.25, -0.25])


@dataclass(frozen=True)
class Score:
    """One column of one matrix against the reference."""

    doubt: float  # the reference's own relative error: how far its steps disagree
    error_sum: float  # of the relative errors of the entries counted
    counted: int
    entries: int
    worst: float  # over all entries, as a part of the column's largest
    is_zero: bool  # the reference is below what OpenDSS can resolve
    is_close: bool  # and so is its difference from ours

    @property
    def resolved(self) -> bool:
        """Whether the reference is good enough to judge by."""
        return self.doubt <= _RESOLVED and not self.is_zero


def score_columns(
    reference: Reference,
    linear: Linearisation,
    columns: Sequence[Column],
    steps: Sequence[float],
    ours: Sequence[Mapping[str, Reals]],
) -> list[dict[str, Score]]:
    """Score each column of each output. The step is chosen by the reference's doubt alone."""
    best: list[dict[str, Score]] = [{} for _ in columns]
    waiting = list(range(len(columns)))
    for scale in _STEP_SCALES:
        amounts = [scale * steps[k] * _FRACTIONS for k in waiting]
        for k, readings in zip(
            waiting, reference.sweep([columns[k] for k in waiting], amounts), strict=True
        ):
            step = scale * steps[k]
            estimates = _extrapolate(readings, step)
            # A solve that stops at once errs alike at every step, which no gap between them shows.
            least_doubt = _STOPS_AT_PU / max(reference.largest_move_pu(step * estimates[0]), 1e-30)
            for of, column in ours[k].items():
                defined = ~linear.outputs[of].undefined
                floor = _RESOLUTION * _scale(linear, of) / steps[k]
                score = _score(column[defined], reference.changes(of, estimates)[:, defined], floor)
                score = replace(score, doubt=max(score.doubt, least_doubt))
                if of not in best[k] or score.doubt < np.nan_to_num(best[k][of].doubt, nan=np.inf):
                    best[k][of] = score
        waiting = [k for k in waiting if not all(map(_settled, best[k].values()))]
        if not waiting:
            break
    return best


def _extrapolate(readings: Complexes, step: float) -> Complexes:
    """Richardson's derivative, its gap from that of the next two steps, and a measure of a kink."""
    up, down = (readings[first::2] - readings[0] for first in (1, 2))
    wide, middle, narrow = (up - down) / (2 * step * _FRACTIONS[1::2, None])
    derivative, check = (4 * middle - wide) / 3, (4 * narrow - middle) / 3
    kink = (4 * (up[1] + down[1]) - (up[0] + down[0])) / (4 * step)
    return np.array([derivative, (derivative - check) / 2, kink])  # The check has twice the noise.


def _score(ours: Reals, estimates: Reals, floor: float) -> Score:
    reference, doubts = estimates[0], np.abs(estimates[1:]).max(axis=0, initial=0)
    size, error = np.abs(reference), np.abs(ours - reference)
    largest = size.max(initial=0)
    small = bool(largest <= floor), bool(np.all(error <= floor))
    if not largest > 0:
        return Score(np.inf, 0, 0, 0, 0, *small)
    counted = size > COUNTED * largest
    doubt = max((doubts[counted] / size[counted]).mean(), doubts.max() / largest / WORST_OVER_MAPE)
    error_sum = (error[counted] / size[counted]).sum()
    return Score(doubt, error_sum, counted.sum(), len(size), error.max() / largest, *small)


def _settled(score: Score) -> bool:
    return score.doubt <= _SETTLED or score.is_zero


def _scale(linear: Linearisation, of: str) -> float:
    output = linear.outputs[of]  # A ratio of voltages is as fine as they are, however small it is.
    return float(np.abs(output.value).max(initial=100 if output.unit == "%" else 1))
