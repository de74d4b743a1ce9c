"""From the capacities in every condition to the result's table and its warnings."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsstools.errors import WarningText, listing
from dsstools.studies.criteria import Criteria
from dsstools.studies.criteria.definitions import at_level
from dsstools.studies.hosting.criteria import UNFINISHED, Criterion
from dsstools.studies.hosting.study import HostingStudy


def worst_conditions(study: HostingStudy, capacities: NDArray) -> list[pd.DataFrame]:
    """For each criterion, every candidate's lowest capacity, and where and when it binds."""
    return [_worst(study, each, capacities[:, k]) for k, each in enumerate(study.criteria)]


def capacity_table(
    study: HostingStudy, by_criterion: list[pd.DataFrame], estimate_kw: NDArray
) -> pd.DataFrame:
    """The lowest capacity of each candidate, and then that of each criterion alone."""
    binding, axis = _binding(by_criterion), study.cases.labels.name
    capped = np.isinf(binding["kw"]) & np.isfinite(study.max_kw)
    columns = {
        "capacity_kw": binding["kw"].mask(capped, study.max_kw),
        "limit": binding["limit"].mask(capped, "max_kw"),
        "element": binding["element"],
        "already_broken": binding["headroom"] < 0,
        "screen_kw": estimate_kw,
    }
    if axis:
        columns[str(axis)] = binding["label"]
    parts = {"kw": "kw", "element": "element"} | ({axis: "label"} if axis else {})
    for criterion, own in zip(study.criteria, by_criterion, strict=True):
        columns |= {f"{criterion.limit.name}_{name}": own[part] for name, part in parts.items()}
    return pd.DataFrame(columns)


def levels(study: HostingStudy) -> pd.Series:
    """Whether each candidate is on the `primary`, above 1 kV, or on a `secondary`."""
    sites = study.device.sites
    is_primary = at_level(study.cases.network, Criteria(level="primary"))[sites.nodes[:, 0]]
    return pd.Series(np.where(is_primary, "primary", "secondary"), sites.pandas, dtype=str)


def export_warnings(exports_kw: dict[str, float], *, is_limited: bool) -> list[WarningText]:
    """Where the base cases already have reverse flow, or no forward flow to reverse."""
    if not exports_kw:
        return []
    most_kw, names = max(exports_kw.values()), listing(exports_kw, 3)
    state = f"the feeder already exports up to {most_kw:,.0f} kW through {names}"
    if most_kw < 0.5:
        state = f"no power flows forward through {names} at the lightest load"
    outcome = (
        "so the reverse-flow limit leaves only its allowance"
        if is_limited
        else "so no generation fits if reverse flow is forbidden there. The capacities allow it"
    )
    return [WarningText("already-exports", f"{state}, {outcome}")]


def base_violations_warning(names: Iterable[str], criteria: Criteria) -> WarningText:
    """The warning that the base cases have violations at these nodes and elements."""
    return WarningText(
        "already-broken",
        f"the base case already has violations at {listing(names, 4)}: each may get worse by its "
        f"allowance, {criteria.allowance_pu:g} pu or {criteria.allowance_percent:g} % of a rating",
    )


def table_warnings(
    study: HostingStudy, by_criterion: list[pd.DataFrame], criteria: Criteria
) -> Iterator[WarningText]:
    """The base cases' violations, a limit that sets most capacities, and searches that failed."""
    violated = dict.fromkeys(name for c in study.criteria for name in c.limit.elements[c.violated])
    if violated:
        yield base_violations_warning(violated, criteria)
    binding = _binding(by_criterion)
    near = binding[binding["is_near"]]
    if len(near) > max(len(binding) / 2, 1):
        yield WarningText("limit-nearly-met", _nearly_met(study, near, len(binding)))
    if len(lost := binding.index[binding["limit"] == "search failed"]):
        yield WarningText(
            "search-failed",
            f"the search for a limit did not end at {listing(lost, 4)}, so more may fit there",
        )


def _binding(by_criterion: list[pd.DataFrame]) -> pd.DataFrame:
    """Each candidate's row from the criterion that binds there."""
    which = np.argmin([each["kw"] for each in by_criterion], axis=0)
    return pd.concat(by_criterion).iloc[which * len(which) + np.arange(len(which))]


def _nearly_met(study: HostingStudy, near: pd.DataFrame, count: int) -> str:
    (limit, element), own = max(near.groupby(["limit", "element"]), key=lambda each: len(each[1]))
    headroom, unit = own["headroom"].min(), own["unit"].iloc[0]
    gap = f"{headroom:.5f} pu" if unit == "pu" else f"{100 * headroom:.2g} %"
    gap += " of its rating" * (unit == "A")
    state = "is already violated" if headroom < 0 else f"starts only {gap} away"
    words = f"the {limit} limit at {element} {state}, and sets {len(own):,} of {count:,} capacities"
    if len(near) > len(own):
        words += f"; other limits that are violated or nearly met set {len(near) - len(own):,} more"
    has_regulators = study.cases.feeder.network.taps.regulated.any()
    if unit == "pu" and has_regulators and study.criteria[0].regulators == "hold":
        words += '. Taps are fixed: set regulators to "ideal" to let them act'
    return words


def _worst(study: HostingStudy, criterion: Criterion, capacities: NDArray) -> pd.DataFrame:
    condition, limit = capacities["kw"].argmin(axis=0), criterion.limit
    found = capacities[condition, np.arange(len(condition))]
    kw, bound = np.where(found["kw"] > study.max_kw, np.inf, found["kw"]), found["bound"]
    binds = np.isfinite(kw) & (bound >= 0)
    side = np.take(limit.sides, bound % 2)
    headroom = np.where(binds, criterion.headroom(condition, bound), np.nan)
    labels = study.cases.labels.take(condition)
    columns = {
        "kw": kw,
        "limit": np.select(
            [~np.isfinite(kw), bound == UNFINISHED, ~binds],
            ["none", "search failed", "no solution"],
            side,
        ),
        "element": np.where(binds, limit.elements[bound // 2], "-"),
        "headroom": headroom,
        "is_near": (headroom < limit.near) & (limit.near > 0),
        "unit": limit.unit,
        "condition": condition,
        "label": labels.where(np.isfinite(kw)),
        "switched": found["switched"],
        "criterion": limit.name,
    }
    table = pd.DataFrame(columns, study.device.sites.pandas)
    return table.astype({"limit": str, "element": str})
