"""Rotating machines that follow their voltage: induction machines, and generators as PV buses."""

import numpy as np
from scipy import sparse

from dsstools.extract.inverters import PVBusSettings
from dsstools.extract.monitors import MonitoredVoltages, Signal
from dsstools.extract.snapshot import Table
from dsstools.model.algebra import Complexes, Indices, diagonal, positions
from dsstools.model.controls import MEAN, Monitors
from dsstools.model.devices import Branches
from dsstools.model.machines import Machines, admittance_quadratics


def build_machines(table: Table, device: Indices, branches: Branches) -> Machines:
    """Three-phase induction machines, each as a positive and a negative unit."""
    first = np.searchsorted(branches.device, device)
    own = np.repeat(first, 6) + positions(np.full(len(first), 6))
    unit = np.arange(len(own)) // 3
    shares = sparse.csr_array(
        (branches.share[own], (own, unit)), shape=(len(branches.device), 2 * len(table))
    )
    twice = np.repeat(np.arange(len(table)), 2)
    sensing = diagonal(1 / branches.base_v[first[twice]]) @ branches.sensing[first[twice]]
    stator, rotor = table["puRs"] + 1j * table["puXs"], table["puRr"] + 1j * table["puXr"]
    slip_range = np.where(
        table["SlipOption"] == 1, table["Slip"], [-table["MaxSlip"], table["MaxSlip"]]
    )
    return Machines(
        device=device[twice],
        shares=shares,
        monitors=Monitors(sensing, np.arange(len(twice)), np.full(len(twice), MEAN)),
        rating=1000 * table["kVA"][twice],
        quadratics=admittance_quadratics(stator, rotor, table["puXm"])[..., twice],
        slip_range=slip_range[:, twice],
        is_negative=np.arange(len(twice)) % 2 == 1,
    )


def machine_power(machines: Machines, table: Table, voltage: Complexes) -> Complexes:
    """The positive-sequence power at the engine's slip, which takes in the machine's load shape."""
    s = np.repeat(table["Slip"], 2)
    g, _, d = (c0 + s * (c1 + s * c2) for c0, c1, c2 in machines.quadratics)
    watts = (-machines.rating * g / d * machines.monitors.read(voltage) ** 2)[::2]
    # A machine at its largest slip was asked for more than it gives.
    stalled = np.maximum(1000 * np.abs(table["kW"]), 1.01 * np.abs(watts)) * np.sign(watts)
    return np.where(np.abs(table["Slip"]) >= table["MaxSlip"], stalled, watts) + 0j


def generator_pv_buses(table: Table, device: Indices, branches: Branches) -> list[PVBusSettings]:
    """Model 3 generators, which hold the mean of their branch voltages."""
    base_v = 1000 * table["kV"] * np.sqrt(3.0 ** (table["conn"] - (table["phases"] > 1)))
    first = np.searchsorted(branches.device, device)
    pv_buses = []
    for k in np.flatnonzero(table["model"] == 3):
        ends = branches.ends[first[k] : first[k] + table["phases"][k]]
        monitored = MonitoredVoltages([Signal(node, base_v[k], other) for node, other in ends])
        limits = 1000 * table["Minkvar"][k], 1000 * table["Maxkvar"][k]
        pv_buses.append(PVBusSettings(device[k], monitored, table["Vpu"][k], *limits))
    return pv_buses
