"""Correct the screen's capacities with real solves in OpenDSS."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dsstools.hosting.screen import Bounds
from dsstools.model.algebra import Flags, Reals
from dsstools.sensitivity.linearisation import Linearisation
from dsstools.validation.inputs import injection
from dsstools.validation.reference import Column, Reference

NO_SOLUTION = -1
"""In place of a bound: the power flow fails before any is met."""

_ACCURACY = 5e-4
_MOST_SOLVES = 40
_MOST_GROWTH = 3


@dataclass
class Search:
    """The secant method on the largest usage of any bound, kept within a shrinking bracket."""

    kw: float
    bound: int
    upper: bool
    inside: float = 0.0
    outside: float = np.inf
    last: tuple[float, float] = (0.0, 0.0)
    done: bool = False

    def learn(self, usage: Reals, rose: Flags) -> None:
        """Take in the solve at `kw`, and move on."""
        if np.isnan(usage).any():
            self.outside, self.bound, guess = self.kw, NO_SOLUTION, np.nan
        else:
            most = usage.argmax()
            if usage[most] < 1:
                self.inside = self.kw
            else:
                self.outside = self.kw
            if usage[most] >= 1 or self.outside == np.inf or usage[most] > 1 - 10 * _ACCURACY:
                self.bound, self.upper = int(most), bool(rose[most])
            slope = (usage[most] - self.last[1]) / (self.kw - self.last[0])
            guess = self.kw + (1 - usage[most]) / slope if slope > 0 else np.inf
            self.last = self.kw, usage[most]
            self.done = abs(guess - self.kw) < _ACCURACY * self.kw and abs(usage[most] - 1) < 0.01
        if not self.done and not self.inside < guess < min(self.outside, _MOST_GROWTH * self.kw):
            guess = min((self.inside + self.outside) / 2, _MOST_GROWTH * self.kw)
        self.done |= self.outside - self.inside < _ACCURACY * self.inside
        self.kw = guess


def refine(
    reference: Reference,
    chunk: list[Column],
    *,
    linear: Linearisation,
    bounds: Bounds,
    power: complex,
    starts: dict[Column, tuple[float, int, bool]],
) -> list[tuple[float, int, bool]]:
    """Each column's capacity, the bound that it meets, and whether that is the upper one."""
    searches = {column: Search(*starts[column]) for column in chunk}
    changes = {chunk[0][0]: partial(injection, power=power)}
    for _ in range(_MOST_SOLVES):
        if not (waiting := [column for column in chunk if not searches[column].done]):
            break
        readings = reference.sweep(waiting, [np.array([searches[c].kw]) for c in waiting], changes)
        for column, (reading,) in zip(waiting, readings, strict=True):
            value = np.concatenate([reference.values(of, reading) for of in linear.outputs])
            searches[column].learn(bounds.usage(value), value > bounds.value)
    return [(s.kw if s.done else np.nan, s.bound, s.upper) for s in searches.values()]
