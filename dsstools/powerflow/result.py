"""A load flow's voltages, taps and powers."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsstools import io
from dsstools.errors import InputError
from dsstools.feeder.feeder import Feeder

KIND = "powerflow"
_TABLES = ("nodes", "taps", "devices")


@dataclass(frozen=True, eq=False, repr=False)
class PowerFlow:
    """The solution that `power_flow` found.

    Attributes:
        nodes: Every node's base and voltage.
        taps: The taps that regulators move.
        devices: The power that each load and DER injects.
        manifest: The options, conditions, versions and warnings, and a summary of the solution.
    """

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

    @property
    def warnings(self) -> tuple[str, ...]:
        """One line for each repair, assumption or caution."""
        return tuple(self.manifest["warnings"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save nodes.csv, taps.csv and devices.csv to a folder, in place of an earlier result."""
        with io.result_folder(path, self.manifest) as folder:
            for name in _TABLES:
                folder.table(name, getattr(self, name))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "PowerFlow":
        """Open what `save` wrote."""
        nodes, taps, devices = (io.read_table(path, name) for name in _TABLES)
        return cls(nodes, taps, devices, io.read_manifest(path))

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
        "kind": KIND,
        **feeder.provenance(),
        **how,
        **{key: summary[key] for key in ("residual_a", "lowest_voltage", "highest_voltage")},
        "losses_kw": float(
            power.real[elements.in_series[elements.conductors.element]].sum() / 1000
        ),
    }
    return PowerFlow(feeder.nodes, feeder.taps, feeder.devices, manifest, feeder)
