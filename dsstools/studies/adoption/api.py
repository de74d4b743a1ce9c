"""Adoption: how likely a violation is when many customers add generation or load at random."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from dsstools.errors import InputError, WarningText, listing, warn
from dsstools.feeder.feeder import Feeder, require_feeder
from dsstools.feeder.names import as_numbers, by_name, device_places
from dsstools.io.capacity import require_memory
from dsstools.model.algebra import GROUND, Indices, Reals
from dsstools.powerflow.conditions import Conditions
from dsstools.sensitivity import sites as where
from dsstools.sensitivity.selection import Selection, select
from dsstools.sensitivity.sites import Sites
from dsstools.studies.adoption.cases import NO_SOLUTION, AdoptionStudy, judge_cases
from dsstools.studies.adoption.replay import choose_replays, replay_cases
from dsstools.studies.adoption.result import Adoption
from dsstools.studies.criteria import Criteria, criteria_manifest, limits_for
from dsstools.studies.criteria.definitions import at_level
from dsstools.studies.hosting.conditions import (
    ChosenConditions,
    default_conditions,
    light_load_warnings,
    solve_base_cases,
)
from dsstools.studies.hosting.device import NewDevice, OutputShape, VoltVar
from dsstools.studies.hosting.tables import base_violations_warning
from dsstools.studies.violations.summary import extremes
from dsstools.util.choices import Add, Capacitors, SteppedRegulators
from dsstools.util.options import checked
from dsstools.util.parallel import Progress

_TENTHS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_TAIL = 0.025  # on each side of a confidence interval
_PERCENTILES = (5, 50, 95)
_LEAST_SHARE = 0.2  # of the load. With less than this at full adoption, loads are likely lumped.


@checked
def adoption(
    feeder: Feeder,
    *,
    kw: float | Mapping[str, float] = 5.0,
    levels: Sequence[float] = _TENTHS,
    samples: int = 100,
    add: Add = "generation",
    customers: Selection = None,
    power_factor: float = 1.0,
    volt_var: VoltVar = False,
    shape: OutputShape = "flat",
    conditions: Conditions | None = None,
    criteria: Criteria | None = None,
    regulators: SteppedRegulators = "control",
    capacitors: Capacitors = "control",
    replay: int = 4,
    seed: int = 0,
    progress: Progress = None,
) -> Adoption:
    """The probability of a violation when a share of the customers add PV or load, at random.

    Each load is a customer, and its new device is connected as the load is. A sample has a
    violation if it has one in any operating condition, by the allowance rule of `Criteria`, or if
    its power flow has no solution.

    Args:
        feeder: From `load`, `from_opendss` or `update`.
        kw: The size of each new device. Or the size for each customer, by the load's name.
        levels: Shares of the customers, from 0 to 1. Each is rounded to whole customers.
        samples: How many random sets of customers to try at each level.
        add: `generation`, such as rooftop PV, or `load`, such as EV chargers.
        customers: The loads that may adopt, by name, bus or glob. Every load by default.
        power_factor: As in OpenDSS: vars flow with the watts, or against them if it is negative.
        volt_var: A volt-var curve, or True for that of IEEE 1547, as for `hosting_capacity`.
        shape: The devices' output as a fraction of their size: `flat`; `pv`, a clear day from 6 to
            18 h; or a number for each condition, or for each hour of a day or of a year.
        conditions: The operating conditions. By default, the days of the lightest and the peak
            load, or 30 % and 100 % of the load where there are no load shapes.
        criteria: What is limited. By default, voltage to 0.95-1.05 pu, and the normal ratings.
        regulators: Let the RegControls `control` the taps, or `hold` them.
        capacitors: Let the CapControls `control` the capacitors, or `hold` them.
        replay: How many samples to solve in OpenDSS too.
        seed: Chooses the samples.
        progress: Called with the power flows done and their total.

    Returns:
        An `Adoption`, whose `table` has the `probability` at each level.

    Example:
        >>> import dsstools
        >>> feeder = dsstools.load("ieee13")
        >>> result = dsstools.adoption(feeder, kw=100, add="load", levels=[0, 1], replay=0)
        >>> result.table.probability.tolist()
        [0.0, 1.0]
    """
    require_feeder(feeder)
    shares = np.unique(as_numbers("levels", levels, "to 1, such as 0.1 for 10 %", most=1))
    for option, count, least in (("samples", samples, 1), ("replay", replay, 0), ("seed", seed, 0)):
        if count < least:
            raise InputError(f"{option} must be a whole number from {least} up, not {count!r}")
    criteria = criteria or Criteria()
    chosen = ChosenConditions(conditions, shape)
    if conditions is None:
        chosen = default_conditions(feeder, shape, monthly=False)
    parts = solve_base_cases(feeder, chosen, regulators, capacitors)
    base = parts[0][0]
    feeder = base.feeder if len(parts) == 1 else feeder
    names, size_kw = _customers(feeder, customers, kw)
    studies = []
    for cases, output in parts:
        sites, supplied = _connections(cases.feeder, names)
        device = NewDevice.of(cases.feeder, sites, add, power_factor, volt_var)
        limits, acting = limits_for(criteria, cases.feeder), (regulators, capacitors)
        studies.append(
            AdoptionStudy(device, supplied, size_kw[supplied], cases, output, limits, *acting)
        )

    require_memory(samples * (len(names) + 200) * (3 * len(shares) + 16), "Ask for fewer samples")
    # Each sample has one order of adoption, so a higher level keeps the adopters of a lower one.
    ranks = np.random.default_rng(seed).permuted(
        np.tile(np.arange(len(names)), (samples, 1)), axis=1
    )
    counts = np.floor(shares * len(names) + 0.5 + 1e-9).astype(int)
    every = (ranks < counts[:, None, None]).reshape(-1, len(names))
    # Samples with the same adopters are one case, which is solved once.
    case = pd.factorize(np.array([row.tobytes() for row in every], object))[0]
    adopts = every[np.unique(case, return_index=True)[1]]
    outcomes, violated = judge_cases(studies, adopts, progress)
    drawn = pd.MultiIndex.from_product([shares, range(samples)], names=["level", "sample"])
    found = drawn.to_frame(index=False).assign(case=case, added_kw=(adopts @ size_kw)[case])
    found = found.join(outcomes, on="case")
    tried = choose_replays(found, replay)
    replayed, doubts = replay_cases(studies, tried, adopts[tried["case"]])

    warnings = [text for each in studies for text in _warnings(each, criteria)] + doubts
    warnings += _unsolved_warnings(found)
    if conditions is not None and add == "generation":
        warnings += light_load_warnings(base)
    warnings = [text for text in dict.fromkeys(warnings) if text not in feeder.warnings]
    warn(warnings)
    of_bases = pd.concat(extremes(each.limits, each.base_values) for each in studies)
    of_bases = of_bases.select_dtypes(float)
    manifest: dict[str, Any] = {
        "kind": Adoption.KIND,
        **feeder.provenance(),
        **base.manifest,
        **criteria_manifest(criteria),
        "add": add,
        "kw_range": [float(size_kw.min()), float(size_kw.max())],
        "samples": samples,
        "seed": seed,
        "power_factor": power_factor,
        "volt_var": device.curve_points,
        "regulators": regulators,
        "capacitors": capacitors,
        "base_case": of_bases.max().to_dict() | {"vmin_pu": float(of_bases["vmin_pu"].min())},
        "not_studied": ["protection"],
    }
    manifest["warnings"] += warnings
    elements = _elements(found, violated, samples)
    table = _by_level(found, elements, counts, len(names), list(of_bases))
    labels = base.labels.append([each.base.labels for each in studies[1:]])
    starts = np.cumsum([0, *(len(each.base) for each in studies)])
    worst = labels.take(starts[found["topology"]] + found["condition"].to_numpy())
    found["condition"] = worst.where(found["violated"])
    found = found.rename(columns={"condition": base.labels.name or "condition"})
    found = found.drop(columns=["case", "topology"]).astype({"limit": str, "element": str})
    order = pd.DataFrame(ranks.T, names, [str(k) for k in range(samples)])
    return Adoption(table, manifest, found.set_index(drawn.names), elements, order, replayed)


def _customers(feeder: Feeder, selection: Selection, kw: Any) -> tuple[pd.Index, Reals]:
    """The loads that may adopt, and the size of each one's new device."""
    devices = feeder.network.devices
    every = where.devices(feeder.network, feeder.point)
    if hasattr(kw, "keys"):
        if selection is not None:
            raise InputError("kw by name already chooses the customers: leave out customers")
        index, size_kw = by_name("kw", kw, device_places(devices.names, ("load",)), "load")
    else:
        index = select(feeder, {"pset": every}, selection)["pset"].index
        index = index[np.isin(index, devices.loads)]
        size_kw = np.full(len(index), float(kw))
    if not len(index):
        raise InputError(f"{feeder.name} has no load in service among the customers")
    if (wrong := size_kw[~((size_kw > 0) & np.isfinite(size_kw))]).size:
        raise InputError(f"kw must be above 0, not {wrong[0]:g}: add chooses generation or load")
    return pd.Index(devices.names[index], dtype=str, name="customer"), size_kw


def _connections(feeder: Feeder, names: pd.Index) -> tuple[Sites, Indices]:
    """How the customers who have supply are connected, and their places among the names."""
    every = where.devices(feeder.network, feeder.point)
    index = every.pandas.get_indexer(names)
    sites = every.take(index[index >= 0])
    pairs = sites.nodes.reshape(len(sites), sites.nodes.shape[1] // 2, 2)
    pairs = np.where(pairs[..., :1] == GROUND, pairs[..., ::-1], pairs)  # The live end goes first.
    return replace(sites, nodes=pairs.reshape(sites.nodes.shape)), np.flatnonzero(index >= 0)


def _elements(found: pd.DataFrame, violated: pd.DataFrame, samples: int) -> pd.DataFrame:
    """For each level, the share of the samples that violate each limit at each element."""
    weights = found.value_counts(["level", "case"]).reset_index()
    counts = weights.merge(violated).groupby(["level", "limit", "element"])["count"].sum()
    table = (counts / samples).rename("probability").reset_index()
    # Of those that are as likely, the one that is most often a sample's worst goes first.
    worst = found.value_counts(["level", "limit", "element"]).rename("worst").reset_index()
    table = table.merge(worst, how="left").sort_values(
        ["level", "probability", "worst"], ascending=[True, False, False]
    )
    return table.drop(columns="worst").astype({"limit": str, "element": str}).set_index("level")


def _by_level(
    found: pd.DataFrame, elements: pd.DataFrame, counts: Indices, total: int, extreme: list[str]
) -> pd.DataFrame:
    levels = found.groupby("level")
    hits, samples = levels["violated"].sum(), levels.size()
    probability = hits / samples
    # Clopper and Pearson's interval. With nobody or everybody adopting, nothing is random.
    is_random = (counts > 0) & (counts < total)
    low = betaincinv(hits.clip(1), samples - hits + 1, _TAIL)
    high = betaincinv(hits + 1, (samples - hits).clip(1), 1 - _TAIL)
    commonest = elements.groupby("level").first().reindex(hits.index)
    columns = {
        "customers": counts,
        "added_kw": levels["added_kw"].mean(),
        "probability": probability,
        "probability_low": probability.mask(is_random & (hits > 0), low),
        "probability_high": probability.mask(is_random & (hits < samples), high),
        "limit": commonest["limit"].fillna("none"),
        "element": commonest["element"].fillna("-"),
    }
    for name in extreme:
        columns |= {f"{name}_p{p}": levels[name].quantile(p / 100) for p in _PERCENTILES}
    return pd.DataFrame(columns)


def _unsolved_warnings(found: pd.DataFrame) -> list[WarningText]:
    counts = found[found["limit"] == NO_SOLUTION].groupby("level").size()
    if counts.empty:
        return []
    where = listing(f"{count:,} at {100 * level:.4g} %" for level, count in counts.items())
    words = (
        f"some samples have no solution in at least one operating condition ({where}). They count "
        "as violations, but the extremes of voltage and loading leave those conditions out"
    )
    return [WarningText("samples-unsolved", words)]


def _warnings(study: AdoptionStudy, criteria: Criteria) -> Iterator[WarningText]:
    """The base cases' violations, lumped loads, and customers without a service transformer."""
    yield from study.base.warnings
    violated = {
        name: None
        for limit, values in zip(study.limits, study.base_values, strict=True)
        for name in limit.elements[(limit.excess(values) > 0).any(axis=0)]
    }
    if violated:
        yield base_violations_warning(violated, criteria)
    if not len(sites := study.device.sites):
        return
    load_kw = -study.base.solved.point.power[:, sites.index].real.min(axis=0) / 1000
    is_primary = at_level(study.base.network, Criteria(level="primary"))[sites.nodes[:, 0]]
    if study.kw.sum() < _LEAST_SHARE * load_kw.sum() and np.median(load_kw) > 20:
        yield WarningText(
            "loads-lumped",
            f"each load counts as one customer, but the typical load is {np.median(load_kw):,.0f} "
            f"kW, so full adoption adds only {100 * study.kw.sum() / load_kw.sum():.2g} % of the "
            "load. If a load stands for many customers, raise kw to match",
        )
    if is_primary.mean() > 0.5 and criteria.level == "all":
        yield WarningText(
            "no-secondaries",
            f"{listing(sites.labels[is_primary], 2)} connect above 1 kV, so their service "
            "transformers and secondaries, where violations often begin, are not studied",
        )
