"""Let the regulators act, in the order of their delays, with a solve after each round."""

from dataclasses import replace

import numpy as np

from dsstools.errors import NoSolutionError, listing
from dsstools.model.algebra import Names
from dsstools.model.equations import Equations
from dsstools.model.network import Network
from dsstools.model.newton import Solution, solve
from dsstools.model.regulators import Demand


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
        demand = _demand(solution.equations)
        # One that is already waiting keeps its place in the queue.
        due = np.where(np.isfinite(due) & (demand.steps != 0), due, demand.step_delay)
        first = min(due.min(initial=np.inf), demand.turn_delay.min(initial=np.inf))
        if first == np.inf:
            return solution
        state = network.taps.position.tobytes() + network.regulators.is_turned.tobytes()
        if state in visited:
            hunting = np.unique(np.concatenate(acting[visited[state] :]))
            raise NoSolutionError(
                f"the regulators do not settle: {listing(hunting)} would move to and fro for ever."
                "\nA band may be narrower than a tap step. Widen it, or hold the taps."
            )
        visited[state] = len(acting)
        moves, turns = due == first, demand.turn_delay == first
        due[moves] = np.inf
        acting.append(network.regulators.names[moves | turns])
        network = _after(network, demand.steps * moves, turns)
        moved = solve(network, point, tolerance, max_iterations, Equations(network, point))
        solution = moved._replace(iterations=solution.iterations + moved.iterations)


def restless(equations: Equations) -> Names:
    """The regulators that would move their taps if they were let."""
    return equations.network.regulators.names[_demand(equations).steps != 0]


def _demand(equations: Equations) -> Demand:
    network, voltage = equations.network, equations.point.voltage
    return network.regulators.demand(network.taps, voltage, equations.conductor_currents)


def _after(network: Network, steps: np.ndarray, turns: np.ndarray) -> Network:
    taps, regulators = network.taps, network.regulators
    if turns.any():
        turned = replace(regulators, is_turned=regulators.is_turned ^ turns)
        network = replace(network, regulators=turned)
    change = np.bincount(regulators.tap, steps, len(taps.step)) * taps.step
    moved = np.clip(taps.ratio + change, taps.lowest, taps.highest)
    return network.with_taps(np.where(change != 0, moved, taps.ratio))
