"""Hosting capacity against bisection, and a few rows or columns of a very large feeder."""

import time
import warnings
from dataclasses import replace

import numpy as np

import dsstools
from benchmarks.matrices import peak_mb
from benchmarks.timing import best_time, print_table
from dsstools.model.factors import factorise
from tests.references.bisection import Bisection

SAMPLE = 60


def hosting() -> None:
    """The screen of all of ckt5, and its refinement on a sample."""
    feeder, engine = dsstools.load("ckt5"), Bisection("ckt5")
    rows = []
    for add, sign in (("generation", 1), ("load", -1)):
        seconds = best_time(lambda: dsstools.hosting_capacity(replace(feeder), add=add), 3)  # noqa: B023
        table = dsstools.hosting_capacity(feeder, add=add).table
        buses = np.random.default_rng(0).choice(table.index[table.capacity_kw > 0], SAMPLE, False)
        start = time.perf_counter()
        truth = np.array([engine.capacity_kw(bus, sign) for bus in buses])
        bisection = (time.perf_counter() - start) / SAMPLE * len(table)
        refined = dsstools.hosting_capacity(feeder, add=add, inject=buses, refine=True).table
        screen, final = (100 * np.abs(refined[k] / truth - 1) for k in ("screen_kw", "capacity_kw"))
        far = refined.capacity_kw[final > 1]
        lower = refined.capacity_kw[refined.capacity_kw < 0.99 * truth]
        earlier = sum(is_crossing(engine, bus, sign, kw) for bus, kw in lower.items())
        errors = (screen.median(), screen.max(), final[final <= 1].max(), f"{len(far)} ({earlier})")
        rows.append((add, len(table), seconds, bisection, bisection / seconds, *errors))
    header = ["Added", "Buses", "Screen, s", "Bisection, s", "Ratio (≥ 100)"]
    header += ["Screen's median error, %", "Its worst, %", "Refined within 1 %: worst, %"]
    header += ["Refined beyond 1 % (of which true, earlier crossings)"]
    print_table(f"Hosting capacity of ckt5, with bisection on {SAMPLE} buses", header, rows)


def is_crossing(engine: Bisection, bus: str, sign: int, kw: float) -> bool:
    """Whether the limits hold 1 % below a capacity and not 1 % above, as the engine sees it."""
    with engine.probing(bus, sign) as holds:
        return holds(0.99 * kw) and not holds(1.01 * kw)


def few_of_many() -> None:
    """Each job starts from the loaded feeder, so it builds and factors J too."""
    times = {}
    for size in (10_000, 100_000):
        feeder = dsstools.load(f"synthetic:{size}")
        some = list(np.random.default_rng(0).choice(feeder.nodes.index, 100, replace=False))
        jobs = {
            "Losses to every node": {"of": "loss", "wrt": "p"},
            "100 rows": {"of": "vm", "wrt": "p", "observe": some},
            "100 columns": {"of": "vm", "wrt": "p", "inject": some},
        }
        factoring = best_time(lambda: factorise(feeder.equations.jacobian))  # noqa: B023
        for name, options in jobs.items():
            seconds = best_time(lambda: dsstools.sensitivities(replace(feeder), **options))  # noqa: B023
            times[name, size] = seconds, seconds / factoring
    rows = [
        (name, *times[name, size], times[name, size][0] / times[name, 10_000][0]) for name in jobs
    ]
    header = ["Job", "Seconds", "× the factorisation (≤ 3)", "× 10,000 nodes (≤ 15)"]
    print_table("A synthetic feeder of 100,000 nodes", header, rows)
    print(f"\nPeak memory: {peak_mb():.0f} MB (≤ 2000)")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dsstools.FeederWarning)
    few_of_many()
    hosting()
