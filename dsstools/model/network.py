"""A circuit as arrays: what stays (`Network`) and what moves (`OperatingPoint`)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsstools.model.algebra import Complexes, Flags, Indices, Names, Reals
from dsstools.model.controls import PVBuses, Response
from dsstools.model.devices import Devices
from dsstools.model.elements import Elements, Taps, move_taps
from dsstools.model.floating import find_floating
from dsstools.model.grid_forming import AmpLimits
from dsstools.model.inverters import Inverters
from dsstools.model.ratings import Ratings
from dsstools.model.regulators import Regulators

_NEUTRAL_PU = 0.25
_RAISED_NEUTRAL_PU = 0.45  # for a node above 3, which is seldom a phase


@dataclass(frozen=True, eq=False)
class Buses:
    """The buses, energised or not."""

    names: Names
    base_v: Reals  # line to neutral
    xy: Reals  # (n, 2), NaN where the script gives no coordinates


@dataclass(frozen=True, eq=False)
class Nodes:
    """The energised nodes, bus by bus."""

    labels: Names  # `bus.number`
    bus: Indices
    number: Indices
    base_v: Reals

    @cached_property
    def place(self) -> dict[str, int]:
        """Each label's index."""
        return {label: k for k, label in enumerate(self.labels)}


@dataclass(frozen=True, eq=False)
class Network:
    """Everything in the current balance but the voltages and the devices' powers."""

    buses: Buses
    nodes: Nodes
    elements: Elements
    taps: Taps
    devices: Devices
    responses: tuple[Response, ...]
    pv_buses: PVBuses
    regulators: Regulators
    ratings: Ratings
    amp_limits: AmpLimits | None = None

    @property
    def size(self) -> int:
        """The number of energised nodes."""
        return len(self.nodes.labels)

    @cached_property
    def floating(self) -> Flags:
        """The nodes of sections with no path to ground."""
        return find_floating(self.elements, self.taps, self.devices.branches)

    def neutral(self, point: "OperatingPoint") -> Flags:
        """The nodes that are neutrals or earths: OpenDSS does not say, so their voltage must."""
        most_pu = np.where(self.nodes.number > 3, _RAISED_NEUTRAL_PU, _NEUTRAL_PU)
        low = np.abs(point.voltage) < most_pu * self.nodes.base_v
        return low & ~(self.floating & (self.nodes.number <= 3))

    def with_taps(self, ratio: Reals) -> "Network":
        """The network with every tap at the given ratio."""
        elements, taps = move_taps(self.elements, self.taps, ratio)
        moved = replace(self, elements=elements, taps=taps)
        vars(moved)["floating"] = self.floating  # No tap changes it, and it is slow to find.
        return moved


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A state of the network. It is a solution where the mismatch is zero."""

    voltage: Complexes  # V, at each node
    power: Complexes  # VA asked of each device, injection positive, before its control and law
    regulating: Flags  # the PV buses that hold their voltage. Their vars are in `power`

    def take(self, row: int) -> "OperatingPoint":
        """Of a point whose arrays have a row for each scenario: a copy of one of them."""
        arrays = self.voltage, self.power, self.regulating
        return OperatingPoint(*(each[row].copy() for each in arrays))


def freeze(network: Network, point: OperatingPoint) -> tuple[Network, OperatingPoint]:
    """The same state with inverters and PV buses held at their present P and Q."""
    power = point.power.copy(order="K")
    kept = []
    for response in network.responses:
        if isinstance(response, Inverters):
            reading = response.monitors.read(point.voltage)
            power[..., response.device] = response.power(reading, power[..., response.device])
        else:
            kept.append(response)
    held = power[..., network.pv_buses.device].imag
    pv_buses = replace(network.pv_buses, lowest_var=held, highest_var=held, vars_per_watt=0.0)
    frozen = OperatingPoint(point.voltage, power, np.zeros_like(point.regulating))
    return replace(network, responses=tuple(kept), pv_buses=pv_buses, amp_limits=None), frozen
