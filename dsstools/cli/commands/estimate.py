"""`dsstools estimate`."""

from pathlib import Path
from typing import Annotated

import typer

from dsstools.cli import options as o
from dsstools.cli.console import print_json, print_table, progress_bar

_CANDIDATES_SHOWN = 10


def estimate(
    readings: Annotated[Path, typer.Argument(help="CSV file: time,bus,p_kw,q_kvar,vm_pu.")],
    lines: Annotated[Path, typer.Option(help="CSV file: line,from_bus,to_bus,r_over_x,switch.")],
    source: Annotated[str, typer.Option(metavar="BUS", help="The bus that feeds the others.")],
    base_kv: Annotated[float, typer.Option(metavar="KV", help="The base voltage, line to line.")],
    out: o.Out,
    model: Annotated[
        str, typer.Option(help="branchflow (exact) or lindistflow (lossless, as in Xu et al.).")
    ] = "branchflow",
    window: Annotated[int | None, typer.Option(help="Use only so many latest readings.")] = None,
    discount: Annotated[float, typer.Option(help="A reading's weight against the next.")] = 1.0,
    date_order: Annotated[
        str | None, typer.Option(help="dmy or mdy, for dates such as 01/02/2024.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Find line impedances, switch states and sensitivities from meter readings.

    The feeder must be balanced and radial. Powers are three-phase totals, injection is positive,
    and every bus is read, the source too.

    Example: dsstools estimate readings.csv --lines lines.csv --source 150 --base-kv 4.16 --out fit
    """
    from dsstools.estimation import estimator

    with progress_bar("Configurations") as progress:
        result = estimator.estimate(
            readings,
            lines,
            source=source,
            base_kv=base_kv,
            model=model,
            window=window,
            discount=discount,
            date_order=date_order,
            progress=progress,
        )
    result.save(out)

    closed = result.lines[result.lines["closed"]]
    unknown = closed.index[closed["x_ohm"].isna()].tolist()
    if json:
        facts = ("model", "time", "readings_used", "readings_incomplete", "open_switches")
        summary = {key: getattr(result, key) for key in (*facts, "candidates", "warnings")}
        print_json({"out": out, "unidentified_lines": unknown, **summary})
        return
    print(
        f"Identified {len(closed) - len(unknown)} of {len(closed)} closed lines from "
        f"{result.readings_used} readings ({result.readings_incomplete} incomplete left out)."
    )
    if result.open_switches:
        print(f"Open switches: {', '.join(result.open_switches)}\n")
        print_table(result.candidates.head(_CANDIDATES_SHOWN))
        print()
    print(f"Saved to {out}")
