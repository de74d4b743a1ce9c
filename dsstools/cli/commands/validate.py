"""`dsstools validate`"""

from typing import Annotated

from typer import Argument, Exit, Option

import dsstools
from dsstools.cli import options as o
from dsstools.cli.console import print_json, print_saved, print_table, progress_bar


@o.with_loading
@o.with_sensitivity
def validate(
    feeders: Annotated[
        list[str],
        Argument(
            metavar="FEEDER",
            help="One or more OpenDSS master files, names from `dsstools feeders`, or folders "
            "saved by `dsstools sens`.",
        ),
    ],
    *,
    out: o.MaybeOut = None,
    against: Annotated[
        str | None,
        Option(
            "--feeder",
            metavar="FILE",
            help="The feeder to check a saved folder against. [default: the one that it was "
            "computed from]",
        ),
    ] = None,
    asked: o.Asked,
    every: Annotated[
        bool, Option("--all", help="Check every column, however large the feeder.")
    ] = False,
    sample: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            help="The number of columns of each input to check against OpenDSS. [default: all up "
            "to 500 nodes, and 50 above]",
        ),
    ] = None,
    seed: o.Seed = 0,
    limit: Annotated[
        float,
        Option(
            "--limit-percent",
            "--limit",
            min=0,
            metavar="PERCENT",
            help="The largest mean absolute percentage error (MAPE) that passes.",
        ),
    ] = 0.01,
    jobs: o.Jobs = None,
    json: o.Json = False,
    loading: o.Loading,
) -> None:
    """Check the sensitivities against finite differences in OpenDSS.

    Give a folder that `sens` saved to check the matrices in it. --out saves the table as
    validation.csv. The exit status is 1 if the check does not pass.

    Example: dsstools validate ieee13 ieee123 --out proof
    """
    from dsstools.validation.folders import load_with_saved

    parts = []
    for feeder in dict.fromkeys(feeders):
        loaded, saved = load_with_saved(feeder, against, loading)
        if saved is not None and asked != o.sensitivity_options():
            raise dsstools.InputError(
                f"{feeder} is checked as it was saved: leave out the options that choose matrices"
            )
        with progress_bar(feeder) as progress:
            parts.append(
                dsstools.validate(
                    loaded,
                    saved,
                    **(asked if saved is None else {}),
                    sample="all" if every else sample or "auto",
                    seed=seed,
                    limit_percent=limit,
                    jobs=jobs,
                    progress=progress,
                )
            )
    result = dsstools.Validation.join(parts)
    if json:
        print_json({"passed": result.passed, **result.manifest, "table": result.table})
    else:
        print(_verdict(result, limit))
        for name, table in result.table.groupby("feeder", sort=False):
            print(f"\n{name}")
            print_table(table.droplevel("feeder"), digits=3)
    if out:
        result.save(out)
    if not json:
        print_saved(out)
    raise Exit(0 if result.passed else 1)


def _verdict(result: "dsstools.Validation", limit: float) -> str:
    within = f"MAPE is within {limit:g} %, with its worst error within {10 * limit:g} %."
    if result.passed:
        return f"Passed: every {within}"
    if result.verdict == "failed":
        return f"FAILED: not every {within}"
    failed = result.table[~result.table["passed"]]
    measured = "too little" if failed["columns"].any() else "nothing"
    return (
        f"NOT PROVED: OpenDSS could measure {measured} in {len(failed)} of {len(result.table)} "
        "matrices. No error was found."
    )
