"""`dsstools report`"""

from typing import Annotated

from typer import Exit, Option

import dsstools
from dsstools.cli import headings as h
from dsstools.cli import options as o
from dsstools.cli.console import paragraph, print_json, progress_bar
from dsstools.cli.criteria import with_criteria


@o.with_loading
@with_criteria()
def report(
    feeder: o.FeederName,
    *,
    out: o.Page = None,
    inject: Annotated[
        str | None,
        Option(
            metavar="NODE",
            help="The node whose sensitivities are drawn. [default: the most sensitive]",
        ),
    ] = None,
    criteria: "dsstools.Criteria",
    sample: Annotated[
        int | None,
        h.advanced(
            min=1,
            metavar="N",
            help="The number of columns of each input to check against OpenDSS. [default: fewer "
            "on larger feeders]",
        ),
    ] = None,
    seed: o.Seed = 0,
    jobs: o.Jobs = None,
    json: o.Json = False,
    loading: o.Loading,
) -> None:
    """Write a report on a feeder, as one HTML file.

    The report includes a check against OpenDSS. The exit status is 1 if that check does not pass.

    Example: dsstools report ieee123 --out ieee123.html
    """
    from dsstools.report.files import usual_page
    from dsstools.report.matrix import short_name

    loaded = dsstools.load(feeder, **loading)
    out = out or usual_page(short_name(loaded), "report")
    with progress_bar("Reporting") as progress:
        facts = dsstools.write_report(
            loaded,
            out,
            inject=inject,
            criteria=criteria,
            sample=sample or "auto",
            seed=seed,
            jobs=jobs,
            progress=progress,
        )
    if json:
        print_json({"out": out, **facts})
    else:
        verdict = facts["verdict"].upper() if facts["passed"] is False else facts["verdict"]
        for finding in facts["findings"]:
            print(paragraph(f"- {finding}", "  "))
        print(f"Most sensitive: {', '.join(facts['most_sensitive'])}")
        print(f"Validation: {verdict}\nSaved as {out}")
    raise Exit(1 if facts["passed"] is False else 0)
