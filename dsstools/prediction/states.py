"""The state of a circuit after some changes: to first order, corrected once, or solved."""

from dataclasses import replace

import numpy as np

from dsstools.errors import NoSolutionError
from dsstools.model.algebra import Reals
from dsstools.model.equations import Equations
from dsstools.model.network import OperatingPoint
from dsstools.model.steps import Stepper
from dsstools.prediction.changes import Changes
from dsstools.sensitivity.linearisation import Linearisation


def carried(changes: Changes) -> Equations:
    """The phasors of the voltages and currents, each carried forward along its slope."""
    return _moved(changes.linear.equations, changes.linear, changes.move, changes.steps)


def corrected(changes: Changes, predicted: Equations) -> Equations:
    """One step of Newton's method from the prediction, which leaves an error of higher order."""
    linear, (network, point, power) = changes.linear, changes.circuit()
    unbordered = np.zeros_like(point.regulating)
    start = Equations(
        network.with_taps(predicted.network.taps.ratio),
        OperatingPoint(predicted.point.voltage, power, unbordered),
    )
    state = Stepper(start, start.factors)(start).taken(start)
    if not linear.ideal:
        return state
    push = np.zeros(linear.equations.order)
    readings = state.point.voltage, state.conductor_currents, state.network.taps.ratio
    push[-len(linear.ideal) :] = -linear.ideal.error(*readings)
    return _moved(state, linear, linear.factors.solve(push), np.zeros_like(changes.steps))


def solved(changes: Changes) -> Equations:
    """Our own load flow."""
    from dsstools.powerflow.scenarios import ScenarioSolver

    linear, (network, point, power) = changes.linear, changes.circuit()
    named, regulators = linear.inputs["tap"].sites.index, linear.options["regulators"]
    solver = ScenarioSolver(network, point, regulators=regulators, taps=named, tolerance=1e-9)
    ratio = network.taps.ratio + changes.steps * network.taps.step
    solution = solver.solve(power[None], ratio[None, named])
    if not solution.converged[0]:
        raise NoSolutionError(
            "the load flow finds no solution after these changes: "
            "they may be more than the network can carry"
        )
    return solution.equations(0)


def _all_steps(linear: Linearisation, move: Reals, named: Reals) -> Reals:
    """How far every tap goes: as it was named, or as its regulator takes it."""
    steps = named.copy()
    if linear.ideal:
        steps[linear.ideal.tap] = move[-len(linear.ideal) :]
    return steps


def _moved(start: Equations, linear: Linearisation, move: Reals, named: Reals) -> Equations:
    """A state after a small move in the unknowns and the taps.

    What is carried forward in a winding is w = V/tap and the current j = M·w that goes with it.
    Each element's loss is then still a quadratic form of its own admittance, and never negative.
    """
    network, elements, taps = start.network, start.network.elements, start.network.taps
    turns = _all_steps(linear, move, named) * taps.step
    if (taps.ratio + turns <= 0).any():
        raise NoSolutionError("a regulator would have to leave its winding with no turns")
    change = move[: 2 * network.size].view(complex)
    u, du = elements.incidence @ start.point.voltage, elements.incidence @ change
    growth = taps.members @ (turns / taps.ratio)
    dw = du - growth * u
    j = start.conductor_currents - taps.shunt * (u + dw) + elements.primitive @ dw
    # The current that carries the power w·conj(j) at the new voltage, where there is one.
    kept = np.divide(u, u + du, out=1 / (1 + growth + 0j), where=np.abs(u + du) > np.abs(u) / 2)
    state = Equations(
        network.with_taps(taps.ratio + turns) if turns.any() else network,
        replace(start.point, voltage=start.point.voltage + change),
    )
    vars(state)["conductor_currents"] = j * np.conj(1 - growth * kept) + taps.shunt * (u + du)
    return state
