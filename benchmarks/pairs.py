"""Every output against every input, proved against OpenDSS. Exits 1 over the limit."""

import os
import sys
import warnings
from pathlib import Path

import dsstools
from benchmarks.timing import print_table
from dsstools.feeder.catalog import UnavailableError

PUBLISHED = Path(os.environ.get("DSSTOOLS_FEEDERS", "")) / "IEEETestCases"
FEEDERS = {
    "IEEE 13": "ieee13",
    "IEEE 13, volt-var": "ieee13-c",
    "IEEE 34": "ieee34",
    "IEEE 37": PUBLISHED / "37Bus/ieee37.dss",
    "IEEE 123": "ieee123",
    "IEEE 123, volt-var": "ieee123-c",
    "NEV, four-wire": PUBLISHED / "NEVTestCase/NEVMASTER.DSS",
    "ckt5": "ckt5",
    "ckt5, volt-var": "ckt5-c",
}
SAMPLE = 12


def main() -> bool:
    """Print a row for each feeder, and the matrices that fail."""
    rows, passed = [], True
    for title, name in FEEDERS.items():
        try:
            if isinstance(name, Path) and not name.exists():
                raise UnavailableError(name)
            feeder = dsstools.load(name)
        except UnavailableError:
            rows.append((title, "not run", *"-" * 5))
            continue
        table = dsstools.validate(feeder, of="all", wrt="all", sample=SAMPLE).table.droplevel(0)
        worst = table.mape_percent.idxmax()
        counts = table[["columns", "tiny", "unresolved"]].sum()
        rows.append(
            (
                title,
                f"{table.passed.sum()} of {len(table)}",
                table.mape_percent[worst],
                worst,
                *counts,
            )
        )
        if not table.passed.all():
            print(title, table[~table.passed].to_string(), sep="\n", file=sys.stderr)
            passed = False
    header = [
        "Feeder",
        "Matrices passed",
        "Largest MAPE, %",
        "In",
        "Compared",
        "Tiny",
        "Unresolved",
    ]
    print_table(f"All outputs and inputs, on {SAMPLE} columns of each input", header, rows)
    return passed


if __name__ == "__main__":
    warnings.simplefilter("ignore", dsstools.FeederWarning)
    sys.exit(not main())
