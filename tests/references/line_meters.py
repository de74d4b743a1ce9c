"""Circuits with wrong line impedances, and what meters at both ends of each line read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import dsstools
from dsstools.feeder.loading import script_of
from dsstools.opendss.session import Session

HELD = "Set ControlMode=Off"  # Otherwise a regulator's step would be counted as an error.


def scaling_commands(feeder: dsstools.Feeder, r: float, x: float) -> list[str]:
    """The commands that scale every line's resistance and reactance, and keep its charging."""
    with Session(script_of(feeder)) as session:
        return session.call(scale_lines, r, x)


def scale_lines(dss: Any, r: float, x: float) -> list[str]:
    def lower(values: Sequence[float], factor: float) -> str:
        rows = factor * dss.Lines.Length() * np.reshape(values, (dss.Lines.Phases(), -1))
        return " | ".join(" ".join(map(str, row[: k + 1])) for k, row in enumerate(rows))

    return [
        f"Edit Line.{line.Name()} rmatrix=[{lower(line.RMatrix(), r)}] "
        f"xmatrix=[{lower(line.XMatrix(), x)}] cmatrix=[{lower(line.CMatrix(), 1)}] "
        "units=none length=1"
        for line in dss.Lines
        if not line.IsSwitch()
    ]


def meter_lines(dss: Any, multipliers: Sequence[float]) -> list[tuple]:
    """What OpenDSS shows at both ends of every line, at each load level."""
    rows = []
    for time, multiplier in enumerate(multipliers):
        dss.Solution.LoadMult(multiplier)
        dss.Solution.SolveSnap()
        for line in dss.Lines:
            name, element = line.Name(), dss.CktElement
            power = np.reshape(element.Powers(), (2, -1, 2))
            volts = np.reshape(element.VoltagesMagAng()[::2], (2, -1))
            phases = element.NodeOrder()[: volts.shape[1]]
            dss.Circuit.SetActiveBus(line.Bus1())
            vm = volts / (1000 * dss.Bus.kVBase())
            rows += [
                (time, name, phase, *power[0, k], vm[0, k], *power[1, k], vm[1, k])
                for k, phase in enumerate(phases)
            ]
    return rows


def measure(
    feeder: dsstools.Feeder, multipliers: Sequence[float] = (1,), noise: float = 0
) -> pd.DataFrame:
    """Readings of a feeder's lines, each with its own seeded relative error."""
    with Session(script_of(feeder)) as session:
        rows = session.call(meter_lines, list(multipliers))
    values = ["p1_kw", "q1_kvar", "vm1_pu", "p2_kw", "q2_kvar", "vm2_pu"]
    table = pd.DataFrame(rows, columns=["time", "line", "phase", *values])
    table[values] *= 1 + noise * np.random.default_rng(0).standard_normal(table[values].shape)
    return table


def matrix_error(model: dsstools.Feeder, truth: dsstools.Feeder) -> float:
    """The MAPE of dvm_dp and dvm_dq, over the entries above 0.1 % of their column's largest."""
    grounded = truth.nodes.query("not floating").index
    ours, true = (
        np.hstack(list(dsstools.sensitivities(f, of="vm", wrt="p,q", inject=grounded).values()))
        for f in (model, truth)
    )
    counted = np.abs(true) > 1e-3 * np.abs(true).max(axis=0)
    return float(100 * np.abs(ours[counted] / true[counted] - 1).mean())
