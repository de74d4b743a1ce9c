"""Where a feeder's limits apply, and the sensitivities there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dsstools.errors import InputError, NoSolutionError, listing
from dsstools.feeder.feeder import Feeder
from dsstools.model.algebra import Indices, Names, Reals
from dsstools.sensitivity import sites
from dsstools.sensitivity.linearisation import Linearisation, Output
from dsstools.sensitivity.linearise import linearise
from dsstools.sensitivity.selection import Selection, select

_INPUTS = ("pset", "qset", "tap")


@dataclass(frozen=True, eq=False)
class Watched:
    """The voltages and currents that have limits, by label."""

    nodes: Names  # phases, to ground
    pairs: Names  # line to line, in floating sections
    conductors: Names
    rating_a: Reals

    @classmethod
    def of(cls, feeder: Feeder, observe: Selection, *, ratings: bool) -> "Watched":
        """Every live phase or those that `observe` names, and with `ratings` every rated line."""
        network, point = feeder.network, feeder.point
        every = {"vm": sites.nodes(network, point), "vll": sites.phase_pairs(network, point)}
        nodes, pairs = select(feeder, every, observe).values()
        grounded = ~network.neutral(point) & ~network.floating
        nodes = nodes.take(grounded[nodes.index])
        pairs = pairs.take(network.floating[pairs.nodes[:, 0]])
        if not len(nodes) + len(pairs):
            raise InputError("only neutrals are observed, and voltage limits do not apply to them")
        wires, each = sites.conductors(network, point), network.elements.conductors
        rated = np.isfinite(each.rating_a) & (each.rating_a > 0) & each.is_phase
        rated &= network.elements.kinds[each.element] == "line"
        wires = wires.take(rated[wires.index] & ratings)
        return cls(nodes.labels, pairs.labels, wires.labels, each.rating_a[wires.index])

    @property
    def voltages(self) -> Names:
        """The labels of the voltages."""
        return np.r_[self.nodes, self.pairs]

    def read(self, feeder: Feeder) -> Reals:
        """The voltages in pu, then the currents over their ratings."""
        return self._value(self._linearise(feeder))

    def linearise(self, feeder: Feeder, ders: Names, taps: Indices) -> tuple[Reals, Reals, Reals]:
        """What `read` gives, its slopes by these DERs and taps, and the currents' sideways."""
        network = feeder.network
        every_tap = replace(network.taps, regulated=np.ones_like(network.taps.regulated))
        linear = self._linearise(replace(feeder, network=replace(network, taps=every_tap)))
        if "im" in linear.outputs:
            turned = _turned(linear.outputs["im"], feeder)
            linear = replace(linear, outputs={**linear.outputs, "turn": turned})
        units = _places(linear.inputs["pset"].sites, ders)
        matrices = linear.columns({"pset": units, "qset": units, "tap": taps})
        slope = np.block([[matrices[f"d{of}_d{wrt}"] for wrt in _INPUTS] for of in linear.outputs])
        value, count = self._value(linear), len(self.voltages)
        slope[count:] /= np.tile(self.rating_a, 2)[:, None]
        np.nan_to_num(slope, copy=False)  # A line with no current is far from its rating.
        return value, slope[: len(value)], slope[len(value) :]

    def _linearise(self, feeder: Feeder) -> Linearisation:
        every = {"vm": self.nodes, "vll": self.pairs, "im": self.conductors}
        labels = {of: own for of, own in every.items() if len(own)}
        linear = linearise(feeder, of=list(labels), wrt=_INPUTS, controls="frozen")
        outputs = {of: _rows(o, labels[of]) for of, o in linear.outputs.items()}
        return replace(linear, outputs=outputs)

    def _value(self, linear: Linearisation) -> Reals:
        value = np.concatenate([o.value for of, o in linear.outputs.items() if of != "turn"])
        return value / np.r_[np.ones(len(self.voltages)), self.rating_a]


def _rows(output: Output, labels: Names) -> Output:
    kept: Any = _places(output.sites, labels)
    return output.rows(kept)


def _turned(current: Output, feeder: Feeder) -> Output:
    """The change in each current at right angles to it."""
    real_currents = feeder.network.elements.real_currents
    quarter = sparse.kron(sparse.eye_array(real_currents.shape[0] // 2), [[0, 1], [-1, 0]])
    by_current = (current.by_current @ quarter).tocsr()
    return replace(current, c=(by_current @ real_currents).tocsr(), by_current=by_current)


def _places(among: sites.Sites, labels: Names) -> Indices:
    places = among.pandas.get_indexer(pd.Index(labels, dtype=str))
    if (places < 0).any():
        raise NoSolutionError(
            f"{listing(labels[places < 0])} lost supply under the new set points: "
            "a fuse, relay or switch has opened"
        )
    return places
