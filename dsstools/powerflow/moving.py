"""A feeder at another operating point, with warnings that are true there."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from dsstools.errors import InputError, listing, require_one_of, warn
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.findings import point_findings
from dsstools.model.equations import Equations
from dsstools.powerflow.newton import Solution

AGREEMENT_PU = 1e-6
"""Voltages this close are the same operating point."""


def check_options(feeder: Any, regulators: Any, tolerance: Any, max_iterations: Any) -> None:
    """Refuse what neither `power_flow` nor `update` can use."""
    if not isinstance(feeder, Feeder):
        raise InputError(f"expected a feeder from dsstools.load, not a {type(feeder).__name__}")
    require_one_of("regulators", regulators, "hold", "control")
    if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise InputError(f"the tolerance must be between 0 and 1 pu, not {tolerance!r}")
    if not (isinstance(max_iterations, Integral) and int(max_iterations) > 1):
        raise InputError(f"max_iterations must be a whole number above 1, not {max_iterations!r}")


def solution_notes(solution: Solution, regulators: str, tolerance: float) -> list[str]:
    """What the user should know of how a solution was found."""
    controls, notes = solution.equations.network.regulators, []
    if solution.error_pu > max(tolerance, AGREEMENT_PU / 10):
        notes.append(f"round-off limits the voltages to about {solution.error_pu:.0e} pu")
    if regulators == "control" and (stuck := controls.names[controls.most_steps == 0]).size:
        notes.append(f"{listing(stuck, 4)}: held, by ControlMode=Off or MaxTapChange=0")
    return notes


def moved(
    feeder: Feeder,
    equations: Equations,
    notes: Sequence[str],
    *,
    keeps_script: bool = False,
    **conditions: Any,
) -> Feeder:
    """The feeder at the equations' point. Only new kinds of warning are given, but all are kept."""
    network, point = equations.network, equations.point
    passing = [*notes, *point_findings(network, point)]
    if not keeps_script and (held := network.regulators.capacitor_controls).size:
        passing.append(f"{listing(held, 4)}: the capacitors stay as the script's solve left them")
    known = {_kind(note) for note in feeder.warnings}
    warn(note for note in passing if _kind(note) not in known)
    lasting = [note for note in feeder.warnings if note not in feeder.passing]
    return replace(
        feeder,
        network=network,
        point=point,
        warnings=(*lasting, *passing),
        passing=tuple(passing),
        conditions=feeder.conditions | conditions,
        script=feeder.script if keeps_script else None,
    )


def _kind(note: str) -> str:
    """A note without the names that it starts with."""
    return note.split(": ", 1)[-1]
