"""Where an injection may be added by name: at a node, a bus, two nodes of a bus, or a device."""

from collections.abc import Iterable

import numpy as np

from dsstools.errors import InputError
from dsstools.feeder.feeder import Feeder
from dsstools.model.additions import with_injections
from dsstools.model.algebra import GROUND
from dsstools.model.network import Network, OperatingPoint
from dsstools.sensitivity import sites as where
from dsstools.sensitivity.outputs import ZERO_PU
from dsstools.sensitivity.selection import select

_KINDS = (where.nodes, where.buses, where.node_pairs, where.devices)


def injection_names(feeder: Feeder) -> set[str]:
    """The usual labels of all such places."""
    return {label for kind in _KINDS for label in kind(feeder.network, feeder.point).labels}


def with_places(
    feeder: Feeder, names: Iterable[str]
) -> tuple[Network, OperatingPoint, dict[str, int]]:
    """The network and the point with a device at each named place, and each name's device."""
    network, point = feeder.network, feeder.point
    place: dict[str, int] = {}
    given = list(names)
    if not given:
        return network, point, place
    wanted = dict.fromkeys(str(name).strip().lower() for name in given)
    chosen = select(feeder, {kind.__name__: kind(network, point) for kind in _KINDS}, given)
    voltage = np.append(point.voltage, 0)
    for sites in chosen.values():
        own = sites.take(np.array([k in wanted and k not in place for k in sites.labels], bool))
        index = own.index
        if sites.axis != "device" and len(own):
            first, second = np.pad(own.nodes, ((0, 0), (0, 1)), constant_values=GROUND).T[:2]
            is_zero = (
                np.abs(voltage[first] - voltage[second]) < ZERO_PU * network.nodes.base_v[first]
            )
            for label in own.labels[is_zero]:
                raise InputError(f"{label} is at 0 V, so no power can be injected there")
            network, point, index = with_injections(network, point, own.nodes)
        place |= dict(zip(own.labels, index.tolist(), strict=True))
    for name in wanted.keys() - place.keys():
        raise InputError(f"{name!r} is not the label of one place: a change takes no glob or group")
    return network, point, place
