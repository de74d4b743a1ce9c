"""Switched capacitors: their controls, and their changes of admittance as devices' powers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dsstools.model.additions import with_injections
from dsstools.model.algebra import GROUND, Complexes, Flags, Indices, Reals, picked
from dsstools.model.laws import SQUARE
from dsstools.model.network import Network, OperatingPoint
from dsstools.model.variants import Variant, capacitor_entries

BY_CURRENT, BY_VOLTAGE, BY_KVAR, BY_TIME = range(4)
"""What a control switches by, numbered as in OpenDSS."""

MEAN_PHASE, HIGHEST_PHASE, LOWEST_PHASE = -1, -2, -3


class Switching(NamedTuple):
    """The state of each control, scenarios × controls. A bank may be closed with no step in."""

    closed: Flags
    level: Indices  # the steps in service
    pending: Indices  # 1 to close or add a step, -1 to take one out
    due: Reals  # seconds until it acts, or infinity
    just_opened: Flags  # within this time step, so it must wait out its dead time

    @classmethod
    def at_rest(cls, closed: Flags, level: Indices) -> "Switching":
        """At the start of a time step."""
        return cls(closed, level, 0 * level, np.full(level.shape, np.inf), np.zeros_like(closed))

    def take(self, kept: Indices) -> "Switching":
        """Some of the scenarios."""
        return Switching(*(np.take(each, kept, axis=0) for each in self))  # type: ignore[arg-type]


class Phases(NamedTuple):
    """How each control makes one reading of several."""

    number: Indices
    rule: Indices
    ratio: Reals

    def read(self, size: Reals) -> Reals:
        """`size` is scenarios × controls × phases, and zero past each one's number."""
        given = np.arange(size.shape[-1]) < self.number[:, None]
        rules = [self.rule == MEAN_PHASE, self.rule == LOWEST_PHASE]
        values = [size.sum(axis=-1) / self.number, np.where(given, size, np.inf).min(axis=-1)]
        return np.select(rules, values, size.max(axis=-1)) / self.ratio


@dataclass(frozen=True, eq=False)
class CapacitorControls:
    """One entry for each CapControl. Rows of indices are padded with `GROUND`."""

    kind: Indices
    on: Reals
    off: Reals
    on_delay: Reals
    off_delay: Reals
    dead_time: Reals
    lowest: Reals  # the voltages past which it switches whatever else it reads
    highest: Reals
    steps: Indices
    wires: Indices  # the conductors whose currents are read. Those below are places among these
    terminal: Indices  # (n, conductor)
    terminal_nodes: Indices
    ct_wires: Indices  # (n, phase)
    ct: Phases
    pt_nodes: Indices  # (n, phase, 2)
    pt: Phases
    owner: Indices  # for each entry of the capacitors' Yprims, its control or `GROUND`
    primitives: Complexes  # (level, entry). The last level is that of an open bank

    def sample(
        self, now: Switching, hour: Reals, voltage: Complexes, current: Complexes
    ) -> Switching:
        """Arm and disarm the controls, as OpenDSS does. `hour` is the time of day."""
        across = picked(voltage, self.pt_nodes[..., 0]) - picked(voltage, self.pt_nodes[..., 1])
        volts = self.pt.read(np.abs(across))
        amps = self.ct.read(np.abs(picked(current, self.ct_wires)))
        power = picked(voltage, self.terminal_nodes) * picked(current, self.terminal).conj()
        by_voltage, by_time, hour = self.kind == BY_VOLTAGE, self.kind == BY_TIME, hour[:, None]
        seen = np.where(self.kind == BY_CURRENT, amps, power.imag.sum(axis=-1) / 1000)
        wants_on = np.where(by_voltage, volts < self.on, seen > self.on)
        wants_off = np.where(by_voltage, volts > self.off, seen < self.off)
        same_day = self.off > self.on
        inside = (hour >= self.on) & (hour < np.where(same_day, self.off, 24))
        wants_on = np.where(by_time, inside, wants_on)
        wants_off = np.where(
            by_time, np.where(same_day, ~inside, (hour >= self.off) & (hour < self.on)), wants_off
        )
        has_more = now.level < self.steps
        opens = now.closed & (wants_off | (volts > self.highest))
        closes = np.where(now.closed, wants_on & has_more, wants_on | (volts < self.lowest))
        # With a step to spare and nothing to do, it forgets to disarm.
        kept = now.pending * (now.closed & has_more & ~by_voltage)
        pending = np.select([opens, closes], [-1, 1], kept)
        delay = np.where(opens, self.off_delay, self.on_delay + self.dead_time * now.just_opened)
        due = np.where((opens | closes) & np.isinf(now.due), delay, now.due)
        return now._replace(pending=pending, due=np.where(pending == 0, np.inf, due))

    def act(self, now: Switching, acting: Flags) -> Switching:
        """The state after some of the controls have done what they were armed for."""
        change = now.pending * (acting & (now.closed | (now.pending > 0)))
        level = np.clip(now.level + change, 0, self.steps)
        opened = (change < 0) & (level == 0)
        return Switching(
            (now.closed | (change > 0)) & ~opened,
            level,
            now.pending,
            np.where(acting, np.inf, now.due),
            now.just_opened | (opened & (self.steps == 1)),
        )

    def admittances(self, closed: Flags, level: Indices) -> Complexes:
        """Scenarios × the entries of `Variant.capacitors`."""
        rows = picked(np.where(closed, level, -1), self.owner)
        return self.primitives[rows, np.arange(len(self.owner))]


class SwitchedNetwork:
    """A network in which each scenario can have other capacitors in service.

    It has an impedance from each node of a shunt capacitor to ground, and between each two.
    """

    def __init__(self, network: Network, point: OperatingPoint) -> None:
        elements, (rows, columns) = network.elements, capacitor_entries(network)
        self.network, self.point = network, point
        self._first = np.frombuffer(Variant.of(network).capacitors, complex)
        self.is_shunt = ~elements.in_series[elements.conductors.element[rows]]
        self.is_shunt &= len(network.regulators.capacitor_controls) > 0
        a, b = elements.conductors.node[rows], elements.conductors.node[columns]
        wired = np.flatnonzero(self.is_shunt & (a != GROUND) & (b != GROUND))
        between = wired[a[wired] < b[wired]]
        ends = np.r_[np.c_[a[wired], np.full(len(wired), GROUND)], np.c_[a[between], b[between]]]
        ends, branch = np.unique(ends, axis=0, return_inverse=True)
        weight = np.r_[-np.ones(len(wired)), np.ones(len(between))]
        weight *= network.nodes.base_v[ends[branch, 0]] ** 2
        places = branch, np.r_[wired, between]
        self._injected = sparse.csr_array((weight, places), shape=(len(ends), len(rows)))
        if len(ends):
            self.network, self.point, _ = with_injections(network, point, ends, SQUARE)

    def power(self, asked: Complexes, admittances: Complexes) -> Complexes:
        """The powers of all devices, from the circuit's own and the capacitors' Yprims."""
        added = self._injected @ (admittances - self._first).conj().T
        return np.concatenate([asked.T, added]).T
