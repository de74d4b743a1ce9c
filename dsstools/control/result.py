"""The set points of a control run, what OpenDSS made of them, and their files."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dsstools import io
from dsstools.errors import InputError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = ("setpoints", "nodes", "violations", "history")
SCRIPT, PICTURE = "setpoints.dss", "voltages.png"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Control:
    """Set points, and the voltages that OpenDSS gives with them. None is a prediction.

    Attributes:
        setpoints: A row for each DER and tap: `p_kw`, `q_kvar` or `tap`, each also `_before`.
        nodes: `vm_pu_before` and `vm_pu` of each voltage that has limits.
        violations: Each node or conductor that is still outside, the worst first.
        history: The set points and the worst voltages at each step of the loop.
        script: The text of `setpoints.dss`.
        manifest: The limits, the controller, the number of `linearisations`, and the feeder.
    """

    setpoints: pd.DataFrame
    nodes: pd.DataFrame
    violations: pd.DataFrame
    history: pd.DataFrame
    script: str
    manifest: dict[str, Any]

    @property
    def met(self) -> bool:
        """Whether every limit holds."""
        return self.violations.empty

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was assumed or could not be done, a line each."""
        return tuple(self.manifest["warnings"])

    def save(self, path: str | os.PathLike[str], *, figure: "Figure | None" = None) -> None:
        """Write the tables and `setpoints.dss` to a folder, and a figure as `voltages.png`."""
        with io.result_folder(path, self.manifest) as folder:
            for name in _TABLES:
                folder.table(name, getattr(self, name))
            folder.path(SCRIPT).write_text(self.script, encoding="utf-8")
            if figure is not None:
                figure.savefig(folder.path(PICTURE))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Control":
        """Open what `save` wrote."""
        manifest = io.read_manifest(path)
        if manifest.get("kind") != "control":
            raise InputError(f"the result in {path} holds no set points")
        try:
            script = Path(path, SCRIPT).read_text(encoding="utf-8")
        except (OSError, UnicodeError) as error:
            raise InputError(f"{SCRIPT} in {path} cannot be read: {error}") from None
        tables = {name: io.read_table(path, name) for name in _TABLES}
        return cls(**tables, script=script, manifest=manifest)

    def __repr__(self) -> str:
        table, facts = self.setpoints, self.manifest
        p, q, taps = (table[name] - table[f"{name}_before"] for name in ("p_kw", "q_kvar", "tap"))
        moved = (p.abs() + q.abs() > 0).sum()
        spans = [
            f"{own.min():.4f} to {own.max():.4f}"
            for _, own in self.nodes.filter(like="vm_pu").items()
        ]
        verdict = f"NOT met at {listing(self.violations.index)}" if not self.met else "met"
        return (
            f"{facts['feeder']}: limits of {facts['vmin']:g} to {facts['vmax']:g} pu {verdict}\n"
            f"  voltages  {spans[0]} pu before, {spans[1]} pu after\n"
            f"  DERs      {moved} of {p.count()} moved, by {q.abs().sum():.1f} kvar and "
            f"{p.abs().sum():.1f} kW in all\n"
            f"  taps      {(taps.abs() > 0).sum()} of {taps.count()} moved, by "
            f"{taps.abs().sum():.0f} steps in all"
        )
