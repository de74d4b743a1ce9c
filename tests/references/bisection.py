"""Hosting capacity as it is found without sensitivities: bisection in the bare engine."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import opendssdirect

from dsstools.feeder.catalog import locate
from dsstools.limits import ALLOWANCE_OF_RATING, ALLOWANCE_PU
from dsstools.opendss.reading.snapshot import voltage_vector


class Bisection:
    """A grounded feeder with its controls off, and unity-power-factor probes at one bus."""

    def __init__(self, feeder: str, vmin: float = 0.95, vmax: float = 1.05) -> None:
        opendssdirect.Basic.AllowChangeDir(False)
        self.dss = dss = opendssdirect.NewContext()
        found = locate(feeder)
        for command in (f'Redirect "{found.master}"', *found.commands):
            dss.Text.Command(command)
        dss.Text.Command("Set Tolerance=1e-7 MaxIterations=200")
        dss.Solution.SolveSnap()
        dss.Text.Command("Set ControlMode=Off")
        self.ratings = np.concatenate([self._ratings(name) for name in dss.PDElements.AllNames()])
        self.start = voltage_vector(dss).copy()
        vm, loading = self._state()
        self.low = np.where(vm <= vmin, vm - ALLOWANCE_PU, vmin)
        self.high = np.where(vm >= vmax, vm + ALLOWANCE_PU, vmax)
        self.most = np.where(loading >= 1, loading + ALLOWANCE_OF_RATING, 1)

    def capacity_kw(self, bus: str, sign: int = 1, accuracy: float = 1e-3) -> float:
        """Double the power from 10 kW until a limit is broken, then halve the bracket."""
        inside, outside = 0.0, np.inf
        with self.probing(bus, sign) as holds:
            while outside - inside > accuracy * max(inside, 1e-3):
                kw = max(2 * inside, 10) if outside == np.inf else (inside + outside) / 2
                inside, outside = (kw, outside) if holds(kw) else (inside, kw)
        return (inside + outside) / 2

    @contextmanager
    def probing(self, bus: str, sign: int) -> Iterator[Callable[[float], bool]]:
        """A test of whether all limits hold with so many kW at a bus."""
        dss = self.dss
        dss.Circuit.SetActiveBus(bus)
        probes = {f"probe{dss.Circuit.NumCktElements()}_{node}": node for node in dss.Bus.Nodes()}
        law = f"phases=1 kV={dss.Bus.kVBase()} kW=0 kvar=0 vminpu=0 vlowpu=0 vmaxpu=9"
        for name, node in probes.items():
            dss.Text.Command(f"New Load.{name} bus1={bus}.{node} {law}")
        dss.Solution.BuildYMatrix(2, True)

        def holds(kw: float) -> bool:
            for name in probes:
                dss.Loads.Name(name)
                dss.Loads.kW(-sign * kw / len(probes))
                dss.Loads.kvar(0)
            # Loads that jump at their band's edge allow two solutions. Start from the present one.
            voltage_vector(dss)[:] = self.start
            dss.Solution.SolveSnap()
            vm, loading = self._state()
            within = (vm >= self.low).all() & (vm <= self.high).all() & (loading <= self.most).all()
            return bool(within and dss.Solution.Converged())

        yield holds
        for name in probes:
            dss.Text.Command(f"Disable Load.{name}")

    def _state(self) -> tuple[np.ndarray, np.ndarray]:
        amps = np.abs(np.array(self.dss.PDElements.AllCurrents()).view(complex))
        return np.array(self.dss.Circuit.AllBusMagPu()), amps / self.ratings

    def _ratings(self, name: str) -> np.ndarray:
        """Of each conductor. Only the phases of a branch's first terminal have one."""
        self.dss.Circuit.SetActiveElement(name)
        element = self.dss.CktElement
        ratings = np.full(element.NumTerminals() * element.NumConductors(), np.inf)
        if name.startswith(("Line.", "Transformer.")):
            ratings[: element.NumPhases()] = element.NormalAmps() or np.inf
        return ratings
