"""Section V-B of Xu et al.: voltage control through a reconfiguration that nobody reports."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import print_table
from dsstools.control.metered import identified_part, next_vars
from dsstools.errors import FeederWarning
from dsstools.estimation.estimator import Estimator
from dsstools.estimation.result import Estimate
from dsstools.report import style
from dsstools.studies.simulate import Simulator

DERS, LIMIT_KVAR, WEIGHT = ["76", "97", "105", "112"], 200, np.array([1.1, 1.2, 1.3, 1.4])
SWITCHED_AT, OPEN_AFTER = 31, ["s3", "s5"]  # configuration 3
VMIN, LOAD_SCALE = 0.95, 1.0


def modelled_voltages(estimate: Estimate, reading: pd.DataFrame) -> pd.Series:
    """(18a): the voltages that the model gives for the metered injections."""
    model, own = identified_part(estimate), reading.loc[estimate.dvm_dq.index]
    rise = model.R @ own["p_kw"] + model.X @ own["q_kvar"]
    return np.sqrt(reading.loc[estimate.source, "vm_pu"] ** 2 + rise)


def run(
    *, stale: bool, feedback: bool = False, steps: int = 60, switched_at: int = SWITCHED_AT
) -> pd.DataFrame:
    """Each step's lowest voltage and the DERs' vars. A stale model learns nothing once switched."""
    kvar, rows = pd.Series(0.0, DERS), []
    with Simulator(snr_db=92, load_variation=0.01, seed=0) as plant:
        facts = {"source": plant.source, "base_kv": plant.base_kv}
        estimator = Estimator(plant.lines, model="lindistflow", window=60, discount=0.6, **facts)
        for time in range(steps):
            if time == switched_at:
                plant.switch(OPEN_AFTER)
            reading = plant.step(q_kvar=kvar, load_scale=LOAD_SCALE)
            rows.append({"lowest_pu": reading["vm_pu"].min(), **kvar})
            if time < switched_at or not stale:
                estimator.update(reading)
                estimate = estimator.estimate()
            reading = reading.set_index("bus")
            vm_pu = reading["vm_pu"] if feedback else modelled_voltages(estimate, reading)
            kvar = next_vars(estimate, vm_pu, kvar, limit_kvar=LIMIT_KVAR, vmin=VMIN, weight=WEIGHT)
    return pd.DataFrame(rows)


def draw(runs: dict[str, pd.DataFrame], file: Path) -> None:
    figure, (voltages, vars_) = style.new_figure(2, size=(9, 6), sharex=True)
    for colour, dash, (label, table) in zip(
        style.PALETTE, style.DASHES, runs.items(), strict=False
    ):
        voltages.plot(table["lowest_pu"], dash, color=colour, label=label)
    voltages.axhline(VMIN, color=style.INK, linestyle="--", linewidth=0.9, label="Limit")
    for colour, bus in zip(style.PALETTE, DERS, strict=False):
        vars_.plot(runs["estimated"][bus], color=colour, label=f"Bus {bus}")
    voltages.set_ylabel("Lowest voltage (pu)")
    vars_.set(xlabel="Reading", ylabel="Vars with the estimated model (kvar)")
    for axes in (voltages, vars_):
        style.add_legend(axes)
    style.add_title(figure, f"Xu's controller on IEEE 123, switched at reading {SWITCHED_AT}")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file)


def main() -> None:
    warnings.simplefilter("ignore", FeederWarning)
    runs = {
        "stale": run(stale=True),
        "estimated": run(stale=False),
        "stale, metered voltages": run(stale=True, feedback=True),
    }
    rows = []
    for label, table in runs.items():
        lowest = table["lowest_pu"][SWITCHED_AT:]
        below = lowest < VMIN
        restored = "never" if below.all() else below.idxmin() - SWITCHED_AT
        figures = (f"{lowest.iloc[0]:.4f}", f"{lowest.tail(15).mean():.4f}")
        rows.append((label, *figures, f"{below.sum()} of {len(below)}", restored))
    header = [
        "Model",
        "Lowest at switching",
        "Mean of the last 15",
        "Readings below",
        "Restored after",
    ]
    print_table("Xu's closed loop (paper and target: only the stale model fails)", header, rows)
    draw(runs, Path("out/control/xu.png"))


if __name__ == "__main__":
    main()
