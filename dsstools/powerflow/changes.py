"""Turn the changes that a user gives by name into the model's arrays."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dsstools.errors import InputError, listing
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.names import by_name, device_places, tap_places
from dsstools.model.algebra import Complexes, Flags, Indices, Reals
from dsstools.model.elements import Taps
from dsstools.model.inverters import Inverters
from dsstools.model.network import Network

Amounts: TypeAlias = Mapping[str, float] | pd.Series | None

_LOADS, _DERS = ("load", "indmach012"), ("generator", "pvsystem", "storage")


def changed_power(feeder: Feeder, load_scale: float, **amounts: Amounts) -> Complexes:
    """The power asked of each device, after `load_kw`, `load_kvar`, `der_kw` and `der_kvar`."""
    network, power = feeder.network, feeder.point.power.copy()
    if load_scale != 1:
        power[network.devices.loads] *= load_scale
    for option, given in amounts.items():
        if given is not None:
            index, values = by_name(option, given, *settable(network, option))
            set_powers(network, power, option, index, values)
    return power


def settable(network: Network, option: str) -> tuple[dict[str, int], str]:
    """The devices that an option such as `load_kw` may name, and what to call them."""
    kinds = _LOADS if option.startswith("load") else _DERS
    return device_places(network.devices.names, kinds), " or ".join(kinds)


def set_powers(
    network: Network, power: Complexes, option: str, index: Indices, values: Reals
) -> None:
    """Give some devices the kW or kvar of an option such as `load_kw`, in each scenario."""
    if option.endswith("kvar") and (refused := index[_sets_own_vars(network)[index]]).size:
        raise InputError(
            f"{option}: the vars of {listing(network.devices.names[refused])} follow from a "
            "control or from a machine's slip, and cannot be set"
        )
    part = power.real if option.endswith("kw") else power.imag
    part[..., index] = (-1000 if option.startswith("load") else 1000) * values


def changed_taps(network: Network, positions: Amounts) -> tuple[Network, Indices]:
    """The network with taps at positions in steps from the middle of their range, and which."""
    if positions is None:
        return network, np.zeros(0, int)
    index, steps = by_name("taps", positions, tap_places(network), "transformer")
    ratio = network.taps.ratio.copy()
    ratio[index] = tap_ratios(network.taps, index, steps)
    return network.with_taps(ratio), index


def tap_ratios(taps: Taps, index: Indices, steps: Reals) -> Reals:
    """The ratios of some taps at positions, in each scenario. Refuses one that is out of range."""
    reach = taps.reach
    if (beyond := index[np.atleast_2d(np.abs(steps) > reach[index] + 1e-9).any(axis=0)]).size:
        ranges = (f"{taps.labels[k]} has ±{reach[k]:g}" for k in beyond)
        raise InputError(f"taps: a position is out of range. In steps, {listing(ranges)}")
    return (taps.lowest + taps.highest)[index] / 2 + steps * taps.step[index]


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
            own[units.device] |= units.sets_vars
        else:
            own[units.device] = True
    return own
