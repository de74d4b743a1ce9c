"""What a circuit's DERs can give: their ranges of P and Q, from their properties."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsstools.errors import WarningText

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
class DerInventory:
    """What set points may move, and what would undo them."""

    ders: list[Der]
    controls: list[str]  # the classes of local control that are in use
    capacitors: dict[str, tuple[str, bool]]  # the switched ones: their steps, and whether closed
    locked: list[str]  # the RegControls that may not move their taps
    volt_watt: bool
    step_seconds: float
    tolerance: float
    warnings: list[WarningText]


def describe_der(name: str, power: complex, row: Row) -> Der:
    """A DER with these properties, of which `power` is now asked."""
    describe = {"pvsystem": _pv, "storage": _storage, "generator": _generator}
    return describe[name.partition(".")[0]](name, power, row)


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
