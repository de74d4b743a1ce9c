"""`dsstools hosting`"""

from typing import Annotated

from typer import Option

import dsstools
from dsstools.cli import options as o
from dsstools.cli.console import print_json, print_table, progress_bar

_SHOWN = 20


@o.with_loading
def hosting(
    feeder: o.FeederName,
    *,
    out: o.MaybeOut = None,
    add: Annotated[str, Option(metavar="generation|load", help="What is added.")] = "generation",
    power_factor: Annotated[
        float, Option("--power-factor", "--pf", help="Negative if vars flow against the watts.")
    ] = 1.0,
    per: Annotated[
        str, Option(metavar="bus|node", help="On all of a bus's phases, or one.")
    ] = "bus",
    inject: o.Inject = None,
    vmin: o.Vmin = 0.95,
    vmax: o.Vmax = 1.05,
    thermal: Annotated[bool, Option(help="Whether ratings are limits.")] = True,
    controls: o.Controls = "active",
    refine: Annotated[
        bool, Option("--refine", help="Correct the screen with real solves.")
    ] = False,
    jobs: o.Jobs = None,
    json: o.Json = False,
    loading: o.Loading,
) -> None:
    """Find the generation or load that each bus can take before a limit binds.

    With --out, the whole table is saved as hosting.csv.

    Example: dsstools hosting ieee13 --vmax 1.06 --refine --out capacity
    """
    loaded = dsstools.load(feeder, **loading)
    with progress_bar("Refining") as progress:
        result = dsstools.hosting_capacity(
            loaded,
            add=add,
            power_factor=power_factor,
            per=per,
            inject=inject,
            vmin=vmin,
            vmax=vmax,
            thermal=thermal,
            controls=controls,
            refine=refine,
            jobs=jobs,
            progress=progress,
        )
    if out:
        result.save(out)
    if json:
        print_json({**result.manifest, "table": result.table})
        return
    table = result.table if refine else result.table.drop(columns="screen_kw")
    print_table(table.sort_values("capacity_kw", kind="stable").head(_SHOWN), digits=5)
    if len(table) > _SHOWN:
        rest = f"All are in {out}." if out else "Save all with --out."
        median = table["capacity_kw"].median()
        print(f"\nThese are the least of {len(table)}, whose median is {median:.5g} kW. {rest}")
