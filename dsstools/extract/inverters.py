"""InvControl and ExpControl, as settings of the PV systems and storage units that they control."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dsstools.errors import InputError
from dsstools.extract.monitors import MonitoredVoltages, Signal, build_monitors, equal_shares
from dsstools.extract.snapshot import Snapshot, Table, numbers_in, words_in
from dsstools.model.algebra import Complexes
from dsstools.model.controls import HIGHEST, LOWEST, MEAN
from dsstools.model.devices import Devices
from dsstools.model.inverters import Curve, Curves, Inverters
from dsstools.model.network import Nodes

_RULES = {"avg": MEAN, "max": HIGHEST, "min": LOWEST}
_UNSET_VREG, _LATCHED_VREG = 9999, 0.01


class PVBusSettings(NamedTuple):
    """A device that holds a voltage with its vars."""

    device: int
    monitored: MonitoredVoltages
    target_pu: float
    lowest_var: float
    highest_var: float


@dataclass
class InverterSettings:
    """One inverter. The fields from `rating` on are those of `Inverters`."""

    device: int
    properties: dict[str, Any]
    present: complex
    available: float
    rating: float
    most_watts: float
    watt_priority: bool
    var_limit: tuple[float, float]
    no_vars_below: float
    full_vars_above: float
    vars_per_watt: float
    monitored: MonitoredVoltages = field(default_factory=lambda: MonitoredVoltages([]))
    volt_watt: Curve | None = None
    watt_base: float = 0.0
    volt_var: Curve | None = None
    var_base: tuple[float, float] = (0.0, 0.0)


def read_controls(
    snapshot: Snapshot, nodes: Nodes, devices: Devices, power: Complexes
) -> tuple[list[InverterSettings], list[PVBusSettings]]:
    """The units that follow a curve of voltage, and those that hold a voltage.

    The other modes do not depend on voltage, so their units keep their present power.
    """
    controls = [snapshot.tables["invcontrol"], snapshot.tables["expcontrol"]]
    if not snapshot.conditions["controls_act"] or not any(map(len, controls)):
        return [], []
    units = dict(_units(snapshot, devices, power))
    pv_buses = []
    for control in _rows(controls[0]):
        mode = control["CombiMode"] or control["Mode"]
        for unit in _listed(units, words_in(control["DERList"])):
            if mode in ("voltvar", "vv_vw", "vv_drc"):
                _follow_volt_var(unit, control, snapshot.curves)
            if mode in ("voltwatt", "vv_vw"):
                _follow_volt_watt(unit, control, snapshot.curves)
            if mode in ("voltvar", "voltwatt", "vv_vw", "vv_drc", "avr"):
                unit.monitored = _monitored(unit, control, snapshot)
            if mode == "avr":
                pv_buses.append(_hold_voltage(unit, control))
    for control in _rows(controls[1]):
        names = [f"pvsystem.{name}" for name in words_in(control["PVSystemList"])]
        for unit in _listed(units, names):
            _follow_slope(unit, control, nodes, snapshot.voltage)
    return [unit for unit in units.values() if unit.volt_var or unit.volt_watt], pv_buses


def build_inverters(
    units: Sequence[InverterSettings], devices: Devices, node_count: int
) -> Inverters:
    """The units as arrays."""
    plain = "rating most_watts watt_priority watt_base var_base var_limit no_vars_below"
    plain += " full_vars_above vars_per_watt device"
    arrays = {name: np.array([getattr(unit, name) for unit in units]) for name in plain.split()}
    return Inverters(
        shares=equal_shares(devices.branches, arrays["device"]),
        monitors=build_monitors([unit.monitored for unit in units], node_count),
        volt_watt=Curves.of([unit.volt_watt for unit in units]),
        volt_var=Curves.of([unit.volt_var for unit in units]),
        **arrays,
    )


def _units(
    snapshot: Snapshot, devices: Devices, power: Complexes
) -> Iterator[tuple[str, InverterSettings]]:
    """Every inverter that can give vars, as yet with no curve."""
    place = {name: k for k, name in enumerate(devices.names)}
    for table in (snapshot.tables["pvsystem"], snapshot.tables["storage"]):
        start = table.start
        for k, (name, row) in enumerate(zip(table.names, _rows(table), strict=True)):
            if name not in place:
                continue
            row["nodes"] = table.node[start[k] : start[k] + row["phases"]]
            present = power[place[name]]
            is_on, available, row["watts"], percent = _supply(row, present)
            if is_on or not row["VarFollowInverter"]:
                yield name, _unit(place[name], row, present, available, percent)


def _supply(row: dict[str, Any], present: complex) -> tuple[bool, float, float, float]:
    """Whether the inverter is on, the W available, the W rated, and the percent allowed."""
    if "Pmpp" in row:
        is_on = present.real != 0 or row["PanelkW"] >= row["%CutIn"] / 100 * row["kVA"]
        return is_on, 1000 * row["kW_out_desired"] * is_on, 1000 * row["Pmpp"], row["%Pmpp"]
    available = 1000 * row["kWDesired"] if row["State"] else present.real
    return bool(row["InverterON"]), available, 1000 * row["kWrated"], row["%kWrated"]


def _unit(
    device: int, row: dict[str, Any], present: complex, available: float, percent: float
) -> InverterSettings:
    working = row.get("State", 1) != 0  # idle storage ignores the least power for vars
    pf = row["pf"] if row["keeps_pf"] and row["pf"] else 1
    return InverterSettings(
        device=device,
        properties=row,
        present=present,
        available=available,
        rating=1000 * row["kVA"],
        most_watts=row["watts"] * percent / 100,
        watt_priority=bool(row["WattPriority"]) or not working,
        var_limit=(1000 * row["kvarMaxAbs"], 1000 * row["kvarMax"]),
        no_vars_below=row["watts"] * max(row["%PminNoVars"], 0) / 100 * working,
        full_vars_above=row["watts"] * max(row["%PminkvarMax"], 0) / 100 * working,
        vars_per_watt=np.sign(pf) * np.sqrt(1 / pf**2 - 1),
    )


def _follow_volt_var(
    unit: InverterSettings, control: dict[str, Any], curves: Mapping[str, Curve]
) -> None:
    unit.volt_var, unit.vars_per_watt = curves[control["VVC_Curve1"]], 0.0
    spare = control["RefReactivePower"] == "varaval"
    unit.var_base = (np.nan, np.nan) if spare else unit.var_limit


def _follow_volt_watt(
    unit: InverterSettings, control: dict[str, Any], curves: Mapping[str, Curve]
) -> None:
    state = unit.properties.get("State", 1)
    name = {1: control["VoltWatt_Curve"], -1: control["VoltWattCH_Curve"], 0: ""}[state]
    unit.volt_watt = curves[name] if name else ([0.0], [1.0])
    unit.watt_base = {
        "pavailablepu": np.nan,
        "pmpppu": unit.properties["watts"],
        "pctpmpppu": unit.most_watts,
        "kvaratingpu": unit.rating,
    }[control["VoltWattYAxis"]]


def _hold_voltage(unit: InverterSettings, control: dict[str, Any]) -> PVBusSettings:
    spare = np.sqrt(max(unit.rating**2 - unit.present.real**2, 0))
    absorb, inject = np.minimum(unit.var_limit, spare)
    return PVBusSettings(unit.device, unit.monitored, control["VSetPoint"], -absorb, inject)


def _follow_slope(
    unit: InverterSettings, control: dict[str, Any], nodes: Nodes, voltage: Complexes
) -> None:
    """ExpControl: Q = kVA·[bias − slope·(m − Vreg)], with m on the bus's base."""
    own = unit.properties["nodes"]
    base_v = nodes.base_v[own.max()]
    unit.monitored = MonitoredVoltages([Signal(node, base_v) for node in own])
    unit.var_base, unit.vars_per_watt = (unit.rating, unit.rating), 0.0
    absorb, inject = unit.var_limit
    unit.var_limit = (
        min(absorb, inject, control["QMaxLead"] * unit.rating),
        min(inject, control["QMaxLag"] * unit.rating),
    )
    unit.watt_priority = not control["PreferQ"]
    if unit.watt_priority and unit.present.real < min(unit.available, unit.most_watts) * (
        1 - 1e-12
    ):
        # Once vars have pushed the watts down, the engine takes those vars for all that there are.
        unit.var_limit, unit.watt_priority = (abs(unit.present.imag),) * 2, False
    centre, slope = _set_voltage(unit, control, np.abs(voltage[own]).mean() / base_v)
    unit.volt_var = ([centre, centre + 1], [control["QBias"], control["QBias"] - slope])


def _set_voltage(unit: InverterSettings, control: dict[str, Any], m: float) -> tuple[float, float]:
    """An ExpControl's present Vreg, which the engine moves and does not show, and its slope."""
    given, slope = control["VReg"], control["Slope"]
    if given <= 0 or not slope:  # Vreg follows m, which cancels the slope.
        return m, 0
    if unit.properties["Vreg"] != _UNSET_VREG:  # It has drifted over time steps.
        return unit.properties["Vreg"], slope
    if given != _LATCHED_VREG:
        return given, slope
    # It followed m until one unit left the range, and then stayed where it was.
    if np.isclose(abs(unit.present.imag), unit.var_limit[int(unit.present.imag > 0)]):
        return control["VRegMax" if unit.present.imag > 0 else "VRegMin"], slope
    return m + (unit.present.imag / unit.rating - control["QBias"]) / slope, slope


def _monitored(
    unit: InverterSettings, control: dict[str, Any], snapshot: Snapshot
) -> MonitoredVoltages:
    """The unit's own phases to ground, or the control's list of voltages."""
    remote = words_in(control["MonBus"])
    if remote:
        bases = numbers_in(control["MonBusesVBase"])
        signals = [_remote(name, base, snapshot) for name, base in zip(remote, bases, strict=True)]
    else:
        signals = [Signal(node, unit.properties["base_v"]) for node in unit.properties["nodes"]]
    rule = control["MonVoltageCalc"]
    if rule in _RULES:
        return MonitoredVoltages(signals, _RULES[rule])
    chosen = int(rule) - (not remote)  # the engine counts a list from 0, and phases from 1
    if not 0 <= chosen < len(signals):
        raise InputError(f"{control['name']} monitors voltage {rule}, which it does not have")
    return MonitoredVoltages([signals[chosen]])


def _remote(name: str, base_v: float, snapshot: Snapshot) -> Signal:
    """The engine reads the digits of a monitored bus as places in that bus's list of nodes."""
    bus, *digits = name.split(".")
    own = snapshot.nodes_of(bus)
    node, *other = (own[int(k) - 1] if 0 < int(k) <= len(own) else -1 for k in digits)
    return Signal(node, base_v, *other) if len(other) == 1 else Signal(node, base_v)


def _listed(units: dict[str, InverterSettings], names: Sequence[str]) -> list[InverterSettings]:
    return [units[name] for name in names if name in units]


def _rows(table: Table) -> list[dict[str, Any]]:
    columns = {"name": table.names, **table.properties}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
