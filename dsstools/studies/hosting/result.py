"""The result of a hosting-capacity study."""

import json
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dsstools.errors import listing, warn
from dsstools.io.folder import ResultFolder
from dsstools.io.manifest import plain
from dsstools.io.result import TableResult
from dsstools.studies.hosting import geojson
from dsstools.studies.hosting.refine import ALL_SOLVED
from dsstools.studies.terms import (
    REPLAY_SCOPE,
    count_conditions,
    criteria_of,
    describe_conditions,
    describe_controls,
    describe_device,
)


@dataclass(frozen=True, eq=False, repr=False)
class Hosting(TableResult):
    """The capacity of each bus or node, taken one at a time. `hosting_capacity` gives it.

    Attributes:
        table: `capacity_kw`; the `limit` that binds; the node or `element` where it does; whether
            the base case had `already_broken` that limit; the linear estimate `screen_kw`; and the
            `hour`, `load_scale` or `condition` that binds. Each criterion has the same for itself,
            as in `thermal_kw`, `thermal_element` and `thermal_hour`. The `level` is `primary` or
            `secondary`.
        manifest: The options, what was `held`, the operating point and the warnings.
        by_hour: The capacity in kW, as conditions × candidate buses, if that was asked for.
        replay: The capacities that were tried in OpenDSS, and whether each was `confirmed`.
        coordinates: The `x` and `y` of the candidates that have them. With any, `save` also writes
            `hosting.geojson`.
        sections: The lines whose ends have coordinates, each with the `candidate` that has the
            lower capacity. With any, `save` also writes `sections.geojson`.

    Example:
        >>> import dsstools
        >>> result = dsstools.hosting_capacity(dsstools.load("ieee13"), vmax=1.06)
        >>> result.table.loc["634", ["limit", "element"]].tolist()
        ['thermal', 'transformer.xfm1']
    """

    KIND = "hosting"
    OPTIONAL_TABLES = ("by_hour", "replay", "coordinates", "sections")

    by_hour: pd.DataFrame | None = None
    replay: pd.DataFrame | None = None
    coordinates: pd.DataFrame | None = None
    sections: pd.DataFrame | None = None

    @property
    def summary(self) -> pd.DataFrame:
        """By voltage level: the lowest, median and 90th-percentile capacity, and the limit."""
        table = self.table if "level" in self.table else self.table.assign(level="all")
        return table.groupby("level").agg(
            candidates=("capacity_kw", "size"),
            lowest_kw=("capacity_kw", "min"),
            median_kw=("capacity_kw", "median"),
            p90_kw=("capacity_kw", lambda kw: kw.quantile(0.9, interpolation="higher")),
            commonest_limit=("limit", lambda limits: limits.mode()[0]),
        )

    @property
    def terms(self) -> str:
        """In words: how the capacities were found, which controls act, and what was not studied."""
        manifest = self.manifest
        method = "Refined by power flows" if manifest["refined"] else "A linear estimate"
        parts = [
            f"{method} for each {manifest['per']} alone, {describe_device(manifest)}, "
            f"{describe_conditions(manifest)}.",
            f"Limits: {', '.join(_limits(manifest))}.",
            describe_controls(manifest),
            "Existing inverters keep their power." * ("inverters" in manifest.get("held", ())),
            "Protection is not studied.",
        ]
        if manifest["refined"] and self.by_hour is None and count_conditions(manifest) > ALL_SOLVED:
            parts.append("Only conditions that seemed able to bind were solved: one may be missed.")
        if self.replay is not None:
            count = f"{self.replay['confirmed'].sum()} of {len(self.replay)}"
            parts.append(
                f"Within 0.1 %, OpenDSS confirms {count} sampled answers, each in its own "
                f"condition. {REPLAY_SCOPE}"
            )
        return " ".join(filter(None, parts))

    @property
    def commonest_limit(self) -> str:
        """In words: the limit that binds at most buses, since one node can decide them all."""
        table, text = self.table, ""
        counts = table[table["element"] != "-"].value_counts(["limit", "element"])
        for (limit, element), count in counts.head(1).items():
            share = f"{count:,} of {len(table):,}"
            text = f"The element that limits the most buses is {element} ({limit}, {share})."
        if violated := table["already_broken"].sum():
            text += f" Violations in the base case set {violated:,} of the capacities."
        return text

    def _write(self, folder: ResultFolder) -> None:
        super()._write(folder)
        if self.coordinates is None:
            return
        crs = self.manifest.get("crs")
        warn(doubts := geojson.system_warnings(self.coordinates, crs))
        layers = {"hosting": geojson.points(self.table, self.coordinates)}
        if self.sections is not None:
            layers["sections"] = geojson.lines(self.table, self.sections)
        description = " ".join([self.terms, *(f"Note: {text}." for text in doubts)])
        for name, features in layers.items():
            text = json.dumps(
                plain(geojson.collection(features, description, crs)), allow_nan=False
            )
            folder.path(f"{name}.geojson").write_text(text + "\n", encoding="utf-8")


def lowest_of(results: list[Hosting]) -> Hosting:
    """One result from those of several topologies: each candidate's lowest capacities."""
    if len(results) == 1:
        return results[0]
    every = pd.concat([result.table for result in results])
    names = [
        name[:-3] for name in every if name.endswith("_kw") and name[:-3] + "_element" in every
    ]
    table = _lowest(every, "capacity_kw").assign(
        screen_kw=every["screen_kw"].groupby(level=0).min()
    )
    for name in names:
        own = every.filter(regex=f"^{name}_").dropna(subset=f"{name}_element")
        table[own.columns] = _lowest(own, f"{name}_kw")

    def joined(name: str) -> Any:
        tables = [each for result in results if (each := getattr(result, name)) is not None]
        return pd.concat(tables) if tables else None

    by_hour, replay, coordinates, sections = map(joined, Hosting.OPTIONAL_TABLES)
    if sections is not None:
        sections["kw"] = table["capacity_kw"][sections["candidate"]].to_numpy()
        sections = _lowest(sections, "kw").drop(columns="kw")
    manifests = [result.manifest for result in results]
    manifest = manifests[0] | {
        "warnings": list(dict.fromkeys(text for each in manifests for text in each["warnings"])),
        "exports_kw": pd.DataFrame([each["exports_kw"] for each in manifests]).max().to_dict(),
    }
    if replay is not None:
        counts = {"tried": len(replay), "confirmed": int(replay["confirmed"].sum())}
        manifest["replay"] = next(each["replay"] for each in manifests if each["replay"]) | counts
    coordinates = None if coordinates is None else _lowest(coordinates, "x")
    return Hosting(table, manifest, by_hour, replay, coordinates, sections)


def _lowest(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """For each label, its row with the lowest value."""
    ordered = table.sort_values(column, kind="stable")
    return ordered[~ordered.index.duplicated()].loc[table.index.unique()]


def _limits(manifest: dict[str, Any]) -> list[str]:
    """The first release's manifests lack the later options, so those are read with `get`."""
    limits = [str(criteria_of(manifest))]
    if observed := manifest.get("observe"):
        limits[0] += f" (voltages only at {listing(observed, 3)})"
    if change := manifest.get("voltage_change"):
        limits.append(f"a voltage change of {100 * change:g} % when it trips")
    if places := manifest.get("reverse_flow"):
        names = (f"the {name}" if "." not in name else name for name in places)
        limits.append(f"no reverse flow at {' or '.join(names)}")
    return limits
