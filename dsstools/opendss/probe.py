"""Move inputs, solve again, and read the result. This runs in the engine's process."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsstools.errors import NoSolutionError
from dsstools.opendss.batch import Batch
from dsstools.opendss.nudges import PROBE, Nudge, Setter, TapMove
from dsstools.opendss.refiner import BRANCHES, Refiner
from dsstools.opendss.snapshot import DISPATCHERS, node_order, voltage_vector
from dsstools.opendss.solve import solve_tightly, tighten

_DISCRETE = ("regcontrol", "capcontrol", "swtcontrol", "fuse", "relay", "recloser", *DISPATCHERS)

Reading = NDArray[np.complex128]
"""Ground and the node voltages; then, if asked for, currents, source powers and losses."""


def hold_discrete_controls(dss: Any, *, freeze: bool = False, tolerance: float = 1e-12) -> None:
    """Stop taps, capacitors and protection, as sensitivities do. `freeze` stops the rest too."""
    for kind in _DISCRETE:
        if len(Batch(dss, kind)):
            dss.Text.Command(f"disable {kind}.*")  # An edit would reset what it controls.
    if freeze:
        _freeze(dss)
    tighten(dss, tolerance)
    solve_tightly(dss)


def reading_labels(dss: Any, *, currents: bool) -> tuple[list[str], NDArray[np.intp]]:
    """What each entry of a reading is, and for a conductor, the entry of its node's voltage."""
    labels = ["ground", *(label.lower() for label in dss.Circuit.AllNodeNames())]
    ours = np.append(0, np.argsort(node_order(dss)) + 1)
    nodes = [np.arange(len(labels))]
    if currents:
        for batch in (Batch(dss, kind) for kind in BRANCHES):
            shapes = zip(
                batch.names(), batch.counts("Terminals"), batch.counts("Conductors"), strict=True
            )
            labels += [
                f"{name}.{t + 1}.{c + 1}"
                for name, n, m in shapes
                for t in range(n)
                for c in range(m)
            ]
            nodes.append(ours[batch.node_refs()])
        labels += [*Batch(dss, "vsource").names(), "total"]
    return labels, np.concatenate(nodes)


def sweep(
    dss: Any, nudges: Sequence[Nudge], amounts: Sequence[Sequence[float]], *, currents: bool
) -> list[Reading]:
    """For each nudge alone, a reading at each of its amounts. One with no solution is NaN."""
    with Bench(dss, nudges, currents=currents) as bench:
        return [
            np.array([bench.read_at([(setter, amount)]) for amount in own])
            for setter, own in zip(bench.setters, amounts, strict=True)
        ]


def apply(
    dss: Any, nudges: Sequence[Nudge], amounts: Sequence[float], *, currents: bool
) -> Reading:
    """One reading, with all the nudges at once. It is NaN if there is no solution."""
    with Bench(dss, nudges, currents=currents) as bench:
        return bench.read_at(list(zip(bench.setters, amounts, strict=True)))


class Bench:
    """The circuit with probes attached. Every solve starts from the operating point's voltages."""

    def __init__(self, dss: Any, nudges: Sequence[Nudge], *, currents: bool) -> None:
        self._dss, self._currents = dss, currents
        self._tolerance = dss.Solution.Convergence()
        self._order = np.append(0, node_order(dss) + 1)
        self._start = voltage_vector(dss)[self._order]
        self.setters = [nudge.attach(dss) for nudge in nudges]
        self._rebuild()
        # Voltages need refining only for taps, which change the engine's factors and its round-off.
        is_noisy = currents or any(isinstance(nudge, TapMove) for nudge in nudges)
        self._refiner = Refiner(dss) if is_noisy else None
        self._size = len(self._read())

    def __enter__(self) -> "Bench":
        return self

    def __exit__(self, *_: object) -> None:
        for kind in ("load", "generator", "pvsystem", "storage", "isource"):
            self._dss.Text.Command(f"batchedit {kind}.^{PROBE} enabled=no")
        self._rebuild()

    def read_at(self, changes: Sequence[tuple[Setter, float]]) -> Reading:
        """Make the changes, solve, read, and undo them."""
        for setter, amount in changes:
            setter(float(amount))
        try:
            self._solve()
            return self._read()
        except NoSolutionError:
            return np.full(self._size, np.nan, complex)
        finally:
            for setter, _ in changes:
                setter(0.0)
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
        if not self._currents:
            return refined.voltage[self._order]
        sources = _source_powers(dss) + refined.more_from_sources
        losses = complex(*dss.Circuit.Losses()) + refined.more_losses
        return np.concatenate([refined.voltage[self._order], refined.current, sources, [losses]])


def _source_powers(dss: Any) -> Reading:
    """The VA that each source delivers, with the probes that stand for part of its emf."""
    sources = Batch(dss, "vsource").names()
    power = dict.fromkeys(sources, 0j)
    probes = [name for name in Batch(dss, "isource").names() if PROBE in name]
    for name in (*sources, *probes):
        dss.Circuit.SetActiveElement(name)
        owner = name if name in power else f"vsource.{name.partition(PROBE)[2].partition('_')[2]}"
        power[owner] -= 1000 * np.array(dss.CktElement.Powers()).view(complex).sum()
    return np.array(list(power.values()))


def _freeze(dss: Any) -> None:
    """Hold every inverter and PV bus at its present P and Q."""
    generators = Batch(dss, "generator")
    for name in generators.names()[generators.integers("model") == 3]:
        dss.Generators.Name(name.partition(".")[2])
        kvar = dss.Generators.kvar()
        dss.Text.Command(f'edit "{name}" maxkvar={kvar} minkvar={kvar}')
    dss.Text.Command("set controlmode=off")
