"""Read what a circuit's DERs can give, and apply set points. This runs in the engine's process."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsstools.errors import NoSolutionError, listing
from dsstools.opendss.batch import Batch, words_in
from dsstools.opendss.objects import query
from dsstools.opendss.snapshot import DISPATCHERS
from dsstools.opendss.solve import solve_tightly, tighten

_LOCAL_CONTROLS = ("regcontrol", "capcontrol", "invcontrol", "expcontrol", *DISPATCHERS)
_INVERTER = "kVA kvarMax kvarMaxAbs %CutIn %CutOut %PminNoVars %PminkvarMax #VarFollowInverter "
_PROPERTIES = {
    "pvsystem": _INVERTER + "Pmpp %Pmpp @kW_out_desired @PanelkW",
    "storage": _INVERTER + "kWrated %kWrated kWhrated kWhStored %Reserve @State @InverterON",
    "generator": "kVA kvar Maxkvar Minkvar #model",
}

Row = dict[str, Any]


@dataclass(frozen=True)
class Der:
    """A PV system, storage unit or generator, in kW and kvar of injection."""

    name: str
    power: complex
    kva: float
    p_range: tuple[float, float]
    q_range: tuple[float, float]
    full_vars_kw: float = 0.0  # nearer to zero than this, `q_range` shrinks in proportion to P
    driven: bool = False  # a local control sets its power
    row: Row | None = None  # its properties, or None for one phase of another unit

    @property
    def kind(self) -> str:
        """Its class."""
        return self.name.partition(".")[0]


@dataclass(frozen=True)
class Survey:
    """What set points may move, and what would undo them."""

    ders: list[Der]
    controls: list[str]  # the classes of local control that are in use
    capacitors: dict[str, tuple[str, bool]]  # the switched ones: their steps, and whether closed
    locked: list[str]  # the RegControls that may not move their taps
    volt_watt: bool
    step_seconds: float
    tolerance: float
    notes: list[str]


def survey(dss: Any, powers: Mapping[str, complex]) -> Survey:
    """Describe the DERs that `powers` names, each with the kVA that is now asked of it."""
    modes = _inverter_modes(dss)
    controls = [kind for kind in _LOCAL_CONTROLS if len(Batch(dss, kind))]
    dispatched = not set(controls).isdisjoint(DISPATCHERS)
    ders, notes = [], []
    for kind, describe in (("pvsystem", _pv), ("storage", _storage), ("generator", _generator)):
        for name, row in _rows(Batch(dss, kind)):
            if name not in powers:
                continue
            der = describe(name, powers[name], row)
            if name in modes or (dispatched and kind != "pvsystem"):
                der = replace(der, driven=True)
            if kind == "pvsystem" and "wattvar" in modes.get(name, ()):
                der = replace(der, p_range=(der.power.real, der.power.real))
                notes.append(("OpenDSS cannot curtail a unit once watt-var has run it", name))
            if abs(der.power) > der.kva * (1 + 1e-6):
                notes.append(("already beyond its kVA, so its present kVA is the limit", name))
            ders.append(der)
    regulators = Batch(dss, "regcontrol")
    return Survey(
        ders=ders,
        controls=controls,
        capacitors=dict(_switched_capacitors(dss)),
        locked=list(regulators.names()[regulators.integers("MaxTapChange") == 0]),
        volt_watt=any({"voltwatt", "vv_vw"} & own for own in modes.values()),
        step_seconds=dss.Solution.StepSize(),
        tolerance=dss.Solution.Convergence(),
        notes=[
            f"{listing(name for own, name in notes if own == what)}: {what}" for what in dict(notes)
        ],
    )


def apply(dss: Any, commands: Sequence[str]) -> None:
    """Run the commands and solve. After a `NoSolutionError` the engine is fit for another try."""
    tolerance = dss.Solution.Convergence()
    for command in commands:
        dss.Text.Command(command)
    try:
        solve_tightly(dss)
    except NoSolutionError:
        dss.Text.Command("init")
        tighten(dss, tolerance)
        raise


def _pv(name: str, power: complex, row: Row) -> Der:
    is_on = power.real != 0 or row["PanelkW"] >= row["%CutIn"] / 100 * row["kVA"]
    available = is_on * min(row["kW_out_desired"], row["Pmpp"] * row["%Pmpp"] / 100, row["kVA"])
    floor, full_vars_kw = _var_thresholds(row, row["Pmpp"])
    if available < floor or (row["VarFollowInverter"] and not is_on):
        return Der(name, power, row["kVA"], (0, available), (0, 0), row=row)
    vars_ = (-row["kvarMaxAbs"], row["kvarMax"])
    return Der(name, power, row["kVA"], (floor, available), vars_, full_vars_kw, row=row)


def _storage(name: str, power: complex, row: Row) -> Der:
    most = min(row["kWrated"] * row["%kWrated"] / 100, row["kVA"])
    can_charge = row["kWhStored"] < row["kWhrated"]
    can_discharge = row["kWhStored"] > row["kWhrated"] * row["%Reserve"] / 100
    low, high = -most if can_charge else 0, most if can_discharge else 0
    floor, full_vars_kw = _var_thresholds(row, row["kWrated"])
    cut_out = max(row["%CutIn"], row["%CutOut"]) / 100 * row["kVA"]
    state = row["State"]
    is_mute = (row["VarFollowInverter"] and not row["InverterON"]) or (
        state and abs(power.real) < floor
    )
    if floor or full_vars_kw or cut_out:  # It cannot pass through zero, so it keeps its state.
        least = max(floor, cut_out)
        low, high = {1: (least, high), -1: (low, -least), 0: (power.real, power.real)}[state]
    elif not state and not can_discharge:
        high = power.real
    vars_ = (0, 0) if is_mute else (-row["kvarMaxAbs"], row["kvarMax"])
    return Der(name, power, row["kVA"], (low, high), vars_, state * full_vars_kw, row=row)


def _generator(name: str, power: complex, row: Row) -> Der:
    holds_voltage = row["model"] == 3
    # Unless a script gives them, the engine's var limits are twice the vars, and limit nothing.
    unset = np.allclose([row["Maxkvar"], -row["Minkvar"]], 2 * row["kvar"]) or np.allclose(
        [row["Maxkvar"], -row["Minkvar"]], -2 * row["kvar"]
    )
    vars_ = (row["Minkvar"], row["Maxkvar"])
    if unset and not holds_voltage:
        vars_ = (-row["kVA"], row["kVA"])
    if power.real < 0:  # It is dispatched off, or stands for a load.
        return Der(name, power, row["kVA"], (power.real,) * 2, (power.imag,) * 2, row=row)
    return Der(name, power, row["kVA"], (0, power.real), vars_, driven=holds_voltage, row=row)


def _var_thresholds(row: Row, rated_kw: float) -> tuple[float, float]:
    """The least kW at which an inverter gives any vars, and at which it gives them all."""
    floor, full = (max(row[name], 0) / 100 * rated_kw for name in ("%PminNoVars", "%PminkvarMax"))
    return max(floor, row["%CutOut"] / 100 * row["kVA"]) if full else floor, full


def _rows(batch: Batch) -> Iterator[tuple[str, Row]]:
    columns = batch.read(_PROPERTIES[batch.kind])
    for k, name in enumerate(batch.names()):
        yield name, {key: values[k].item() for key, values in columns.items()}


def _inverter_modes(dss: Any) -> dict[str, set[str]]:
    """The modes of the controls that list each inverter. An empty list stands for all."""
    every = [name for kind in ("pvsystem", "storage") for name in Batch(dss, kind).names()]
    inv, exp = Batch(dss, "invcontrol"), Batch(dss, "expcontrol")
    own = zip(inv.texts("CombiMode"), inv.texts("Mode"), strict=True)
    kinds = [combined or mode for combined, mode in own] + ["exp"] * len(exp)
    modes: dict[str, set[str]] = {}
    for mode, text in zip(kinds, [*inv.texts("DERList"), *exp.texts("DERList")], strict=True):
        listed = set(words_in(text))
        # A name with a space or a comma comes apart in the list, so it is looked for whole.
        for name in every:
            if not listed or name in listed or (len(words_in(name)) > 1 and name in text):
                modes.setdefault(name, set()).add(mode)
    return modes


def _switched_capacitors(dss: Any) -> Iterator[tuple[str, tuple[str, bool]]]:
    for own in Batch(dss, "capcontrol").texts("Capacitor"):
        name = f"capacitor.{own}"
        dss.Circuit.SetActiveElement(name)
        yield name, (" ".join(words_in(query(dss, "states"))), not dss.CktElement.IsOpen(1, 0))
