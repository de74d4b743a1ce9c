"""Follow growing additions through the load flow, to the first limit that each meets."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsstools.hosting.criteria import ANSWER, NO_SOLUTION, Bounds, Criterion, magnitude
from dsstools.hosting.study import Study
from dsstools.model.algebra import Flags, Indices, Reals
from dsstools.model.equations import Equations
from dsstools.model.solutions import Solutions
from dsstools.powerflow.scenarios import ScenarioSolver

_ACCURACY = 5e-4
_MOST_SOLVES = 60
_MOST_GROWTH = 2
_FAR_PU = 0.15  # So far outside the voltage limits, a rating or a reversal has no meaning.


class Trial:
    """The load flow at one loading, with an addition at any one of some places."""

    def __init__(
        self, study: Study, loading: int, held: Equations, places: Indices, regulators: str
    ) -> None:
        addition = study.addition.take(places)
        network, self._point, self._added = addition.attached(held.network, held.point)
        self._solver = ScenarioSolver(network, self._point, regulators=regulators)
        self._asked_va = addition.asked_va(study.loadings.output[loading])
        self._places, monitors = places, addition.monitors(network)
        self._own = monitors.sensing[np.searchsorted(monitors.owner, np.arange(len(places)))]
        start, voltage = np.abs(self._own @ held.point.voltage), study.criteria[0]
        self._lowest = np.minimum(start, voltage.low) - _FAR_PU
        self._highest = np.maximum(start, voltage.high) + _FAR_PU

    def solve(self, places: Indices, kw: Reals, after: Solutions | None = None) -> Solutions:
        """A scenario for each place. Its taps and voltages may go on from `after`."""
        power = np.empty((len(kw), len(self._point.power)), complex, order="F")
        power[:] = self._point.power
        devices = self._added[np.searchsorted(self._places, places)]
        power[np.arange(len(kw)), devices] = kw * self._asked_va
        if after is None:
            return self._solver.solve(power)
        return self._solver.solve(power, after.ratio, after.voltage)

    def is_far(self, places: Indices, solved: Solutions) -> Flags:
        """The scenarios whose addition has a voltage at which no feeder runs."""
        own = np.searchsorted(self._places, places)
        size = np.abs(self._own[own].multiply(solved.voltage).sum(axis=1))
        return (size < self._lowest[own]) | (size > self._highest[own])


def first_crossings(
    trial: Trial,
    criterion: Criterion,
    bounds: Bounds,
    places: Indices,
    *,
    guess_kw: Reals,
    stride_kw: Reals,
    ceiling_kw: Reals,
) -> NDArray:
    """Each place's `ANSWER`, or infinity if it is above the ceiling, or NaN if it is not found.

    The search comes from below, in strides. It draws a line for every row through the last solution
    that held and the newest, and goes to where the first of those meets its limit. So it does not
    step over a limit that is broken and then mended, unless a jump hides that from both ends.
    """
    count, is_flow = len(places), criterion.name in ("thermal", "reverse")
    found = np.zeros(count, ANSWER)
    found["kw"] = np.nan
    s = _Bracket(
        live=np.arange(count),
        kw=np.minimum(guess_kw, np.minimum(stride_kw, ceiling_kw)),
        inside=np.zeros(count),
        at_inside=np.tile(bounds.value, (count, 1)),
        outside=np.full(count, np.inf),
        aim=np.full(count, np.nan),
        edge=np.zeros(count, int),
    )
    for solves in range(_MOST_SOLVES):
        solved, kw, width = trial.solve(places[s.live], s.kw), s.kw, s.outside - s.inside
        value = np.ascontiguousarray(criterion.gauge.read(solved))
        with np.errstate(all="ignore"):
            held, guess, edge, met = s.learn(bounds, value, solved.converged)
        closed = s.outside - s.inside <= _ACCURACY * s.inside + 1e-9
        beyond = held & (kw >= ceiling_kw[s.live]) & ~met
        if is_flow:
            unbounded, failing = np.isinf(s.outside), s.edge == NO_SOLUTION
            beyond |= held & unbounded & ~met & trial.is_far(places[s.live], solved)
            beyond |= failing & (s.outside < 1.05 * s.inside) & ~met
        done = met | closed | beyond
        found["kw"][s.live[done]] = np.select([beyond, met], [np.inf, guess], s.inside)[done]
        found["edge"][s.live[done]] = np.where(met, edge, s.edge)[done]
        most = np.minimum(s.inside + stride_kw[s.live], ceiling_kw[s.live])
        most = np.minimum(most, np.where(s.inside > 0, _MOST_GROWTH * s.inside, np.inf))
        # At a jump the lines mislead, and only halving the bracket is sure.
        slow = (solves > 2) & (s.outside - s.inside > width / 2)
        usable = (guess > s.inside) & ((guess < s.outside) | np.isinf(s.outside)) & ~slow
        s.kw = np.minimum(np.where(usable, guess, (s.inside + s.outside) / 2), most)
        if done.all():
            break
        s = _Bracket(**{name: each[~done] for name, each in vars(s).items()})
    return found


def last_steps(
    trial: Trial, criterion: Criterion, bounds: Bounds, places: Indices, step_kw: float, most: Reals
) -> NDArray:
    """Each place's `ANSWER` when it grows in steps, after each of which the regulators act."""
    found, live, solved, steps = np.zeros(len(places), ANSWER), np.arange(len(places)), None, 0
    found["kw"] = np.inf
    while live.size:
        steps += 1
        solved = trial.solve(places[live], np.minimum(steps * step_kw, most[live]), solved)
        value = criterion.gauge.read(solved)
        excess = np.stack([bounds.low - value, value - bounds.high], axis=2).reshape(len(live), -1)
        broke = ~bounds.hold(value)
        found["kw"][live[broke]] = (steps - 1) * step_kw
        found["edge"][live] = np.where(solved.converged, excess.argmax(axis=1), NO_SOLUTION)
        going = ~broke & (steps * step_kw < most[live])
        live, solved = live[going], solved.take(going)
    return found


@dataclass
class _Bracket:
    """The searches that go on. Each has a size that holds, and perhaps one that does not."""

    live: Indices
    kw: Reals  # the size to try
    inside: Reals
    at_inside: NDArray
    outside: Reals
    aim: Reals  # the guess after the last solve, if that one broke a limit
    edge: Indices  # the limit that `outside` breaks

    def learn(
        self, bounds: Bounds, value: NDArray, converged: Flags
    ) -> tuple[Flags, Reals, Indices, Flags]:
        """Take in the solves at `kw`: which held, the next guess, its edge, and if that is it."""
        kw, held, run = self.kw, bounds.hold(value), self.kw - self.inside
        change = value - self.at_inside
        self.at_inside[held], self.inside = value[held], np.where(held, kw, self.inside)
        rates = bounds.rates_from(self.at_inside, change)
        own = np.arange(len(kw)), rates.argmax(axis=1)
        guess = aim = self.inside + run / np.abs(rates[own])
        edge = 2 * own[1] + (np.iscomplexobj(value) | (magnitude(change[own]) > 0))
        # Chords from one end close in slowly, so the secant method is put on their misses.
        miss, last_miss = aim - kw, self.aim - self.outside
        faster = kw - miss * (kw - self.outside) / (miss - last_miss)
        guess = np.where(~held & (faster > self.inside) & (faster < kw), faster, guess)
        self.aim, self.outside = np.where(held, np.nan, aim), np.where(held, self.outside, kw)
        self.edge = np.select([held, converged], [self.edge, edge], NO_SOLUTION)
        one = bounds.take(own[1])
        usage = one.rates_from(one.value, value[own] - one.value)
        met = (np.abs(guess - kw) < _ACCURACY * kw) & (np.abs(usage - 1) < 10 * _ACCURACY)
        return held, guess, edge, met
