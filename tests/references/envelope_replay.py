"""Replay mixes of customers in a bare OpenDSS engine, and find the worst ones there."""

import numpy as np
import opendssdirect

from dsstools.model.algebra import Reals


class Street:
    """A circuit whose chosen loads draw constant powers. It shares nothing with the model."""

    def __init__(self, master: object, customers: list[str], *commands: str) -> None:
        opendssdirect.Basic.AllowChangeDir(False)
        self.dss = dss = opendssdirect.NewContext()
        settings = "set tolerance=1e-9 maxiterations=200 maxcontroliter=500"
        dss.Text.Commands([f'redirect "{master}"', *commands, settings])
        self.names = [name.partition(".")[2] for name in customers]
        self.kvar = np.zeros(len(customers))
        for k, name in enumerate(self.names):
            dss.Loads.Name(name)
            self.kvar[k] = dss.Loads.kvar()
            dss.Text.Command(f"edit load.{name} model=1 status=fixed vminpu=0 vlowpu=0 vmaxpu=9")
        dss.Solution.SolveSnap()
        nodes = dss.Circuit.AllNodeNames()
        place = {label: k for k, label in enumerate(nodes)}
        self._phase = [k for k, label in enumerate(nodes) if label[-1] in "123"]
        self._neutral = [place.get(nodes[k][:-1] + "4", -1) for k in self._phase]
        self._base_v = np.array(dss.Circuit.AllBusVMag()) / dss.Circuit.AllBusMagPu()

    def shapes_at(self, hour: float) -> Reals:
        """What each customer's yearly shape multiplies its kvar by."""
        dss, factors = self.dss, []
        for name in self.names:
            dss.Loads.Name(name)
            dss.LoadShape.Name(dss.Loads.Yearly())
            factors.append(dss.LoadShape.PMult()[round(hour / dss.LoadShape.HrInterval()) - 1])
        return np.array(factors)

    def read(self, kw: Reals, factors: Reals | float = 1.0) -> tuple[Reals, Reals]:
        """Each phase's pu to its neutral, and each branch's part of its rating, at net exports."""
        dss = self.dss
        for name, own, kvar in zip(self.names, kw, factors * self.kvar, strict=True):
            dss.Loads.Name(name)
            dss.Loads.kW(-own)
            dss.Loads.kvar(kvar)
        dss.Solution.SolveSnap()
        assert dss.Solution.Converged()
        volts = np.append(np.array(dss.Circuit.AllBusVolts()).view(complex), 0)
        vm = np.abs(volts[self._phase] - volts[self._neutral]) / self._base_v[self._phase]
        return vm, np.array(dss.PDElements.AllPctNorm(False)) / 100

    def excess(
        self, kw: Reals, band: tuple[float, float], factors: Reals | float = 1.0
    ) -> tuple[Reals, ...]:
        """How far beyond vmax, vmin and its rating everything is."""
        vm, loading = self.read(kw, factors)
        return vm - band[1], band[0] - vm, loading - 1

    def corners(self, exports: Reals, imports: Reals, band: tuple[float, float]) -> np.ndarray:
        """Who exports at each limit's worst corner, by differences from all at either end."""
        found = []
        for start in (exports, -imports):
            before = np.concatenate(self.excess(start, band))
            moves = (start + 0.01 * own for own in np.eye(len(start)))
            found.append([np.concatenate(self.excess(kw, band)) > before for kw in moves])
        return np.unique(np.hstack(found).T, axis=0)
