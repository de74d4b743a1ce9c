"""The feeder under control: solved by our power flow in the search, and by OpenDSS to check."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dsstools.errors import InputError, NoSolutionError, about, listing
from dsstools.extract.monitors import build_monitors
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.loading import run_script
from dsstools.feeder.names import listed
from dsstools.feeder.replay import changes_in, driver_at
from dsstools.model.algebra import GROUND, Indices, Names, Reals
from dsstools.model.controls import PVBuses
from dsstools.model.network import freeze
from dsstools.opendss.reading.ders import LocalControls, read_local_controls
from dsstools.powerflow.conditions import script_time
from dsstools.powerflow.solver import ScenarioSolver
from dsstools.script import Script, extend_script
from dsstools.script.syntax import as_word
from dsstools.sensitivity import sites
from dsstools.sensitivity.request import linearise
from dsstools.sensitivity.selection import Selection, select, select_taps
from dsstools.studies.control.problem import Linear, Resources
from dsstools.studies.criteria import Limit
from dsstools.studies.optimisation.sparse_form import FactoredMatrix

_NOT_IDLE_KW = 1e-6
_AMOUNTS = ["kw", "kvar", "kva", "min_kw", "max_kw", "min_kvar", "max_kvar", "full_vars_kw"]
_HEADER = "! Set points from dsstools. Redirect this file after the feeder's master file."
_UNCHANGED = "! No set point changes, and the local controls stay on."


class Plant:
    """A feeder's DERs and taps. The ones that are not chosen keep their present set points."""

    def __init__(
        self,
        feeder: Feeder,
        limits: list[Limit],
        *,
        ders: Selection,
        taps: Selection,
        per_phase: bool,
    ) -> None:
        if feeder.conditions["loads_as_admittances"]:
            raise InputError(
                "the circuit is solved with every load and DER as an admittance, so none follows a "
                'set point. Add the command "Set LoadModel=PowerFlow"'
            )
        self.feeder, network = feeder, feeder.network
        is_phasor = [np.iscomplexobj(limit.read_phasors(feeder.equations)) for limit in limits]
        self.limits = [limits[k] for k in np.argsort(is_phasor, kind="stable")]  # as in `Linear`
        self._in_time = bool(script_time(feeder))
        with driver_at(feeder) as driver:
            self._script, self._local = driver.script, driver.call(read_local_controls)
        self._setup = list(_take_over_commands(self._local))

        every = _der_table(feeder)
        every["driven"] = np.array([self._local.drives(name) for name in every.index], bool)
        ran = [name for name, modes in self._local.modes.items() if "wattvar" in modes]
        stuck = every.index.isin(ran) & (every["kind"] == "pvsystem")
        every.loc[stuck, "min_kw"] = every.loc[stuck, "max_kw"] = every["kw"]
        beyond = np.hypot(every["kw"], every["kvar"]) > every["kva"] * (1 + 1e-6)
        once_run = "OpenDSS cannot curtail a unit after a watt-var control has acted on it"
        present = "already beyond its kVA, so its present kVA is the limit"
        self.warnings = about(every.index[stuck], "not-curtailable", once_run, 6)
        self.warnings += about(every.index[beyond], "beyond-rating", present, 6)
        moves = every.index.isin(_chosen_ders(feeder, ders)) & (every["kva"] > 0)
        self.ders, self._fixed_ders = every[moves], every[~moves]
        if per_phase and moves.any():
            self.ders = pd.concat([self._parts(name) for name in self.ders.index])
        self._is_split = len(self.ders) > moves.sum()

        self.taps = select_taps(network, sites.taps(network, feeder.point), taps).index
        if taps is None:
            locked = np.isin(network.regulators.names, self._local.locked)
            self.taps = np.setdiff1d(self.taps, network.regulators.tap[locked])
        self.der_names = self.ders.index.to_numpy(object)
        self.tap_names = network.taps.labels[self.taps]
        self.tap_positions = network.taps.position[self.taps]
        self.resources = self._resources()

    def respond(self, x: Reals) -> Linear:
        """The limited quantities at a setting, with the local controls off, and their slopes."""
        (p, q, _), (solver, limits) = self.resources.split(x), self._model
        units = _in_service(sites.devices(solver.network, solver.point), self.der_names)
        power = solver.point.power.copy()
        power[units] = 1000 * (p + 1j * q)
        solved = solver.solve(power[None], self._ratio(x)[None, self.taps])
        if not solved.converged.all():
            raise NoSolutionError("the power flow has no solution at the next set points")
        state = solved.equations(0)
        # A tap's usual label can change once its regulator is off, and this one cannot.
        windings = [f"{element}:{winding}" for element, winding in self._windings(self.taps)]
        there = replace(self.feeder, network=state.network, point=state.point)
        linear = linearise(there, of="loss", wrt=("pset", "qset", "tap"), taps=windings)
        inputs = {k: own if k == "tap" else own.columns(units) for k, own in linear.inputs.items()}
        slopes = [limit.slopes(linear.equations) for limit in limits]
        along, sideways = [own[0] for own in slopes], [own[1] for own in slopes if own[1:]]
        outputs = {str(k): output for k, output in enumerate(along + sideways)}
        low, high = np.hstack([limit.bounds() for limit in limits])
        return Linear(
            at=x,
            value=np.concatenate([output.value for output in along]),
            slope=FactoredMatrix.of(replace(linear, outputs=outputs, inputs=inputs)),
            low=low,
            high=high,
            phasors=sum(len(output.sites) for output in sideways),
            others=len(low) - len(limits[0]),
        )

    def replay(self, x: Reals, *, always: bool = False) -> tuple[str, Feeder]:
        """The script that applies a setting, and the feeder that a new engine solves from it."""
        script, in_time = self._script, self._in_time
        prepare = list(_prepare_commands(self._local, script, in_time=in_time))
        solve = _solve_commands(in_time=in_time)
        if np.array_equal(x, self.resources.start) and not always:
            return _text([_UNCHANGED, *changes_in(script), *prepare, *solve]), self.feeder
        # A cold start, since the master's own solve may have failed.
        lines = [*prepare, *self._setup, *self._edits(x), "Init", *solve]
        hold = self.feeder.conditions["hold_unsupported"]
        after = run_script(extend_script(script, lines), self.feeder.name, hold_unsupported=hold)
        return _text([*changes_in(script), *lines]), after

    def setting(self, feeder: Feeder) -> Reals:
        """The setting that a feeder has, as OpenDSS solved it."""
        ders = _der_table(feeder).reindex(self.ders.index).fillna(self.ders[["kw", "kvar"]])
        steps = feeder.network.taps.position[self.taps]
        return np.r_[ders["kw"], ders["kvar"], np.round(steps - self.tap_positions)]

    @cached_property
    def _model(self) -> tuple[ScenarioSolver, list[Limit]]:
        """A solver with the local controls off, and the limits in its numbering of the nodes."""
        base = self.replay(self.resources.start, always=True)[1] if self._is_split else self.feeder
        network, point = freeze(base.network, base.point)
        no, nothing = np.zeros(0, int), np.zeros(0)  # A frozen PV bus would keep its vars.
        pv_buses = PVBuses(no, build_monitors([], network.size), nothing, nothing, nothing)
        point = replace(point, regulating=point.regulating[:0])
        solver = ScenarioSolver(replace(network, pv_buses=pv_buses), point, taps=self.taps)
        solver.expect(20)  # about as many as a search for set points takes
        return solver, [limit.on(base) for limit in self.limits] if self._is_split else self.limits

    def _ratio(self, x: Reals) -> Reals:
        taps, ratio = self.feeder.network.taps, self.feeder.network.taps.ratio.copy()
        ratio[self.taps] += self.resources.split(x)[2] * taps.step[self.taps]
        return ratio

    def _windings(self, index: np.ndarray) -> Iterator[tuple[str, int]]:
        network = self.feeder.network
        owners = network.elements.names[network.taps.element[index]]
        return zip(owners, network.taps.winding[index], strict=True)

    def _edits(self, x: Reals) -> Iterator[str]:
        p, q, _ = self.resources.split(x)
        powers = [*(p + 1j * q), *(self._fixed_ders["kw"] + 1j * self._fixed_ders["kvar"])]
        for der, power in zip(
            pd.concat([self.ders, self._fixed_ders]).itertuples(), powers, strict=True
        ):
            row = self._local.properties.get(der.Index)
            if der.driven or row is None or power != complex(der.kw, der.kvar):
                yield from _power_commands(der, power, row, in_time=self._in_time)
        moved = np.union1d(self.taps, np.flatnonzero(self.feeder.network.taps.regulated))
        for winding, ratio in zip(self._windings(moved), self._ratio(x)[moved], strict=True):
            yield _tap_command(*winding, ratio)

    def _parts(self, name: str) -> pd.DataFrame:
        """A row of `ders` for each phase of a DER. The commands that split it join the setup."""
        nodes, devices = self.feeder.network.nodes, self.feeder.network.devices
        k = int(np.flatnonzero(devices.names == name)[0])
        own = np.flatnonzero(devices.branches.device == k)
        parts = self.ders.loc[[name] * len(own)]
        if len(own) == 1:
            return parts
        bus = self.feeder.network.buses.names[nodes.bus[devices.nodes[k].max()]]
        ends = devices.branches.ends[own]
        terminals = [f"{bus}.{a}.{b}" for a, b in np.where(ends == GROUND, 0, nodes.number[ends])]
        kv, kva = devices.branches.base_v[own[0]] / 1000, self.ders["kva"][name]
        names, replacing = _split_commands(name, terminals, kv, devices.band[k], kva)
        self._setup += replacing
        return parts.assign(**(parts[_AMOUNTS] / len(own))).set_axis(names)

    def _resources(self) -> Resources:
        taps, k, ders = self.feeder.network.taps, self.taps, self.ders
        down = np.ceil((taps.lowest[k] - taps.ratio[k]) / taps.step[k] - 1e-6)
        up = np.floor((taps.highest[k] - taps.ratio[k]) / taps.step[k] + 1e-6)
        kw, kvar, kva, min_kw, max_kw, min_kvar, max_kvar, full = ders[_AMOUNTS].to_numpy(float).T
        start = np.r_[kw, kvar, np.zeros(len(k))]
        # Once a local control is off, the kW that it was curtailing count as our curtailment.
        freed = (ders["kind"] == "pvsystem") & ders["driven"]
        return Resources(
            start=start,
            lowest=np.minimum(np.r_[min_kw, min_kvar, down], start),
            highest=np.maximum(np.r_[max_kw, max_kvar, up], start),
            kva=np.maximum(kva, np.hypot(kw, kvar)),
            wanted_kw=np.where(freed, max_kw, kw),
            full_vars_kw=full,
            is_storage=(ders["kind"] == "storage").to_numpy(bool),
        )


def _text(lines: list[str]) -> str:
    return "\n".join([_HEADER, *lines, ""])


def _in_service(devices: sites.Sites, names: Names) -> Indices:
    """The indices of the named devices, which must all still have a supply."""
    found = devices.pandas.get_indexer(pd.Index(names, dtype=str))
    if (found < 0).any():
        raise NoSolutionError(
            f"{listing(names[found < 0])} lost supply: a fuse, relay or switch has opened"
        )
    return found


def _der_table(feeder: Feeder) -> pd.DataFrame:
    """Each DER's kW and kvar after its local control has acted, and their ranges."""
    network, devices = feeder.network, feeder.network.devices
    power, own = freeze(network, feeder.point)[1].power, network.ratings.ranges(feeder.point.power)
    amounts = [power.real / 1000, power.imag / 1000, own.kva, own.kw, own.kvar, own.full_vars_kw]
    table = pd.DataFrame(np.column_stack(amounts), devices.names, _AMOUNTS)[devices.is_der]
    return table.assign(kind=np.array([name.partition(".")[0] for name in table.index], object))


def _chosen_ders(feeder: Feeder, selection: Selection) -> set[str]:
    devices = feeder.network.devices
    if selection is None:
        return set(devices.names)
    if not (names := listed(selection, feeder.network)):
        return set()
    every = sites.devices(feeder.network, feeder.point)
    chosen = select(feeder, {"devices": every}, names)["devices"]
    if not devices.is_der[chosen.index].any():
        raise InputError(f"there is no PV system, storage or generator among {listing(names)}")
    return set(chosen.labels)


def _prepare_commands(local: LocalControls, script: Script, *, in_time: bool) -> Iterator[str]:
    """Leave any mode that is not a power flow, and set the iteration limits and tolerance."""
    modes = [text for text, _, _ in script.commands if text.lower().startswith("set mode=")]
    if modes and not in_time and not modes[-1].lower().startswith("set mode=s"):
        yield "Set Mode=Snapshot"
    yield f"Set MaxIterations=500 MaxControlIter=500 Tolerance={max(local.tolerance, 1e-8):.3g}"


def _take_over_commands(local: LocalControls) -> Iterator[str]:
    """Switch every local control off, with the capacitors as they are."""
    if any({"voltwatt", "vv_vw"} & modes for modes in local.modes.values()):
        # Volt-watt's last limit outlives its control, until a time step ends. This one is empty.
        yield from ("_SolveDirect", "Set h=0", "CleanUp", f"Set h={local.step_seconds:.12g}")
    yield from (f"Disable {kind}.*" for kind in local.classes)
    for name, (states, closed) in local.capacitors.items():
        yield f"Edit {as_word(name)} states=[{states}]"
        yield f"{'Close' if closed else 'Open'} {as_word(name)} term=1"


def _solve_commands(*, in_time: bool) -> list[str]:
    """Solve without moving the clock."""
    return ["_InitSnap", "_SolveNoControl"] if in_time else ["Solve"]


def _tap_command(element: str, winding: int, ratio: float) -> str:
    """Put a winding at a ratio."""
    return f"Edit {as_word(element)} wdg={winding} tap={ratio:.12g}"


def _power_commands(
    der: Any, power: complex, row: Mapping[str, float] | None, *, in_time: bool
) -> Iterator[str]:
    """Set the kW and kvar of a row of `Plant.ders`. `row` is None for one phase of a unit."""
    edit, p, kvar = f"Edit {as_word(der.Index)}", power.real, f"kvar={power.imag + 0:.10g}"
    if row is None:
        yield f"{edit} kW={p:.10g} {kvar}"
    elif der.kind == "pvsystem":
        curtailed = p < der.max_kw - 1e-9 * der.kva
        yield f"{edit} %Pmpp={100 * p / row['Pmpp'] if curtailed else row['%Pmpp']:.10g} {kvar}"
    elif der.kind == "storage":
        if not row["State"] and p == der.kw:
            p = 0  # which is to idle, and draw the idling loss
        elif abs(p) < _NOT_IDLE_KW:
            p = _NOT_IDLE_KW if der.max_kw > 0 else -_NOT_IDLE_KW
        yield f"{edit} DispMode=External kW={p:.10g} {kvar}"
    elif der.kw >= 0:
        if in_time:  # A shape of actual kW would outlive status=fixed.
            yield f"{edit} status=variable yearly=default daily=default duty=default"
        law = " model=1 Vminpu=0 Vmaxpu=10" if row["model"] == 3 else ""
        limits = f"minkvar={der.min_kvar:.10g} maxkvar={der.max_kvar:.10g}"
        yield f"{edit}{law} status=fixed kVA={der.kva:.10g} kW={p:.10g} {kvar} {limits}"


def _split_commands(
    name: str, terminals: Sequence[str], kv: float, band: Sequence[float], kva: float
) -> tuple[list[str], list[str]]:
    """A generator's name for each phase of a DER, and the commands that put them in its place.

    OpenDSS shares a unit's power equally between its phases, so only separate devices can differ.
    """
    parts = [f"generator.{name.replace('.', '_')}_{k + 1}" for k in range(len(terminals))]
    law = f"kV={kv:.10g} Vminpu={band[0]:.6g} Vmaxpu={min(band[1], 10):.6g} status=fixed"
    commands = [
        f"New {as_word(part)} phases=1 bus1={as_word(terminal)} {law} kVA={kva / len(parts):.10g}"
        for part, terminal in zip(parts, terminals, strict=True)
    ]
    return parts, [f"Disable {as_word(name)}", *commands]
