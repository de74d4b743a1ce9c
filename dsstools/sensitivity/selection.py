"""Turn the names that a user gives into sites."""

import difflib
import fnmatch
import re
from collections.abc import Iterable, Mapping

import numpy as np

from dsstools.errors import InputError, listing
from dsstools.feeder.feeder import Feeder
from dsstools.model.algebra import GROUND, Indices, Names
from dsstools.model.network import Network
from dsstools.sensitivity.quantity import listed
from dsstools.sensitivity.sites import Sites, pairs

Selection = str | Iterable[str] | None

_NONE = np.zeros(0, int)
_GROUPS = ("loads", "ders")


def select(feeder: Feeder, every: Mapping[str, Sites], selection: Selection) -> dict[str, Sites]:
    """The sites of each quantity that the selection names, in the order that it names them.

    A name picks the sites that it labels or owns. Failing that, it picks those that touch its
    nodes: it may be a node, a bus, a device, a glob of those, or the group `loads` or `ders`.
    """
    if selection is None:
        return dict(every)
    names = listed(selection)
    if not names:
        raise InputError("the selection is empty: name nodes or buses, or leave it out for all")
    network = feeder.network
    finder = _Finder(network)
    chosen, used = {}, set()
    for sites in dict.fromkeys(every.values()):
        extended = _with_named_pairs(network, sites, names)
        found = [finder.sites(extended, name) for name in names]
        used |= {name for name, places in zip(names, found, strict=True) if places.size}
        chosen[sites] = sites if sites.fixed else extended.take(_unique(np.concatenate(found)))
    if unused := [name for name in names if name not in used]:
        raise InputError(_why_unused(feeder, finder, every.values(), unused))
    return {name: chosen[sites] for name, sites in every.items()}


def select_taps(network: Network, every: Sites, selection: Selection) -> Sites:
    """The named taps, or those that regulators move. `name:2` is a winding's own tap."""
    taps = network.taps
    if selection is None:
        return every.take(taps.regulated)
    transformers = [label.rpartition(":")[0] or label for label in taps.labels]
    place = {f"{t}:{w}": k for k, (t, w) in enumerate(zip(transformers, taps.winding, strict=True))}
    usual = {label: k for k, label in enumerate(taps.labels) if label not in place}
    found: list[int] = []
    for given in listed(selection):
        name = re.sub(r"^(transformer|autotrans)\.", "", given)
        matches = [name] if name in usual or name in place else fnmatch.filter(usual, name)
        if name == "regulators" and not matches:
            matches = list(taps.labels[taps.regulated])
        elif not matches:
            raise InputError(f"there is no transformer {given!r}{_suggestion(name, usual)}")
        found += [usual.get(match, place.get(match, GROUND)) for match in matches]
    return every.take(_unique(np.array(found, dtype=int)))


class _Finder:
    """Looks names up, indexing each list of labels at most once."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._places = {id(network.nodes.labels): (network.nodes.labels, network.nodes.place)}

    def sites(self, sites: Sites, name: str) -> Indices:
        for labels in (sites.labels, sites.owners):
            if labels is not None and (found := self._labelled(labels, name)).size:
                return found
        if sites.axis == "device" and name in _GROUPS:
            return self.devices(name)
        nodes = self.nodes(name)
        if sites.labels is self._network.nodes.labels or not nodes.size:
            return nodes
        return np.flatnonzero(np.isin(sites.nodes, nodes).any(axis=1))

    def nodes(self, name: str) -> Indices:
        network, devices = self._network, self._network.devices
        if (found := self._labelled(network.nodes.labels, name)).size:
            return found
        if (found := self._labelled(network.buses.names, name)).size:
            return np.flatnonzero(np.isin(network.nodes.bus, found))
        touched = devices.nodes[self.devices(name)].ravel()
        return np.unique(touched[touched != GROUND])

    def devices(self, name: str) -> Indices:
        devices = self._network.devices
        if name in _GROUPS:
            return np.flatnonzero(devices.is_der == (name == "ders"))
        return self._labelled(devices.names, name)

    def _labelled(self, labels: Names, name: str) -> Indices:
        if id(labels) not in self._places:
            self._places[id(labels)] = (labels, {label: k for k, label in enumerate(labels)})
        places = self._places[id(labels)][1]
        if name in places:
            distinct = len(places) == len(labels)
            return np.array([places[name]]) if distinct else np.flatnonzero(labels == name)
        if not re.search(r"[*?\[]", name):
            return _NONE
        matches = re.compile(fnmatch.translate(name)).match
        return np.flatnonzero([bool(matches(label)) for label in labels])


def _with_named_pairs(network: Network, sites: Sites, names: list[str]) -> Sites:
    """Any two nodes of a bus make a pair, whether or not it is among the usual ones."""
    if sites.axis != "pair":
        return sites
    place, ends = network.nodes.place, []
    for name in set(names) - set(sites.labels):
        bus, *numbers = name.split(".")
        both = [place.get(f"{bus}.{number}", GROUND) for number in numbers]
        if len(set(both)) == len(both) == 2 and GROUND not in both:
            ends.append(both)
    return pairs(network, np.vstack([sites.nodes, *ends])) if ends else sites


def _why_unused(feeder: Feeder, finder: _Finder, every: Iterable[Sites], names: list[str]) -> str:
    dead = {*feeder.dead_nodes, *(label.rpartition(".")[0] for label in feeder.dead_nodes)}
    known = {*feeder.network.nodes.labels, *feeder.network.buses.names}
    known.update(*(sites.labels for sites in every))
    known.update(*(sites.owners for sites in every if sites.owners is not None))
    lines = []
    for name in names[:5]:
        if name in _GROUPS:
            lines.append(f"the circuit has no {name} for what was asked")
        elif finder.nodes(name).size:
            lines.append(f"{name!r} has none of what was asked")
        elif name in dead:
            lines.append(f"{name!r} is de-energised, so it has no sensitivities")
        else:
            lines.append(f"unknown node, bus or element {name!r}{_suggestion(name, known)}")
    return "\n".join(lines + [f"and likewise {listing(names[5:])}"] * (len(names) > 5))


def _suggestion(name: str, known: Iterable[str]) -> str:
    near = difflib.get_close_matches(name, sorted(known), n=4)
    return f". Did you mean {', '.join(near)}?" if near else ""


def _unique(places: Indices) -> Indices:
    return places[np.sort(np.unique(places, return_index=True)[1])]
