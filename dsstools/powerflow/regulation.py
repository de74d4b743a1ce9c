"""Let the regulators act, in the order of their delays, with a solve after each round."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsstools.errors import NoSolutionError, listing
from dsstools.model.algebra import GROUND, Flags, Indices, Names, Reals, selector, times
from dsstools.model.elements import Taps
from dsstools.model.equations import Equations
from dsstools.model.network import Network
from dsstools.model.newton import Solution, solve
from dsstools.model.regulators import Demand, Regulators
from dsstools.model.solutions import Solutions


class _Moves(NamedTuple):
    """The regulators after those whose turn it is have acted."""

    ratio: Reals
    is_turned: Flags
    due: Reals  # when each that is still waiting will act
    acting: Flags
    time: Reals  # when they did, or infinity if nothing is due


def at_neutral(network: Network) -> Network:
    """The network with each regulator that can move looking forward, at the tap nearest to 1."""
    taps, regulators = network.taps, network.regulators
    moves = regulators.tap[regulators.most_steps > 0]
    ratio = taps.ratio.copy()
    # Whole steps from a limit, or from a fractional tap, are all that a regulator can make.
    neutral = ratio + np.round((1 - ratio) / taps.step) * taps.step
    ratio[moves] = np.clip(neutral, taps.lowest, taps.highest)[moves]
    forward = replace(regulators, is_turned=np.zeros_like(regulators.is_turned))
    return replace(network, regulators=forward).with_taps(ratio)


def regulate(solution: Solution, tolerance: float, max_iterations: int) -> Solution:
    """Move taps until every regulator is in its band or at its limit. Iterations are summed."""
    visited: dict[bytes, int] = {}
    acting: list[Names] = []
    due = np.full(len(solution.equations.network.regulators.names), np.inf)
    while True:
        network, point = solution.equations.network, solution.equations.point
        moves = next_moves(network.taps, network.regulators, _demand(solution.equations), due)
        if not moves.acting.any():
            return solution
        state = network.taps.position.tobytes() + network.regulators.is_turned.tobytes()
        if state in visited:
            hunting = np.unique(np.concatenate(acting[visited[state] :]))
            raise NoSolutionError(
                f"the regulators do not settle: {listing(hunting)} would move to and fro for ever."
                "\nA band may be narrower than a tap step. Widen it, or hold the taps."
            )
        visited[state] = len(acting)
        acting.append(network.regulators.names[moves.acting])
        turned, due = replace(network.regulators, is_turned=moves.is_turned), moves.due
        network = replace(network, regulators=turned).with_taps(moves.ratio)
        moved = solve(network, point, tolerance, max_iterations, Equations(network, point))
        solution = moved._replace(iterations=solution.iterations + moved.iterations)


def regulate_many(state: Solutions, solve_all: Callable[[Solutions], None]) -> None:
    """`regulate` for solved scenarios, in place. One whose regulators hunt has no solution."""
    regulators, wires = few_regulators(state.network.regulators, state.taps)
    waiting, now = np.arange(len(state)), replace(state)
    due, visited = np.full(state.is_turned.shape, np.inf), np.zeros((len(state), 0))
    # A tap's position counts with a random weight, so that one number stands for them all.
    weights = np.random.default_rng(0).random(len(state.taps) + len(regulators.names))
    while waiting.size:
        own, turned = now.own_taps, replace(regulators, is_turned=now.is_turned)
        moves = next_moves(own, turned, turned.demand(own, now.voltage, now.currents(wires)), due)
        mark = (np.hstack([own.position, now.is_turned]) * weights).sum(axis=1, keepdims=True)
        acts = moves.acting.any(axis=1) & now.converged
        hunts = acts & (visited == mark).any(axis=1)
        state.voltage[waiting[hunts]] = np.nan
        kept = np.flatnonzero(acts & ~hunts)
        waiting, due, visited = waiting[kept], moves.due[kept], np.hstack([visited, mark])[kept]
        if waiting.size:
            now = replace(now.take(kept), ratio=moves.ratio[kept], is_turned=moves.is_turned[kept])
            solve_all(now)
            state.put(waiting, now)


def few_regulators(regulators: Regulators, taps: Indices) -> tuple[Regulators, Indices]:
    """The regulators numbered by these taps and by the few conductors they read, and those."""
    wires = np.setdiff1d(regulators.conductors, GROUND)
    places = np.where(
        regulators.conductors == GROUND, GROUND, wires.searchsorted(regulators.conductors)
    )
    tap = np.nonzero(regulators.tap[:, None] == taps)[1]
    return replace(regulators, conductors=places, tap=tap), wires


def restless(equations: Equations) -> Names:
    """The regulators that would move their taps if they were let."""
    return equations.network.regulators.names[_demand(equations).steps != 0]


def _demand(equations: Equations) -> Demand:
    network, voltage = equations.network, equations.point.voltage
    return network.regulators.demand(network.taps, voltage, equations.conductor_currents)


def next_moves(
    taps: Taps, regulators: Regulators, demand: Demand, due: Reals, others: Reals | float = np.inf
) -> _Moves:
    """Let those act whose delay ends first, unless that of `others` in the queue does.

    One that is already waiting keeps its place.
    """
    due = np.where(np.isfinite(due) & (demand.steps != 0), due, demand.step_delay)
    first = np.minimum(due, demand.turn_delay).min(axis=-1, initial=np.inf, keepdims=True)
    first = np.minimum(first, others)
    moves, turns = ((delay == first) & (first < np.inf) for delay in (due, demand.turn_delay))
    change = times(selector(regulators.tap, len(taps.step)).T, np.where(moves, demand.steps, 0))
    moved = np.clip(taps.ratio + change * taps.step, taps.lowest, taps.highest)
    ratio = np.where(change != 0, moved, taps.ratio)
    return _Moves(
        ratio, regulators.is_turned ^ turns, np.where(moves, np.inf, due), moves | turns, first
    )
