"""Make changes, solve, read, and undo them. This runs in the engine's process."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dsstools.errors import NoSolutionError
from dsstools.extract.snapshot import Snapshot
from dsstools.opendss.driver.changes import PROBE, Change, TapMove
from dsstools.opendss.reading.element_class import ElementClass
from dsstools.opendss.reading.refiner import BRANCHES, Refiner
from dsstools.opendss.reading.snapshot import node_order, take_snapshot, voltage_vector
from dsstools.opendss.solve import solve_tightly, tighten

Reading = NDArray[np.complex128]
"""Ground and the node voltages; then, if asked for, currents, source powers and losses."""
Trial = Mapping[int, float]
"""The amount of some changes, by their places in a list."""
Detail = Literal["voltages", "currents", "snapshot"]


def run_trials(
    dss: Any, changes: Sequence[Change], trials: Sequence[Trial], detail: Detail
) -> list[Reading | Snapshot | None]:
    """What each trial gives, or None if it has no solution."""
    circuit = _Probed(dss, changes, detail)
    try:
        return [circuit.read_at(trial) for trial in trials]
    finally:
        circuit.remove_probes()


def reading_labels(dss: Any, *, currents: bool) -> tuple[list[str], NDArray[np.intp]]:
    """What each entry of a reading is, and for a conductor, the entry of its node's voltage."""
    labels = ["ground", *(label.lower() for label in dss.Circuit.AllNodeNames())]
    ours = np.append(0, np.argsort(node_order(dss)) + 1)
    nodes = [np.arange(len(labels))]
    if currents:
        for objects in (ElementClass(dss, kind) for kind in BRANCHES):
            shapes = zip(
                objects.names(),
                objects.counts("Terminals"),
                objects.counts("Conductors"),
                strict=True,
            )
            labels += [
                f"{name}.{t + 1}.{c + 1}"
                for name, n, m in shapes
                for t in range(n)
                for c in range(m)
            ]
            nodes.append(ours[objects.node_refs()])
        labels += [*ElementClass(dss, "vsource").names(), "total"]
    return labels, np.concatenate(nodes)


class _Probed:
    """The circuit with probes attached. Every solve starts from the operating point's voltages."""

    def __init__(self, dss: Any, changes: Sequence[Change], detail: Detail) -> None:
        self._dss, self._detail = dss, detail
        self._tolerance = dss.Solution.Convergence()
        self._order = np.append(0, node_order(dss) + 1)
        self._start = voltage_vector(dss)[self._order]
        self._setters = [change.attach(dss) for change in changes]
        self._rebuild()
        # Voltages need refining only for taps, which change the engine's factors and its round-off.
        moves_taps = any(isinstance(change, TapMove) for change in changes)
        is_noisy = detail == "currents" or (detail == "voltages" and moves_taps)
        self._refiner = Refiner(dss) if is_noisy else None

    def remove_probes(self) -> None:
        for kind in ("load", "generator", "pvsystem", "storage", "isource"):
            self._dss.Text.Command(f"batchedit {kind}.^{PROBE} enabled=no")
        self._rebuild()

    def read_at(self, trial: Trial) -> Reading | Snapshot | None:
        for k, amount in trial.items():
            self._setters[k](float(amount))
        try:
            self._solve()
            return take_snapshot(self._dss) if self._detail == "snapshot" else self._read()
        except NoSolutionError:
            return None
        finally:
            for k in trial:
                self._setters[k](0.0)
            if self._dss.Solution.Convergence() != self._tolerance:
                tighten(self._dss, self._tolerance)

    def _rebuild(self) -> None:
        self._dss.Solution.BuildYMatrix(2, True)
        self._order = np.append(0, node_order(self._dss) + 1)
        self._solve()

    def _solve(self) -> None:
        voltage_vector(self._dss)[self._order] = self._start
        solve_tightly(self._dss)

    def _read(self) -> Reading:
        dss = self._dss
        if self._refiner is None:
            return voltage_vector(dss)[self._order]
        refined = self._refiner.read()
        if self._detail == "voltages":
            return refined.voltage[self._order]
        sources = _source_powers(dss) + refined.more_from_sources
        losses = complex(*dss.Circuit.Losses()) + refined.more_losses
        return np.concatenate([refined.voltage[self._order], refined.current, sources, [losses]])


def _source_powers(dss: Any) -> Reading:
    """The VA that each source delivers, with the probes that stand for part of its emf."""
    sources = ElementClass(dss, "vsource").names()
    power = dict.fromkeys(sources, 0j)
    probes = [name for name in ElementClass(dss, "isource").names() if PROBE in name]
    for name in (*sources, *probes):
        dss.Circuit.SetActiveElement(name)
        owner = name if name in power else f"vsource.{name.partition(PROBE)[2].partition('_')[2]}"
        power[owner] -= 1000 * np.array(dss.CktElement.Powers()).view(complex).sum()
    return np.array(list(power.values()))
