"""A load flow's voltages, taps and powers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsstools.errors import InputError
from dsstools.feeder.feeder import Feeder
from dsstools.io.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class PowerFlow(Result):
    """The solution that `power_flow` found.

    Attributes:
        nodes: Every node's base and voltage.
        taps: The taps that regulators move.
        devices: The power that each load and DER injects.
        manifest: The options, conditions, versions and warnings, and a summary of the solution.

    Example:
        >>> import dsstools
        >>> flow = dsstools.power_flow(dsstools.load("ieee13"))
        >>> flow.nodes["vm_pu"].idxmin(), round(flow.manifest["losses_kw"])
        ('611.3', 112)
    """

    KIND = "powerflow"
    TABLES = ("nodes", "taps", "devices")

    nodes: pd.DataFrame
    taps: pd.DataFrame
    devices: pd.DataFrame
    manifest: dict[str, Any]
    _feeder: Feeder | None = None

    @property
    def feeder(self) -> Feeder:
        """The feeder at the solution, for `sensitivities` or `update`."""
        if self._feeder is None:
            raise InputError("a saved load flow holds its tables, not its feeder: load that again")
        return self._feeder

    @property
    def iterations(self) -> int:
        """The steps taken, summed over all rounds of tap changes."""
        return int(self.manifest["iterations"])

    def __repr__(self) -> str:
        said = self.manifest
        low, high = (
            f"{end['vm_pu']:.4f} pu at {end['node']}"
            for end in (said["lowest_voltage"], said["highest_voltage"])
        )
        lines = [
            f"Load flow of {said['feeder']}: converged in {self.iterations} iterations",
            f"  voltages  {low} to {high}",
            f"  losses    {said['losses_kw']:.6g} kW",
        ]
        if taps := [f"{name} {position:+g}" for name, position in said["tap_positions"].items()]:
            how = "held" if said["regulators"] == "hold" else "controlled"
            lines.append(f"  taps      {', '.join(taps)} ({how})")
        return "\n".join(lines)


def label_flow(feeder: Feeder, **how: Any) -> PowerFlow:
    """The result of a solved feeder. `how` it was solved goes into the manifest."""
    elements, summary = feeder.network.elements, feeder.summary()
    power = (elements.incidence @ feeder.point.voltage) * np.conj(
        feeder.equations.conductor_currents
    )
    manifest = {
        "kind": PowerFlow.KIND,
        **feeder.provenance(),
        **how,
        **{key: summary[key] for key in ("residual_a", "lowest_voltage", "highest_voltage")},
        "losses_kw": float(
            power.real[elements.in_series[elements.conductors.element]].sum() / 1000
        ),
    }
    return PowerFlow(feeder.nodes, feeder.taps, feeder.devices, manifest, feeder)
