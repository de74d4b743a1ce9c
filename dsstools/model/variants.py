"""A network whose capacitors, sources or regulators are in another state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from dsstools.model.algebra import Complexes, Flags, Indices, positions
from dsstools.model.network import Network

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")
_MOST_KEPT = 16


@dataclass(frozen=True)
class Variant:
    """What a network's state holds besides its taps. It is small, and equal ones compare equal."""

    capacitors: bytes  # their Yprims, each column by column
    emf: bytes  # of the voltage sources' conductors
    is_turned: bytes  # the regulators that are on their reverse settings

    @classmethod
    def of(cls, network: Network) -> "Variant":
        """The state that a network is in."""
        elements, (rows, columns) = network.elements, capacitor_entries(network)
        primitives = elements.primitive[rows, columns] if rows.size else np.zeros(0, complex)
        emf = elements.emf[conductors_of(network, "vsource")]
        return cls(primitives.tobytes(), emf.tobytes(), network.regulators.is_turned.tobytes())

    def applied(self, network: Network) -> Network:
        """The network in this state."""
        old, elements = Variant.of(network), network.elements
        if self.capacitors != old.capacitors:
            new, before = (np.frombuffer(each.capacitors, complex) for each in (self, old))
            entries, shape = capacitor_entries(network), elements.primitive.shape
            removed, added = (sparse.csr_array((y, entries), shape=shape) for y in (before, new))
            primitive = elements.primitive - removed + added
            admittance = sparse.csr_array(elements.incidence.T @ (primitive @ elements.incidence))
            elements = replace(elements, primitive=primitive, admittance=admittance)
        if self.emf != old.emf:
            emf: Complexes = elements.emf.copy()
            emf[conductors_of(network, "vsource")] = np.frombuffer(self.emf, complex)
            elements = replace(elements, emf=emf)
        is_turned: Flags = np.frombuffer(self.is_turned, bool)
        regulators = replace(network.regulators, is_turned=is_turned)
        varied = replace(network, elements=elements, regulators=regulators)
        if self.capacitors == old.capacitors:  # A capacitor may be all that grounds a section.
            vars(varied)["floating"] = network.floating
        return varied


class Variants:
    """A network in each of the states in which it was last seen, so that each is built once."""

    def __init__(self, network: Network) -> None:
        self.first, self._network = Variant.of(network), network
        self._known: dict[Variant, Network] = {}

    def __getitem__(self, variant: Variant) -> Network:
        if variant == self.first:
            return self._network
        return latest(self._known, variant, lambda: variant.applied(self._network))


def latest(known: dict[_Key, _Value], key: _Key, make: Callable[[], _Value]) -> _Value:
    """What is known under a key, or else is made now. Only the latest few are kept."""
    found = known.pop(key, None)  # Each step is safe from other threads.
    value = known[key] = make() if found is None else found
    for old in list(known)[:-_MOST_KEPT]:
        known.pop(old, None)
    return value


def conductors_of(network: Network, kind: str) -> Indices:
    """The conductors of all linear elements of a class."""
    return np.flatnonzero((network.elements.kinds == kind)[network.elements.conductors.element])


def capacitor_entries(network: Network) -> tuple[Indices, Indices]:
    """The row and the column of each entry of `Variant.capacitors`, among the conductors."""
    own = conductors_of(network, "capacitor")
    _, first, size = np.unique(
        network.elements.conductors.element[own], return_index=True, return_counts=True
    )
    column, row = np.divmod(positions(size**2), np.repeat(size, size**2))
    start = np.repeat(own[first], size**2)
    return start + row, start + column
