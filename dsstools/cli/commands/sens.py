"""`dsstools sens`"""

import dsstools
from dsstools.cli import options as o
from dsstools.cli.console import print_json, progress_bar


@o.with_loading
def sens(
    feeder: o.FeederName,
    out: o.Out,
    *,
    of: o.Of = "vm,va",
    wrt: o.Wrt = "p,q,tap",
    inject: o.Inject = None,
    observe: o.Observe = None,
    taps: o.Taps = None,
    units: o.Units = "pu",
    controls: o.Controls = "active",
    method: o.Method = "sparse",
    format: o.Format = "csv",
    json: o.Json = False,
    loading: o.Loading,
) -> None:
    """Compute sensitivity matrices, and save them.

    Example: dsstools sens ieee13 --out results --inject 671.1,675
    """
    from dsstools.io import estimated_size, human_size
    from dsstools.sensitivity.api import export_linearisation
    from dsstools.sensitivity.linearise import linearise

    linear = linearise(
        dsstools.load(feeder, **loading),
        of=of,
        wrt=wrt,
        inject=inject,
        observe=observe,
        taps=taps,
        units=units,
        controls=controls,
        method=method,
    )
    layouts = linear.layouts
    if not json:
        size = human_size(estimated_size(format, layouts))
        print(f"{feeder}: about {size} of {format} files", flush=True)
    with progress_bar("Writing") as progress:
        manifest = export_linearisation(linear, out, format, progress)
    if json:
        print_json({"out": out, **manifest})
        return
    width = max(map(len, layouts))
    for name, layout in layouts.items():
        rows, columns = layout.shape
        print(f"  {name:{width}}  {rows} x {columns}  {manifest['matrix_units'][name]}")
    print(f"Saved in {out}")
