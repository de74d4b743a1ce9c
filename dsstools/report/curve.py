"""OpenDSS's own curve of outputs against one input, and our slopes at points along it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dsstools.errors import DssToolsError, NoSolutionError, warn
from dsstools.feeder.loading import script_of
from dsstools.model.algebra import Reals
from dsstools.opendss import probe
from dsstools.opendss.extract.circuit import build_circuit
from dsstools.opendss.nudges import Nudge
from dsstools.opendss.session import Session
from dsstools.opendss.snapshot import Snapshot, take_snapshot
from dsstools.opendss.solve import solve_tightly
from dsstools.sensitivity.linearisation import Linearisation
from dsstools.sensitivity.linearise import linearise
from dsstools.validation.nudging import NUDGES
from dsstools.validation.rig import Rig

_TOLERANCE = 1e-10


class Curve(NamedTuple):
    """A row for each change in the input, and a column for each output. NaN has no solution."""

    changes: Reals
    values: Reals


def trace(linear: Linearisation, changes: Reals) -> Curve:
    """What OpenDSS gives for a linearisation's one output, at changes in its one column."""
    (of,), (wrt,) = linear.outputs, linear.inputs
    with Rig(linear, tolerance=_TOLERANCE) as rig:
        (readings,) = rig.sweep([(wrt, 0)], [changes])
        return Curve(changes, np.array([rig.values(of, reading) for reading in readings]))


def tangents(linear: Linearisation, changes: Reals) -> tuple[Curve, Reals]:
    """Our values and our slopes, each from the circuit as OpenDSS solves it after that change."""
    (output,), ((wrt, cause),) = linear.outputs.values(), linear.inputs.items()
    with Session(script_of(linear.feeder)) as session:
        frozen = linear.options["controls"] == "frozen"
        session.call(probe.hold_discrete_controls, freeze=frozen, tolerance=_TOLERANCE)
        nudge = NUDGES[wrt](linear.equations, cause.sites, 0)
        snapshots = session.call(_snapshots, nudge, changes * cause.size[0])
    values, slopes = np.full((2, len(changes), len(output.sites)), np.nan)
    for k, snapshot in enumerate(snapshots):
        try:
            values[k], slopes[k] = _linearised_at(linear, snapshot)
        except DssToolsError as error:
            warn([f"no tangent at {changes[k]:+.4g} {cause.unit}: {str(error).splitlines()[0]}"])
    return Curve(changes, values), slopes


def _linearised_at(linear: Linearisation, snapshot: Snapshot | None) -> tuple[Reals, Reals]:
    """The values and slopes of the same rows and column, in another state of the circuit."""
    if snapshot is None:
        raise NoSolutionError("OpenDSS finds no solution there")
    ((of, output),), ((wrt, cause),) = linear.outputs.items(), linear.inputs.items()
    feeder = linear.feeder
    circuit = build_circuit(snapshot, hold_unsupported=feeder.conditions["hold_unsupported"])
    moved = replace(feeder, network=circuit.network, point=circuit.point, script=None)
    observe = None if output.sites.fixed else output.sites.labels
    there = linearise(moved, of=of, wrt=wrt, observe=observe, **linear.options, **_column(linear))
    rows = there.outputs[of].sites.pandas.get_indexer(output.sites.pandas)
    column = 0 if wrt == "tap" else there.inputs[wrt].sites.pandas.get_loc(cause.sites.labels[0])
    (matrix,) = there.columns({wrt: np.array([column])}).values()
    return np.append(there.outputs[of].value, np.nan)[rows], np.append(matrix, np.nan)[rows]


def _column(linear: Linearisation) -> dict[str, Any]:
    """The selection of the same column. A tap's label can change once its regulator is held."""
    ((wrt, cause),) = linear.inputs.items()
    if wrt != "tap":
        return {} if cause.sites.fixed else {"inject": cause.sites.labels}
    network, (tap,) = linear.feeder.network, cause.sites.index
    return {
        "taps": f"{network.elements.names[network.taps.element[tap]]}:{network.taps.winding[tap]}"
    }


def _snapshots(dss: Any, nudge: Nudge, amounts: Reals) -> list[Snapshot | None]:
    """The circuit at each amount of a nudge. This runs in the engine's process."""
    move = nudge.attach(dss)
    snapshots: list[Snapshot | None] = []
    for amount in amounts:
        move(float(amount))
        try:
            solve_tightly(dss)
        except NoSolutionError:
            snapshots.append(None)
        else:
            snapshots.append(take_snapshot(dss))
    return snapshots
