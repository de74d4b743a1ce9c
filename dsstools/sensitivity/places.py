"""Where an injection may be added by name: at a node, a bus, two nodes of a bus, or a device."""

from collections.abc import Iterable, Mapping

import numpy as np

from dsstools.errors import InputError
from dsstools.feeder.feeder import Feeder
from dsstools.model.additions import with_injections
from dsstools.model.algebra import Flags
from dsstools.model.network import Network, OperatingPoint
from dsstools.sensitivity.inputs import INPUTS
from dsstools.sensitivity.selection import select
from dsstools.sensitivity.sites import Sites

PLACES = ("", "bus", "pair", "set")
"""What ends an input's name at a node, a bus, two nodes and a device: p, pbus, ppair and pset."""


def injection_names(feeder: Feeder) -> set[str]:
    """The usual labels of all such places."""
    return {label for sites in _every(feeder).values() for label in sites.labels}


def locate(
    names: Iterable[str], kinds: Mapping[str, tuple[Sites, Flags | None]]
) -> list[tuple[str, int]]:
    """The first kind that has each label, and where. A kind is its sites, and those at 0 V."""
    known: dict[str, tuple[str, int]] = {}
    for kind, (sites, _) in reversed(list(kinds.items())):
        known |= {label: (kind, k) for k, label in enumerate(sites.labels)}
    found = []
    for name in names:
        if name not in known:
            raise InputError(
                f"{name!r} is not the label of one place: a change takes no glob or group"
            )
        kind, k = known[name]
        if (at_zero := kinds[kind][1]) is not None and at_zero[k]:
            raise InputError(f"{name} is at 0 V, so no power can be injected there")
        found.append((kind, k))
    return found


def with_places(
    feeder: Feeder, names: Iterable[str]
) -> tuple[Network, OperatingPoint, dict[str, int]]:
    """The network and the point with a device at each named place, and each name's device."""
    network, point = feeder.network, feeder.point
    place: dict[str, int] = {}
    if not (given := list(names)):
        return network, point, place
    chosen = {wrt: own for wrt, own in select(feeder, _every(feeder), given).items() if len(own)}
    kinds = {
        k: (own, INPUTS[k].derive(feeder.equations, own).undefined) for k, own in chosen.items()
    }
    found = locate(dict.fromkeys(str(name).strip().lower() for name in given), kinds)
    for kind, sites in chosen.items():
        own = sites.take(np.array([k for each, k in found if each == kind], int))
        index = own.index
        if sites.axis != "device" and len(own):
            network, point, index = with_injections(network, point, own.nodes)
        place |= dict(zip(own.labels, index.tolist(), strict=True))
    return network, point, place


def _every(feeder: Feeder) -> dict[str, Sites]:
    return {f"p{end}": INPUTS[f"p{end}"].sites(feeder.network, feeder.point) for end in PLACES}
