"""How well predictions know their own error, and how fast sites are ranked.

python -m benchmarks.whatif
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

import dsstools
from benchmarks.timing import print_table
from dsstools.sensitivity.request import linearise
from dsstools.validation.reference import Reference
from tests.references.site_trials import engine_at, try_all

NO_JUMPS = "BatchEdit Load..* vminpu=0.8 vmaxpu=1.2"
OUTPUTS = ["loss", "vm", "im"]


def predictions(regulators: str) -> list[list[object]]:
    """1 and 2 MW at each three-phase bus of IEEE 123, against OpenDSS."""
    feeder = dsstools.load("ieee123")
    counts = feeder.nodes.groupby("bus").size()
    options = {"of": OUTPUTS, "regulators": regulators}
    linear = linearise(feeder, wrt="pbus", inject=counts.index[counts == 3], **options)
    worst, lowest, exact = [], [], []
    with Reference(linear, tolerance=1e-10) as reference:
        for (k, bus), kw in product(enumerate(linear.inputs["pbus"].sites.labels), (1000, 2000)):
            reading = reference.apply([("pbus", k)], [kw])
            truth = np.concatenate([reference.values(of, reading) for of in OUTPUTS])
            found, solved = (
                dsstools.predict(feeder, p={bus: kw}, exact=x, **options) for x in (False, True)
            )
            errors = {"stated": found.estimated_error, "true": found.table.after - truth}
            worst.append(pd.DataFrame(errors).abs().groupby("output").max())
            lowest.append(found.table.after.groupby("output").min())
            exact.append((solved.table.after - truth).abs().groupby("output").max())
    rows = []
    for of in OUTPUTS:
        stated, true = np.array([each.loc[of] for each in worst]).T
        within = f"{np.sum((stated <= 3 * true) & (true <= 3 * stated))} of {len(true)}"
        least, missed = min(each[of] for each in lowest), max(each[of] for each in exact)
        rows.append([regulators, of, least, np.median(true), within, missed])
    return rows


def seconds(job: Callable[[], object]) -> float:
    """The least processor time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def siting(name: str, *commands: str) -> list[object]:
    """500 kvar at each default candidate. OpenDSS reads only the losses, at the same tolerance."""
    feeder = dsstools.load(name, commands=commands)
    table = dsstools.rank_sites(feeder, kvar=500).table
    buses = list(feeder.nodes.bus[feeder.nodes.bus.isin(table.index)].unique())
    engines, truth = [engine_at(name, feeder, commands) for _ in range(3)], []
    theirs = seconds(lambda: truth.append(try_all(engines.pop(), buses, 0, 500, voltages=False)))
    ours = seconds(lambda: dsstools.rank_sites(replace(feeder), kvar=500))
    apart = (table.loss_kw - truth[0].loss_kw).abs().max()
    best = table.index[0], truth[0].loss_kw.idxmin()
    return [
        name + ", no jumps" * bool(commands),
        len(table),
        *best,
        apart,
        1000 * ours,
        1000 * theirs,
        theirs / ours,
    ]


def main() -> None:
    """Print the tables."""
    warnings.simplefilter("ignore", dsstools.FeederWarning)
    print_table(
        "Predictions of 1 and 2 MW at each three-phase bus of IEEE 123, in kW, pu and A",
        [
            "Regulators",
            "Output",
            "Least predicted",
            "Median error",
            "Stated within 3×",
            "Worst error, exact",
        ],
        [*predictions("hold"), *predictions("ideal")],
    )
    dsstools.rank_sites(dsstools.load("ckt5"), kvar=500, load_scale=[1] * 4)  # loads the kernel
    print_table(
        "Ranking the sites for 500 kvar",
        [
            "Feeder",
            "Sites",
            "Best",
            "Best in OpenDSS",
            "Losses apart, kW",
            "Ours, ms",
            "OpenDSS, ms",
            "Ratio",
        ],
        [siting("ieee123"), siting("ckt5"), siting("ckt5", NO_JUMPS)],
    )


if __name__ == "__main__":
    main()
