"""A feeder at another operating point, with warnings that are true there."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsstools.errors import InputError, WarningText, about, warn
from dsstools.feeder.feeder import Feeder, require_feeder
from dsstools.feeder.findings import point_warnings
from dsstools.feeder.following import at_state
from dsstools.model.algebra import Complexes
from dsstools.model.equations import Equations
from dsstools.model.network import Network
from dsstools.model.newton import Solution

AGREEMENT_PU = 1e-6
"""Voltages this close are the same operating point."""


def check_options(feeder: Any, tolerance: float, max_iterations: int = 500) -> None:
    """Refuse a feeder, a tolerance or an iteration limit that no power flow can use."""
    require_feeder(feeder)
    if not 0 < tolerance < 1:
        raise InputError(f"the tolerance must be between 0 and 1 pu, not {tolerance!r}")
    if max_iterations < 2:
        raise InputError(f"max_iterations must be a whole number above 1, not {max_iterations!r}")


def solution_warnings(solution: Solution, regulators: str, tolerance: float) -> list[WarningText]:
    """What the user should know of how a solution was found."""
    warnings = []
    if solution.error_pu > max(tolerance, AGREEMENT_PU / 10):
        words = f"round-off limits the voltages to about {solution.error_pu:.0e} pu"
        warnings.append(WarningText("voltage-round-off", words))
    return warnings + _locked(solution.equations.network, regulators)


def at_new_point(
    feeder: Feeder,
    equations: Equations,
    warnings: Sequence[WarningText],
    *,
    keeps_script: bool = False,
    capacitors: str = "hold",
    **conditions: Any,
) -> Feeder:
    """The feeder at the equations' point. It keeps all warnings, and issues the new kinds."""
    network, point = equations.network, equations.point
    here = [*warnings, *point_warnings(network, point)]
    if not keeps_script:
        here += capacitor_warnings(network, capacitors)
    known = {text.code for text in feeder.warnings}
    warn(text for text in here if text.code not in known)
    script = feeder.script if keeps_script else None
    return at_state(feeder, network, point, here, script, conditions=feeder.conditions | conditions)


def stale_control_warnings(feeder: Feeder, power: Complexes) -> list[WarningText]:
    """Name the inverters whose curves and var limits were read at another kW than `power`."""
    power = power[: len(feeder.point.power)]
    network, before = feeder.network, feeder.point.power.real
    names, pv_buses = network.devices.names, network.pv_buses.device
    stale = [k for k in pv_buses if power[k].real != before[k] and "generator." not in names[k]]
    for units in network.responses:
        turned = np.sign(power.real[units.device]) != np.sign(before[units.device])
        stale += [k for k in units.device[turned] if names[k].startswith("storage.")]
    what = "the control keeps the curve and var limits that it had at the script's kW"
    return about(names[stale], "stale-control", what)


def held_control_warnings(
    feeder: Feeder, regulators: str, *powers: Complexes, capacitors: str = "hold"
) -> list[WarningText]:
    """The controls that do not act as in OpenDSS, at some new powers."""
    network = feeder.network
    stale = [text for power in powers for text in stale_control_warnings(feeder, power)]
    return [*stale[:1], *capacitor_warnings(network, capacitors), *_locked(network, regulators)]


def capacitor_warnings(network: Network, capacitors: str) -> list[WarningText]:
    """Name the CapControls that do not act, with this value of the option `capacitors`."""
    if capacitors == "hold":
        words = "the capacitors stay fixed, and do not switch as they would in OpenDSS"
        return about(network.regulators.capacitor_controls, "capacitors-held", words)
    words = (
        "its type or wiring is not modelled, so its capacitor does not switch and the answer may "
        "be unsafe. Study both states with capacitor_steps"
    )
    return about(network.capacitors.unmodelled, "capacitor-control-not-modelled", words)


def _locked(network: Network, regulators: str) -> list[WarningText]:
    locked = network.regulators.names[
        (network.regulators.most_steps == 0) & (regulators == "control")
    ]
    return about(locked, "regulator-locked", "locked by ControlMode=Off or MaxTapChange=0")
