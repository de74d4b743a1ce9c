"""Hosting capacity: the generation or load that each bus can take before it meets a limit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dsstools.errors import InputError, WarningText, listing, require_one_of, warn
from dsstools.feeder.feeder import Feeder
from dsstools.hosting import refine as refining
from dsstools.hosting.screen import ALLOWANCE_OF_RATING, ALLOWANCE_PU, Bounds, screen, with_bounds
from dsstools.io.result import TableResult
from dsstools.limits import require_band
from dsstools.model.algebra import Flags, Indices, Reals
from dsstools.parallel import Progress
from dsstools.sensitivity.linearisation import Linearisation
from dsstools.sensitivity.request import linearise
from dsstools.sensitivity.selection import Selection
from dsstools.validation.engines import map_columns


class Hosting(TableResult):
    """The capacity of each bus or node, taken one at a time.

    Attributes:
        table: `capacity_kw`; the `limit` that binds (`vmax`, `vmin`, `thermal`, `no solution` or
            `none`); the node or `element` where it does; and whether that limit was
            `already_broken`. `screen_kw` is the linear value.
        manifest: The options, the operating point and the warnings.
    """

    KIND = "hosting"


def hosting_capacity(
    feeder: Feeder,
    *,
    add: str = "generation",
    power_factor: float = 1.0,
    per: str = "bus",
    inject: Selection = None,
    vmin: float = 0.95,
    vmax: float = 1.05,
    thermal: bool = True,
    controls: str = "active",
    refine: bool = False,
    jobs: int | None = None,
    progress: Progress = None,
) -> Hosting:
    """The added kW at each bus or node that first meets a limit, with taps and capacitors held.

    Args:
        feeder: From `load` or `from_opendss`.
        add: `generation` or `load`.
        power_factor: As in OpenDSS: vars flow with the watts, or against them if it is negative.
        per: `bus` shares the power equally among a bus's phases, and `node` puts it on one.
        inject: The buses or nodes to try, as for `sensitivities`. All by default.
        vmin: The lowest voltage in pu: to neutral, or line to line in a floating section.
        vmax: The highest.
        thermal: Whether the normal ratings of lines and transformers are limits.
        controls: As for `sensitivities`.
        refine: Correct the linear screen with solves in OpenDSS, about four for each place.
        jobs: How many engines refine at once.
        progress: Called with the numbers of places refined and in all.
    """
    require_one_of("add", add, "generation", "load")
    require_one_of("per", per, "bus", "node")
    if not 0 < abs(power_factor) <= 1:
        raise InputError(f"a power factor is between -1 and 1, and not 0: {power_factor} is not")
    require_band(vmin, vmax)
    wrt = ("pbus", "qbus") if per == "bus" else ("p", "q")
    linear = linearise(feeder, of="loss", wrt=wrt, inject=inject, controls=controls)
    linear, bounds = with_bounds(linear, vmin, vmax, thermal)
    vars_per_watt = np.sign(power_factor) * np.sqrt(power_factor**-2 - 1)
    power = (1 if add == "generation" else -1) * complex(1, vars_per_watt)
    p, q = linear.inputs.values()
    places = np.flatnonzero(~p.undefined & ~_without_meaning(linear, per))
    kw, bound, upper = screen(linear, bounds, (power.real * p.b + power.imag * q.b)[:, places])
    table = _table(bounds, kw, bound, upper)
    screened = table["capacity_kw"]
    if refine:
        linear = replace(linear, outputs={of: linear.outputs[of] for of in ("vln", "vll", "im")})
        starts = zip(kw, bound, upper, strict=True)
        found = {(wrt[0], int(k)): start for k, start in zip(places, starts, strict=True)}
        job = partial(refining.refine, linear=linear, bounds=bounds, power=power, starts=found)
        finite = [column for column, start in found.items() if 0 < start[0] < np.inf]
        refined = map_columns(job, linear, finite, jobs=jobs, progress=progress, tolerance=1e-10)
        results = [refined.get(column, start) for column, start in found.items()]
        table = _table(bounds, *(np.array([row[k] for row in results]) for k in range(3)))
    table = table.assign(screen_kw=screened).set_axis(p.sites.pandas[places])
    warnings = list(_warnings(bounds, table, p.sites.pandas.difference(table.index)))
    warn(warnings)
    options = {"add": add, "power_factor": power_factor, "per": per, "vmin": vmin, "vmax": vmax}
    options |= {"thermal": thermal, "controls": controls, "refined": refine}
    manifest = {"kind": Hosting.KIND, **feeder.provenance(), **options}
    manifest["warnings"] += warnings
    return Hosting(table, manifest)


def _without_meaning(linear: Linearisation, per: str) -> Flags:
    """The nodes where nothing would be connected to ground: neutrals, and floating ones."""
    feeder, (cause, _) = linear.feeder, linear.inputs.values()
    if per == "bus":
        return np.zeros(len(cause.sites), bool)
    return (feeder.network.neutral(feeder.point) | feeder.network.floating)[cause.sites.index]


def _table(bounds: Bounds, kw: Reals, bound: Indices, upper: Flags) -> pd.DataFrame:
    bound, upper = bound.astype(int), upper.astype(bool)
    met = np.isfinite(kw) & (bound != refining.NO_SOLUTION)
    broken = met & np.where(upper, bounds.broken_high[bound], bounds.broken_low[bound])
    cases = [~np.isfinite(kw), ~met, bounds.is_current[bound], upper]
    columns = {
        "capacity_kw": kw,
        "limit": np.select(cases, ["none", "no solution", "thermal", "vmax"], "vmin"),
        "element": np.where(met, bounds.labels[bound], "-"),
        "already_broken": broken,
    }
    return pd.DataFrame(columns).astype({"limit": str, "element": str})


def _warnings(bounds: Bounds, table: pd.DataFrame, skipped: pd.Index) -> Iterator[WarningText]:
    broken = dict.fromkeys(bounds.labels[bounds.broken_low | bounds.broken_high])
    if broken:
        yield WarningText(
            "already-broken",
            f"limits are already broken at {listing(broken, 4)}: such a limit binds once it "
            f"gets {ALLOWANCE_PU} pu or "
            f"{100 * ALLOWANCE_OF_RATING:g} % of a rating worse",
        )
    if len(skipped):
        yield WarningText(
            "no-injection",
            f"left out {listing(skipped, 4)}: a neutral or a floating node takes no injection",
        )
    if len(lost := table.index[table["capacity_kw"].isna()]):
        yield WarningText(
            "search-failed",
            f"the search for a limit did not end at {listing(lost, 4)}, so the capacity is NaN",
        )
