"""A circuit as the papers see it: a dense Y, node voltages, and slack nodes that never move.

The slack nodes are the emfs behind the sources' impedances, so a source need not be stiff.
Voltages are in pu of each node's base, and powers in VA.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dsstools.model.algebra import (
    GROUND,
    Complexes,
    Flags,
    Indices,
    Reals,
    along,
    diagonal,
    selector,
    unit,
)
from dsstools.model.controls import Monitors
from dsstools.model.equations import Equations
from dsstools.model.inverters import Inverters

STIFF_DROOP = -1e15
"""The var per pu that stand for an infinite droop: 10⁵ to 10¹⁰ times a bus's fault level."""


class VarControls(NamedTuple):
    """Wye units whose vars follow the magnitudes of node voltages."""

    device: Indices
    share: sparse.csr_array  # nodes × units: each node's part of its unit's vars
    reading: sparse.csr_array  # units × nodes: each node's weight in the voltage monitored
    droop: Reals  # m, in var per pu


@dataclass(frozen=True, eq=False)
class DenseNetwork:
    """The circuit's own `size` nodes come first, and the slack nodes after them."""

    equations: Equations

    @property
    def size(self) -> int:
        """N, the number of nodes that are not slack."""
        return self.equations.network.size

    @cached_property
    def voltage(self) -> Complexes:
        """Ē, at every node."""
        emf = self.equations.network.elements.emf[self._driven]
        return np.asarray(np.append(self.equations.point.voltage, emf) / self._base_v, complex)

    def admittance(self) -> Complexes:
        """Ȳ, at the present taps."""
        elements = self.equations.network.elements
        behind = selector(self._driven, len(elements.emf)).T
        incidence = sparse.hstack([elements.incidence, -behind]) @ diagonal(self._base_v)
        return (incidence.T @ elements.primitive @ incidence).toarray()

    def delta_loads(self) -> tuple[sparse.csr_array, Complexes]:
        """The incidence of the branches between two nodes, and the power that each draws."""
        between = (self.equations.network.devices.branches.ends != GROUND).all(axis=1)
        first, second = self.equations.network.devices.branches.ends[between].T
        count = len(self.voltage)
        return selector(first, count) - selector(second, count), -self.equations.flow.power[between]

    @cached_property
    def inverters(self) -> list[VarControls]:
        """The volt-var inverters."""
        point, found = self.equations.point, []
        for response in self.equations.network.responses:
            if isinstance(response, Inverters):
                reading = response.monitors.read(point.voltage)
                droop = response.slope(reading, point.power[response.device], dm=1).imag
                found.append(self._controls(response.device, response.monitors, droop))
        return found

    @cached_property
    def pv_buses(self) -> VarControls:
        """The generators that hold their voltage."""
        pv = self.equations.network.pv_buses
        droop = np.where(self.equations.point.regulating, STIFF_DROOP, 0)
        return self._controls(pv.device, pv.monitors, droop)

    def _controls(self, device: Indices, monitors: Monitors, droop: Reals) -> VarControls:
        devices, voltage = self.equations.network.devices, self.equations.point.voltage
        branches, count = devices.branches, len(self.voltage)
        kept = np.flatnonzero((droop != 0) & self._is_wye(device, monitors))
        of_unit = selector(branches.device, len(devices.names))[:, device[kept]]
        share = selector(branches.ends.max(axis=1), count).T @ diagonal(branches.share) @ of_unit
        by_magnitude = along(unit(voltage) * self._base_v[: self.size]).T
        reading = sparse.csr_array(monitors.by_voltage(voltage)[kept] @ by_magnitude)
        reading.resize(len(kept), count)
        return VarControls(device[kept], sparse.csr_array(share), reading, droop[kept])

    def _is_wye(self, device: Indices, monitors: Monitors) -> Flags:
        """The units that are connected, and that measure, from nodes to ground."""
        branches = self.equations.network.devices.branches
        delta = np.isin(device, branches.device[(branches.ends != GROUND).all(axis=1)])
        delta[monitors.owner[np.diff(monitors.sensing.indptr) > 1]] = True
        return ~delta

    @cached_property
    def _driven(self) -> Indices:
        return np.flatnonzero(self.equations.network.elements.emf)

    @cached_property
    def _base_v(self) -> Reals:
        network = self.equations.network
        return np.concatenate([network.nodes.base_v, np.abs(network.elements.emf[self._driven])])
