"""What looks wrong in a circuit that solves."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from dsstools.errors import WarningText, about, listing
from dsstools.extract.snapshot import Snapshot, Table
from dsstools.model.algebra import Flags, Names
from dsstools.model.corners import on_corners
from dsstools.model.doubts import collapsed, in_any_branch, near_second_solution
from dsstools.model.floating import wired_to_missing_ground
from dsstools.model.inverters import Inverters
from dsstools.model.network import Network, OperatingPoint

_ROOT_3 = np.sqrt(3)
_DOUBTS = (
    (
        collapsed,
        "collapsed",
        "the voltage has collapsed to under half of nominal, where OpenDSS makes loads into "
        "impedances, so this is no real operating point: check the load, and look for a fault",
    ),
    (
        near_second_solution,
        "second-solution",
        "a device is so near a discontinuity at vminpu or vmaxpu that the power flow may "
        "have a second solution, and OpenDSS may find either: widen that band to remove it",
    ),
)
DOUBTS = tuple(code for _, code, _ in _DOUBTS)
"""The codes of the warnings that a converged power flow is not to be trusted."""


def circuit_warnings(network: Network, snapshot: Snapshot) -> list[WarningText]:
    """Warnings of modelling mistakes that do not depend on the operating point."""
    lines, controls = snapshot.tables["line"], snapshot.tables["invcontrol"]
    frequency = snapshot.conditions["frequency_hz"]
    other = lines["BaseFreq"] != frequency
    given = listing(f"{hertz:g}" for hertz in np.unique(lines["BaseFreq"][other]))
    return floating_warnings(network) + _as_warnings(
        (
            network.devices.names[
                wired_to_missing_ground(network.elements, network.taps, network.devices.branches)
            ],
            "wye-on-ungrounded",
            "wired to ground (wye) behind an ungrounded winding, so these devices alone set the "
            "voltages to ground there: use conn=delta, or ground the winding",
        ),
        (
            controls.names[(controls["Mode"] != "") & (controls["CombiMode"] != "")],
            "idle-control",
            "it has both a Mode and a CombiMode, so OpenDSS obeys neither: give only one",
        ),
        (
            np.concatenate(
                [_negative_conductance(snapshot.tables[kind]) for kind in ("line", "reactor")]
            ),
            "negative-impedance",
            "a negative impedance, which makes power: check the signs of the length and resistance",
        ),
        (
            lines.names[other],
            "line-frequency",
            f"line data for {given} Hz is solved at {frequency:g} Hz: if that is not meant, "
            "give --frequency",
        ),
    )


def floating_warnings(network: Network) -> list[WarningText]:
    """Name the nodes that have no path to ground."""
    words = (
        "floating, with no path to ground: a node-to-ground injection has no practical "
        "meaning there, so use the inputs pbus or ppair and the output vll"
    )
    return about(network.nodes.labels[network.floating], "floating", words)


def point_warnings(network: Network, point: OperatingPoint) -> list[WarningText]:
    """Warnings of what looks wrong at this operating point."""
    checks = _point_checks(network, point)
    return _as_warnings(*((names[found], code, words) for names, found, code, words in checks))


def kinds_of_warning(network: Network, point: OperatingPoint) -> Flags:
    """Which of the `point_warnings` there are, in each scenario."""
    return np.stack([found.any(axis=-1) for _, found, _, _ in _point_checks(network, point)], -1)


def doubts(network: Network, point: OperatingPoint) -> Flags:
    """Scenarios × `DOUBTS`: which apply. All are False in a scenario with no solution."""
    v = network.devices.branches.per_unit(point.voltage)
    return np.stack([find(network, point, v).any(axis=-1) for find, _, _ in _DOUBTS], -1)


def doubt_warnings(found: Flags, name: Callable[[int], str]) -> list[WarningText]:
    """A warning for each column of `doubts`. `name` gives a scenario's name from its position."""
    rows = (np.array([name(k) for k in np.flatnonzero(each).tolist()]) for each in found.T)
    return _as_warnings(*((names, *doubt[1:]) for names, doubt in zip(rows, _DOUBTS, strict=True)))


def _negative_conductance(elements: Table) -> Names:
    """The elements with a conductor whose own conductance is below zero."""
    size = elements.size
    owner = np.repeat(np.arange(len(elements)), size)
    conductor = np.arange(len(owner)) - elements.start[owner]
    own = elements.primitive[(np.cumsum(size**2) - size**2)[owner] + conductor * (size[owner] + 1)]
    return elements.names[np.unique(owner[own.real < -1e-6 * np.abs(own)])]


def _as_warnings(*found: tuple[Names, str, str]) -> list[WarningText]:
    return [text for kind in found for text in about(*kind)]


def _point_checks(
    network: Network, point: OperatingPoint
) -> Iterator[tuple[Names, Flags, str, str]]:
    """For each check: the names that it covers, which fail in each scenario, its code and text."""
    nodes, devices, branches = network.nodes, network.devices, network.devices.branches
    v, (low, high) = branches.per_unit(point.voltage), devices.band[branches.device].T
    for find, code, words in _DOUBTS:
        yield devices.names, find(network, point, v), code, words
    first_node = np.flatnonzero(np.diff(nodes.bus, prepend=-1))
    is_neutral = network.neutral(point) & (nodes.number > 3)
    grounded_vm = np.abs(point.voltage) * ~(network.floating | is_neutral) / nodes.base_v
    highest = np.zeros((*grounded_vm.shape[:-1], len(network.buses.names)))
    highest[..., nodes.bus[first_node]] = np.maximum.reduceat(grounded_vm, first_node, axis=-1)
    off = _off_by_root_3(highest)
    yield (
        network.buses.names,
        off,
        "base-root-3",
        "the voltage base looks off by √3: bases are line to line",
    )
    odd = ~off & (highest > 0) & ((highest < 0.7) | (highest > 1.3))
    yield network.buses.names, odd, "far-from-base", "the voltage is more than 30 % from its base"
    in_any = partial(in_any_branch, branches, point)
    misrated = in_any(_off_by_root_3(v))
    yield (
        devices.names,
        misrated,
        "rating-root-3",
        "the rated kV looks off by √3, or is given before phases",
    )
    # Its highest branch counts: another may be on an open phase, or see the negative sequence.
    unfit = in_any(v > 2.1) | (in_any(v > 0) & ~in_any(v >= 0.45))
    if unfit.any():  # On a bus that looks wrong itself, the rating may well be right.
        unfit &= (~off & ~odd)[..., nodes.bus[devices.nodes.max(axis=1, initial=0)]]
    yield (
        devices.names,
        unfit,
        "rating-far",
        "the rated kV is far from the voltage that it gets, so its power is far from its kW",
    )
    yield (
        devices.names,
        in_any((v > 0.01) & ((v <= low) | (v > high))) & ~misrated,
        "outside-band",
        "outside the band from vminpu to vmaxpu, where OpenDSS changes the model, as we do",
    )
    yield (
        devices.names,
        _without_vars(network, point),
        "no-spare-vars",
        "no vars for volt-var, since the watts fill the kVA rating and the curve scales "
        "what is left (RefReactivePower=VARAVAL)",
    )
    yield (
        devices.names,
        on_corners(network, point),
        "corner",
        "on a corner of its curve, so the derivative is one-sided",
    )


def _off_by_root_3(per_unit: np.ndarray) -> np.ndarray:
    return (np.abs(per_unit / _ROOT_3 - 1) < 0.12) | (np.abs(per_unit * _ROOT_3 - 1) < 0.12)


def _without_vars(network: Network, point: OperatingPoint) -> Flags:
    full = np.zeros(point.power.shape, bool)
    for units in (r for r in network.responses if type(r) is Inverters):
        watts = units.power(units.monitors.read(point.voltage), point.power[..., units.device]).real
        full[..., units.device] = np.isnan(units.var_base[:, 0]) & (np.abs(watts) >= units.rating)
    return full
