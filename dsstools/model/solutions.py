"""The equations of one network in many scenarios, which differ in powers and taps."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsstools.model.algebra import (
    GROUND,
    Complexes,
    Flags,
    Indices,
    Reals,
    blocks,
    picked,
    selector,
    times,
)
from dsstools.model.elements import Taps, Windings
from dsstools.model.equations import Equations
from dsstools.model.network import OperatingPoint
from dsstools.model.stack import Stack


@dataclass(frozen=True, eq=False, kw_only=True)
class Solutions(Equations):
    """The point's arrays have a row for each scenario, and derivatives are `Stack`s.

    It stands in for `Equations` in the outputs and inputs. For J itself, take `equations(k)`.
    """

    taps: Indices  # those that may differ from the network's
    ratio: Reals  # scenarios × those taps
    is_turned: Flags  # scenarios × regulators: each is on its reverse settings

    def __len__(self) -> int:
        return len(self.ratio)

    @property
    def voltage(self) -> Complexes:
        """Scenarios × nodes, in V. It is NaN where there is no solution."""
        return self.point.voltage

    @property
    def converged(self) -> Flags:
        """The scenarios that have a solution."""
        return np.isfinite(self.voltage[:, 0])

    @cached_property
    def is_tapped(self) -> Flags:
        """The scenarios whose taps are not the network's."""
        return (self.ratio != self.network.taps.ratio[self.taps]).any(axis=1)

    @cached_property
    def tap_ratio(self) -> Reals:  # type: ignore[override]
        """Scenarios × every tap."""
        ratio = np.tile(self.network.taps.ratio, (len(self), 1))
        ratio[:, self.taps] = self.ratio
        return ratio

    @property
    def own_taps(self) -> Taps:
        """The ratios and ranges of `taps` alone, in their own numbering."""
        every = self.network.taps
        ranges = {name: getattr(every, name)[self.taps] for name in ("lowest", "highest", "step")}
        return replace(every, ratio=self.ratio, **ranges)

    def tap_places(self, taps: Indices) -> Indices:
        """Where some of the network's taps are in `taps`."""
        return np.nonzero(taps[:, None] == self.taps)[1]

    @cached_property
    def conductor_currents(self) -> Complexes:
        """Scenarios × conductors."""
        return self.currents(np.arange(len(self.network.elements.emf)))

    def positions(self, taps: Indices) -> Reals:
        """Scenarios × some taps: the steps above the middle of the range, or NaN if unsolved."""
        every = self.own_taps.position
        positions = np.tile(self.network.taps.position[taps], (len(self), 1))
        own, theirs = np.nonzero(taps[:, None] == self.taps)
        positions[:, own] = every[:, theirs]
        positions[~self.converged] = np.nan
        return positions

    def currents(self, conductors: Indices) -> Complexes:
        """The current into some conductors: scenarios × those."""
        elements = self.network.elements
        primitive = elements.primitive[conductors]
        current = times(primitive @ elements.incidence, self.voltage)
        current += elements.fixed_current[conductors] - primitive @ elements.emf
        if self.is_tapped.any():
            windings, gained = self._gained
            moved = gained * picked(self.voltage, elements.conductors.node[windings.column])
            current += times(selector(windings.row, len(elements.emf)).T.tocsr()[conductors], moved)
        return current

    @cached_property
    def currents_change(self) -> Stack:
        """What the moved taps add to ∂I/∂V."""
        count = len(self.network.elements.emf)
        return self._change(np.arange(count), count)

    @cached_property
    def admittance_change(self) -> Stack:
        """What they add to the real form of Y."""
        return self._change(self.network.elements.conductors.node, self.network.size)

    def take(self, kept: Indices | Flags | slice) -> "Solutions":
        """A copy of some of the scenarios."""
        if isinstance(kept, slice):  # This is several times as quick.
            *point, ratio, is_turned = (each[kept].copy("F") for each in self._arrays)
        else:
            kept = np.arange(len(self))[kept]
            *point, ratio, is_turned = (each.T.take(kept, axis=1).T for each in self._arrays)
        return replace(self, point=OperatingPoint(*point), ratio=ratio, is_turned=is_turned)

    def put(self, rows: Indices | slice, other: "Solutions") -> None:
        """Overwrite some of the scenarios. What was worked out from them before is then stale."""
        for own, theirs in zip(self._arrays, other._arrays, strict=True):
            own[rows] = theirs

    def equations(self, k: int) -> Equations:
        """One scenario alone."""
        network = self.network
        if (self.is_turned[k] != network.regulators.is_turned).any():
            regulators = replace(network.regulators, is_turned=self.is_turned[k])
            network = replace(network, regulators=regulators)
        if self.is_tapped[k]:
            network = network.with_taps(self.tap_ratio[k])
        return Equations(network, self.point.take(k))

    def _change(self, row_of: Indices, height: int) -> Stack:
        """The real form of what the windings gain, by a row for each conductor and by nodes."""
        network, (windings, gained) = self.network, self._gained
        row, column = row_of[windings.row], network.elements.conductors.node[windings.column]
        live = (row != GROUND) & (column != GROUND)
        rows, columns = 2 * row[live, None] + (0, 0, 1, 1), 2 * column[live, None] + (0, 1, 0, 1)
        data = blocks(gained[:, live], 0).reshape(rows.size, len(self))
        return Stack.summed(rows.ravel(), columns.ravel(), data, (2 * height, 2 * network.size))

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        point = self.point
        return point.voltage, point.power, point.regulating, self.ratio, self.is_turned

    @cached_property
    def _gained(self) -> tuple[Windings, Complexes]:
        taps = self.network.taps
        windings = Windings.of(self.network.elements, taps, self.taps)
        return windings, windings.change(taps.ratio[self.taps] / self.ratio)
