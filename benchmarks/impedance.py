"""Alzaareer et al.'s study of wrong line impedances (their section 3.7), on IEEE feeders.

python -m benchmarks.impedance

The true circuit has every line's impedance changed. A model with the nominal ones, and that model
corrected by readings from the true circuit, each give sensitivities and predict its voltages.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import dsstools
from benchmarks.timing import print_table
from dsstools.estimation.impedance import correct_impedances, line_impedances
from dsstools.feeder.loading import script_of
from dsstools.opendss.session import Session

CHANGES = (-0.3, -0.15, 0.15, 0.3)
FAR_BUS = {"ieee13": "675", "ieee34": "890", "ieee123": "104"}
NOISE = 1e-4  # of each reading, as a part of it
READINGS = 100
STEP_KW = {"ieee13": 500, "ieee34": 50, "ieee123": 100}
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


def voltage_error(model: dsstools.Feeder, after: dsstools.Feeder, bus: str, kw: float) -> float:
    """The worst error, in %, of the voltages predicted at a bus for an injection there."""
    result = dsstools.sensitivities(model, of="vm", wrt="pbus", inject=bus, observe=bus)
    predicted = result.predict(pbus={bus: kw}).loc["vm", "after"]
    return float(100 * np.abs(predicted / after.nodes.loc[predicted.index, "vm_pu"] - 1).max())


def study(name: str, change: float) -> list[object]:
    model = dsstools.load(name, commands=HELD)
    changed = [HELD, *scaling_commands(model, 1 + change, 1 + change)]
    truth, bus, kw = dsstools.load(name, commands=changed), FAR_BUS[name], STEP_KW[name]
    nodes = truth.nodes.query("bus == @bus")["base_kv"]
    probes = [
        f"New Generator.g{k} phases=1 bus1={node} kv={kv} kw={kw / len(nodes)} kvar=0 vminpu=0.5"
        for k, (node, kv) in enumerate(nodes.items())
    ]
    after = dsstools.load(name, commands=[*changed, *probes])
    noisy = measure(truth, np.linspace(0.6, 1, READINGS), NOISE)
    models = [model, *(correct_impedances(model, table) for table in (measure(truth), noisy))]
    found = line_impedances(model, noisy)["r_factor"]
    return [
        name,
        f"{change:+.0%}",
        *(matrix_error(each, truth) for each in models),
        *(voltage_error(each, after, bus, kw) for each in models),
        f"{found.count()} of {len(found)}",
    ]


def main() -> None:
    warnings.simplefilter("ignore", dsstools.FeederWarning)
    kinds = ("nominal", "corrected", "noisy")
    print_table(
        "Errors (%) with wrong line impedances. The paper's corrected voltages: 0.098 to 0.22",
        [
            "Feeder",
            "Change",
            *(f"MAPE, {kind}" for kind in kinds),
            *(f"Voltage, {kind}" for kind in kinds),
            "Lines found in noise",
        ],
        [study(name, change) for name in FAR_BUS for change in CHANGES],
    )


if __name__ == "__main__":
    from benchmarks.impedance import main as by_name  # The engine's process imports its jobs.

    by_name()
