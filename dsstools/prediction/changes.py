"""Named changes, as columns of a linearisation and as a changed circuit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dsstools.errors import InputError, listing
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.names import NameLookup, tap_places
from dsstools.model.algebra import GROUND, Complexes, Reals
from dsstools.model.network import Network, OperatingPoint
from dsstools.sensitivity.linearisation import Linearisation
from dsstools.sensitivity.places import with_places
from dsstools.sensitivity.request import linearise
from dsstools.validation.reference import Column

_PLACES = ("", "bus", "pair", "set")  # a node, a bus, two nodes or a device: p, pbus, ppair, pset
_INPUTS = [*(power + place for power in "pq" for place in _PLACES), "tap"]


@dataclass(frozen=True, eq=False)
class Changes:
    """Amounts in kW, kvar and steps, for some columns of a linearisation."""

    linear: Linearisation
    amounts: dict[Column, float]

    @classmethod
    def named(
        cls, feeder: Feeder, asked: Mapping[str, Mapping[str, float]], **options: Any
    ) -> "Changes":
        """From the changes in `p`, `q` and `tap`, with the options of `linearise`."""
        places = [*asked.get("p", ()), *asked.get("q", ())] or None
        taps = list(asked.get("tap", ()))
        linear = linearise(feeder, wrt=_INPUTS, inject=places, taps=taps, **options)
        lookup, tap_place = NameLookup(feeder.network), tap_places(feeder.network)

        def column(option: str, name: str) -> Column:
            for wrt in [option] if option == "tap" else [option + place for place in _PLACES]:
                cause = linear.inputs[wrt]
                if option == "tap":
                    found = np.flatnonzero(cause.sites.index == tap_place.get(name, GROUND))
                else:
                    found = lookup.labelled(cause.sites.labels, name)
                    found = found[cause.sites.labels[found] == name]
                if cause.undefined[found].any():
                    raise InputError(f"{name} is at 0 V, so no power can be injected there")
                if found.size:
                    return wrt, int(found[0])
            raise InputError(
                f"{name!r} is not the label of one place: a change takes no glob or group"
            )

        changes = cls(linear, {})
        for option, given in asked.items():
            for name, amount in given.items():  # A tap has several names.
                place = column(option, name)
                changes.amounts[place] = changes.amounts.get(place, 0) + amount
        own = feeder.network.taps
        if (gone := own.labels[own.ratio + changes.steps * own.step <= 0]).size:
            raise InputError(f"that many steps would leave {listing(gone)} with no turns")
        return changes

    @cached_property
    def steps(self) -> Reals:
        """How far each of the network's taps is moved."""
        cause = self.linear.inputs["tap"]
        steps = np.zeros(len(self.linear.feeder.network.taps.ratio))
        steps[cause.sites.index] = self._of("tap")
        return steps

    @cached_property
    def move(self) -> Reals:
        """The change in the unknowns, to first order."""
        pushes = [cause.b @ self._of(wrt) for wrt, cause in self.linear.inputs.items()]
        return self.linear.factors.solve(np.sum(pushes, axis=0))

    def circuit(self) -> tuple[Network, OperatingPoint, Complexes]:
        """The network and its point with a device at each place, and the changed powers."""
        equations, inputs, added = self.linear.equations, self.linear.inputs, []
        for (wrt, k), amount in self.amounts.items():
            if wrt != "tap":
                va = amount * inputs[wrt].size[k] * (1 if wrt.startswith("p") else 1j)
                added.append((inputs[wrt].sites.labels[k], va))
        feeder = replace(self.linear.feeder, network=equations.network, point=equations.point)
        network, point, device = with_places(feeder, [name for name, _ in added])
        power = point.power.copy()
        for name, va in added:
            power[device[name]] += va
        return network, point, power

    def _of(self, wrt: str) -> Reals:
        places = range(len(self.linear.inputs[wrt].sites))
        return np.array([self.amounts.get((wrt, k), 0.0) for k in places])
