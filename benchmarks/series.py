"""Memory over a year of hourly steps, and what more processes give a series and a batch.

python -m benchmarks.series [STEPS]
"""

import sys
import tempfile
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import dsstools
from benchmarks.timing import best_time, print_table
from dsstools.batches.api import batch
from dsstools.timeseries.api import time_series

SHAPED = "BatchEdit Load..* daily=default"
CHOSEN = {"of": "vm", "inject": "65,114"}
MB = 1e6


def resident_mb() -> float:
    """The memory of this process and of its engines."""
    process, total = psutil.Process(), 0
    for each in (process, *process.children(recursive=True)):
        with suppress(psutil.Error):
            total += each.memory_info().rss
    return total / MB


def year(feeder: dsstools.Feeder, out: Path, steps: int) -> None:
    peaks, quarter, over = np.zeros(5), [0], threading.Event()

    def watch() -> None:
        while not over.wait(0.05 if quarter[0] == 4 else 0.5):
            peaks[quarter[0]] = max(peaks[quarter[0]], resident_mb())

    def progress(done: int, total: int) -> None:
        quarter[0] = 4 * done // total

    watcher, start = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        series = time_series(feeder, out, mode="yearly", steps=steps, progress=progress, **CHOSEN)
    finally:
        over.set()
        watcher.join()
    seconds = time.perf_counter() - start
    entries = int((series.summary()["rows"] * series.summary()["columns"]).sum())
    disk = sum(file.stat().st_size for file in out.iterdir())
    print_table(
        f"IEEE 123, {steps} steps of {entries} coefficients: peak MB in each quarter",
        ["1st", "2nd", "3rd", "4th", "4th / 1st (target 1.1)", "Closing the files"],
        [[*peaks[:4].round(), peaks[3] / peaks[0], peaks[4].round()]],
    )
    print_table(
        "The same run",
        ["ms a step", "Bytes a coefficient", "Failed steps"],
        [[1000 * seconds / steps, disk / entries / steps, series.manifest["failed_steps"]]],
    )


def processes(feeder: dsstools.Feeder, folder: Path) -> None:
    masters = [f"synthetic:1000:{seed}" for seed in range(24)]
    studies = {
        "Series, 672 independent steps": lambda out, jobs: time_series(
            feeder, out, steps=672, independent=True, jobs=jobs, **CHOSEN
        ),
        "Batch, 24 feeders of 1,000 nodes": lambda out, jobs: batch(
            masters, out, of="vm", format="parquet", jobs=jobs
        ),
    }

    def seconds(name: str, jobs: int) -> float:
        with tempfile.TemporaryDirectory(dir=folder) as out:
            return best_time(lambda: studies[name](out, jobs), 1)

    times = {name: (seconds(name, 1), seconds(name, 2)) for name in studies}
    rows = [[name, one, two, one / two] for name, (one, two) in times.items()]
    print_table("Processes", ["Study", "1 process, s", "2 processes, s", "Speed-up"], rows)


def main() -> None:
    warnings.simplefilter("ignore", dsstools.FeederWarning)
    feeder = dsstools.load("ieee123", commands=SHAPED)
    with tempfile.TemporaryDirectory() as folder:
        year(feeder, Path(folder, "year"), int(sys.argv[1]) if sys.argv[1:] else 8760)
        processes(feeder, Path(folder))


if __name__ == "__main__":
    main()
