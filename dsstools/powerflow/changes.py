"""Turn the changes that a user gives by name into the model's arrays."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dsstools.errors import InputError, listing
from dsstools.feeder.feeder import Feeder
from dsstools.model.algebra import GROUND, Complexes, Flags, Indices, Reals
from dsstools.model.inverters import Inverters
from dsstools.model.network import Network

Amounts: TypeAlias = Mapping[str, float] | pd.Series | None

_LOADS, _DERS = ("load", "indmach012"), ("generator", "pvsystem", "storage")
_AMBIGUOUS = -2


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
        place = _device_places(names, kinds)
        index, values = _by_name(option, given, place, " or ".join(kinds))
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
    place = {}
    for k, element in enumerate(network.elements.names[taps.element]):
        kind, _, name = element.partition(".")
        for label in (taps.labels[k], f"{name}:{taps.winding[k]}"):
            place[label] = place[f"{kind}.{label}"] = k
    index, steps = _by_name("taps", positions, place, "transformer")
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
        _by_name(f"voltages, {column}", table[column], nodes.place, "node")
        for column in ("vm_pu", "va_deg")
    )
    if len(index) < len(nodes.labels):
        raise InputError(f"voltages: there is none for {listing(np.delete(nodes.labels, index))}")
    if (odd := index[(size < 0) | (size > 10)]).size:
        raise InputError(f"voltages: vm_pu is no magnitude in pu at {listing(nodes.labels[odd])}")
    voltage = np.empty(len(index), complex)
    voltage[index] = size * nodes.base_v[index] * np.exp(1j * np.radians(angle))
    return voltage


def _by_name(option: str, given: Any, place: Mapping[str, int], what: str) -> tuple[Indices, Reals]:
    """The places of the names, and their numbers."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{option} must map names to numbers, and is a {type(given).__name__}")
    pairs = list(given.items())
    if fractions := [name for name, _ in pairs if isinstance(name, float)]:
        raise InputError(f'{option}: give names as text, such as "{fractions[0]}"')
    names = np.array([str(name).strip().lower() for name, _ in pairs], dtype=object)
    index = np.array([place.get(name, GROUND) for name in names], dtype=int)
    values = np.array([as_number(value) for _, value in pairs])
    if (unknown := names[index == GROUND]).size:
        near = difflib.get_close_matches(unknown[0], list(place), n=3)
        hint = f". Did you mean {', '.join(near)}?" if near else ""
        raise InputError(f"{option}: there is no energised {what} named {listing(unknown)}{hint}")
    if (shared := names[index == _AMBIGUOUS]).size:
        raise InputError(f"{option}: several devices are named {listing(shared)}: use class.name")
    if (twice := names[np.bincount(index)[index] > 1]).size:
        raise InputError(f"{option}: {listing(dict.fromkeys(twice))} is given more than once")
    if (wrong := names[~np.isfinite(values)]).size:
        raise InputError(f"{option}: there is no finite number for {listing(wrong)}")
    return index, values


def as_number(value: Any) -> float:
    """The value as a real number, or NaN."""
    try:
        return np.nan if isinstance(value, complex) else float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _device_places(names: Iterable[str], kinds: tuple[str, ...]) -> dict[str, int]:
    """Each device of those classes, by `class.name` and by its name alone."""
    short: dict[str, int] = {}
    whole: dict[str, int] = {}
    for k, name in enumerate(names):
        kind, _, own = name.partition(".")
        if kind in kinds:
            whole[name], short[own] = k, _AMBIGUOUS if own in short else k
    return short | whole


def _sets_own_vars(network: Network) -> Flags:
    own = np.zeros(len(network.devices.names), bool)
    own[network.pv_buses.device] = True
    for units in network.responses:
        if isinstance(units, Inverters):
            own[units.device] |= units.volt_var.given | (units.vars_per_watt != 0)
        else:
            own[units.device] = True
    return own
