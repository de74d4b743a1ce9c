"""Turn the changes that a user gives by name into the model's arrays."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dsstools.errors import InputError, listing
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.names import by_name, device_places, tap_places
from dsstools.model.algebra import Complexes, Flags
from dsstools.model.inverters import Inverters
from dsstools.model.network import Network

Amounts: TypeAlias = Mapping[str, float] | pd.Series | None

_LOADS, _DERS = ("load", "indmach012"), ("generator", "pvsystem", "storage")


def changed_power(feeder: Feeder, load_scale: float, **amounts: Amounts) -> Complexes:
    """The power asked of each device, after `load_kw`, `load_kvar`, `der_kw` and `der_kvar`."""
    network, names = feeder.network, feeder.network.devices.names
    power = feeder.point.power.copy()
    if load_scale != 1:
        power[[name.startswith("load.") for name in names]] *= load_scale
    for option, given in amounts.items():
        if given is None:
            continue
        kinds, sign = (_LOADS, -1) if option.startswith("load") else (_DERS, 1)
        place = device_places(names, kinds)
        index, values = by_name(option, given, place, " or ".join(kinds))
        if option.endswith("kw"):
            power.real[index] = sign * 1000 * values
        elif (refused := index[_sets_own_vars(network)[index]]).size:
            raise InputError(
                f"{option}: the vars of {listing(names[refused])} follow from a control or from "
                "a machine's slip, and cannot be set"
            )
        else:
            power.imag[index] = sign * 1000 * values
    return power


def changed_taps(network: Network, positions: Amounts) -> Network:
    """The network with the named taps at positions in steps from the middle of their range."""
    if positions is None:
        return network
    taps = network.taps
    index, steps = by_name("taps", positions, tap_places(network), "transformer")
    reach = (taps.highest - taps.lowest) / (2 * taps.step)
    if (beyond := index[np.abs(steps) > reach[index] + 1e-9]).size:
        ranges = (f"{taps.labels[k]} has ±{reach[k]:g}" for k in beyond)
        raise InputError(f"taps: a position is out of range. In steps, {listing(ranges)}")
    ratio = taps.ratio.copy()
    ratio[index] = (taps.lowest + taps.highest)[index] / 2 + steps * taps.step[index]
    return network.with_taps(ratio)


def given_voltages(feeder: Feeder, table: Any) -> Complexes:
    """The phasors in a table like `Feeder.nodes`. Rows of de-energised nodes are passed over."""
    nodes = feeder.network.nodes
    if not isinstance(table, pd.DataFrame) or not {"vm_pu", "va_deg"} <= set(table.columns):
        raise InputError("voltages must be a DataFrame with vm_pu and va_deg, indexed by node")
    table = table.set_index("node") if "node" in table.columns else table
    table = table[[str(label).strip().lower() not in feeder.dead_nodes for label in table.index]]
    (index, size), (_, angle) = (
        by_name(f"voltages, {column}", table[column], nodes.place, "node")
        for column in ("vm_pu", "va_deg")
    )
    if len(index) < len(nodes.labels):
        raise InputError(f"voltages: there is none for {listing(np.delete(nodes.labels, index))}")
    if (odd := index[(size < 0) | (size > 10)]).size:
        raise InputError(f"voltages: vm_pu is no magnitude in pu at {listing(nodes.labels[odd])}")
    voltage = np.empty(len(index), complex)
    voltage[index] = size * nodes.base_v[index] * np.exp(1j * np.radians(angle))
    return voltage


def _sets_own_vars(network: Network) -> Flags:
    own = np.zeros(len(network.devices.names), bool)
    own[network.pv_buses.device] = True
    for units in network.responses:
        if isinstance(units, Inverters):
            own[units.device] |= units.volt_var.given | (units.vars_per_watt != 0)
        else:
            own[units.device] = True
    return own
