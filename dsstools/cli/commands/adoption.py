"""`dsstools adoption`"""

from typing import Annotated, Any

from typer import Option

import dsstools
from dsstools.cli import headings as h
from dsstools.cli import options as o
from dsstools.cli import parse
from dsstools.cli.conditions import with_conditions
from dsstools.cli.console import paragraph, print_json, print_table, progress_bar
from dsstools.cli.criteria import with_criteria

_SHOWN = 5


@o.with_loading
@with_conditions
@with_criteria()
def adoption(
    feeder: o.FeederName,
    *,
    out: o.MaybeOut = None,
    kw: Annotated[
        float,
        Option("--kw", metavar="KW", help="The size of each customer's new PV system or load."),
    ] = 5.0,
    levels: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="Adoption levels, as fractions of the customers, such as 0.1,0.5. [default: "
            "steps of 0.1]",
        ),
    ] = None,
    samples: Annotated[
        int, Option(min=1, metavar="N", help="The number of random sets of adopters at each level.")
    ] = 100,
    add: o.Add = "generation",
    customers: o.Customers = None,
    power_factor: o.PowerFactor = 1.0,
    volt_var: o.VoltVar = None,
    shape: o.Shape = "flat",
    conditions: "dsstools.Conditions | None",
    criteria: "dsstools.Criteria",
    regulators: o.SteppedRegulators = "control",
    capacitors: o.Capacitors = "control",
    replay: Annotated[
        int,
        h.advanced(
            min=0, metavar="N", help="The number of samples to solve again in OpenDSS, as a check."
        ),
    ] = 4,
    seed: o.Seed = 0,
    json: o.Json = False,
    loading: o.Loading,
) -> None:
    """Find the probability of a violation as more customers add PV or EVs.

    Each load is a customer, and adopters are drawn at random. Unless you give operating conditions,
    light load and peak load are studied. `dsstools plot adoption` draws a saved result.

    Example: dsstools adoption ieee123 --kw 40 --out rooftops
    """
    options: dict[str, Any] = dict(locals())
    for name in ("feeder", "out", "json", "loading", "levels"):
        del options[name]
    options["volt_var"] = parse.volt_var_curve(volt_var)
    options["shape"] = parse.numbers("--shape", shape, "flat", "pv")
    if levels is not None:
        options["levels"] = parse.numbers("--levels", levels)
    loaded = dsstools.load(feeder, **loading)
    with progress_bar("Solving") as progress:
        result = dsstools.adoption(loaded, **options, progress=progress)
    if out:
        result.save(out)
    if json:
        print_json({**result.manifest, "table": result.table})
        return
    _print(result)
    print(f"\nEvery sample is in {out}." if out else "\nSave every sample with --out.")


def _print(result: "dsstools.Adoption") -> None:
    table = result.table
    percent = {level: f"{100 * level:.4g} %" for level in table.index}
    some, most = (table.index[table["probability"] > least] for least in (0, 0.5))
    answer = f"No sample has a new violation, up to {percent[table.index[-1]]} adoption."
    if len(some):
        answer = f"The lowest level studied with a new violation is {percent[some[0]]} adoption."
        answer += "".join(f" Most samples have one at {percent[level]}." for level in most[:1])
    if any(text.code == "loads-lumped" for text in result.warnings):
        answer += " But these devices are small beside the model's lumped loads: see --kw."
    print(paragraph(f"{answer} {result.studied}"), end="\n\n")
    shown = table[["customers"]].assign(
        added_kw=table["added_kw"].map("{:,.0f}".format),
        probability=table["probability"].map("{:.3f}".format),
    )
    ends = table["probability_low"], table["probability_high"]
    shown["95 % interval"] = [f"{low:.3f}-{high:.3f}" for low, high in zip(*ends, strict=True)]
    base = []
    for name, value in result.manifest["base_case"].items():
        form = "{:.3f}" if name.endswith("_pu") else "{:.1f}"
        column = name.replace("_percent", "_%")
        extremes = table[f"{name}_p{5 if name == 'vmin_pu' else 95}"]
        shown[column] = extremes.map(form.format).where(extremes.notna(), "-")
        base.append(f"{column} {form.format(value)}")
    print_table(shown.rename(percent))
    words = (
        f"Only 5 % of the samples go beyond these extremes. With no adoption: {', '.join(base)}."
    )
    print("\n" + paragraph(words))
    for level in most[:1] if len(most) else some[-1:]:
        print(f"\nThe commonest violations at {percent[level]}:")
        print_table(result.elements.loc[[level]].head(_SHOWN).set_index("limit"), digits=3)
    print("\n" + paragraph(result.terms))
