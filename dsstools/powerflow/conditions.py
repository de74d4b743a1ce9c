"""The operating conditions at which a study is made."""

import os
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from dsstools.errors import InputError, listing, require_one_of
from dsstools.feeder.clock import LAST_HOUR
from dsstools.feeder.feeder import Feeder, require_feeder
from dsstools.feeder.names import as_numbers
from dsstools.feeder.shapes import timetable
from dsstools.feeder.switching import line_names
from dsstools.io.inputs import made_from
from dsstools.model.algebra import Indices, Reals
from dsstools.powerflow.changes import Changes
from dsstools.powerflow.kinds import (
    KINDS,
    checked_tables,
    energised_columns,
    known_names,
    read_file,
)
from dsstools.powerflow.switching import solved_after_switching
from dsstools.powerflow.tables import ChangeTable, aligned, closed_lines, require_rows
from dsstools.util.choices import Mode
from dsstools.util.options import checked

ByName: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, Any] | str | os.PathLike[str] | None
ForAll: TypeAlias = ByName | Sequence[float] | Reals | float
Hours: TypeAlias = float | Sequence[float] | Reals | Literal["critical", "all"] | None

_HOUR_WORDS = ("critical", "all")
_LISTED = 4  # More numbers than this are described by their range.


@checked
class Conditions:
    """Operating conditions, one in each row: loads, DERs, taps, capacitors, switches and hours.

    Every study takes them as `conditions=`. They need no feeder until then, so one table can serve
    several. What is not named keeps the feeder's value, and `Conditions()` is the feeder as it is.

    A change by name is a DataFrame with a row for each condition and a column for each name, a
    dict of lists, or the path of a CSV or Parquet file. A single number, or a table with one row,
    applies to every condition. Tables are copied, and files are read when they are used.

    Args:
        load_scale: Multiplies the loads' kW and kvar: a number, one for each condition, or by name.
        load_kw: What loads draw at their rated voltage. New kW leave the kvar as they were.
        load_kvar: The same, for vars.
        der_kw: What generators, PV systems and storage supply, before a control curtails it.
        der_kvar: The vars that they supply, where no control sets them.
        p: Added injections in kW, at nodes, buses (balanced), pairs of nodes, or devices.
        q: The same in kvar.
        taps: Positions in steps from the middle of the range.
        capacitor_steps: How many steps of each bank are in service. 0 switches it off.
        switches: `"open"` takes a line out of service, and `"closed"` puts it in. What loses its
            supply is de-energised. A blank leaves the line as it is.
        source_pu: The source's voltage: a number, one for each condition, or by Vsource.
        hours: Times in the circuit's load shapes, `"all"` of their steps, or the `"critical"` days,
            which have each month's least and peak load. The other changes apply on top. Consecutive
            hours carry taps, capacitor steps and stored energy on, as an OpenDSS run does.
        mode: The shapes that the hours follow: `daily`, `yearly` or `duty`. By default, the mode
            that the script leaves, or else the one that most devices have a shape for.

    Raises:
        InputError: A value cannot be used, or the tables' rows do not match.

    Example:
        >>> import dsstools
        >>> conditions = dsstools.Conditions(load_scale=[0.3, 1], source_pu=1.02)
        >>> conditions
        <Conditions: 2 rows; load_scale 0.3, 1; source_pu 1.02>
        >>> runs = dsstools.scenarios(dsstools.load("ieee13"), conditions=conditions, of="loss")
        >>> runs.loss["total"].round().tolist()
        [10.0, 108.0]
    """

    def __init__(
        self,
        *,
        load_scale: ForAll = None,
        load_kw: ByName = None,
        load_kvar: ByName = None,
        der_kw: ByName = None,
        der_kvar: ByName = None,
        p: ByName = None,
        q: ByName = None,
        taps: ByName = None,
        capacitor_steps: ByName = None,
        switches: ByName = None,
        source_pu: ForAll = None,
        hours: Hours = None,
        mode: Mode | None = None,
    ) -> None:
        given = {option: value for option, value in locals().items() if option in KINDS}
        self._rows: Indices | None = None  # the rows that `take_rows` chose, or None for all
        self._closed: dict[str, bool] | None = None  # each line's state, set by `by_topology`
        self._read: dict[str, ChangeTable] = {}  # so that files are not read for each topology
        self._hours, self._mode = _hours(hours), _mode(mode, hours)
        self._one_hour = hours is not None and not isinstance(hours, str) and np.ndim(hours) == 0
        self._tables = {
            option: table
            if isinstance(table, Path)
            else replace(table, values=table.values.copy("K"))
            for option, table in checked_tables(given).items()
        }
        self._labels = self._known_labels()  # This refuses tables whose rows do not match.

    @property
    def hours(self) -> Reals | Literal["critical", "all"] | None:
        """The hours as they were given: an array, `"critical"`, `"all"` or None."""
        return self._hours.copy() if isinstance(self._hours, np.ndarray) else self._hours

    @property
    def mode(self) -> str | None:
        """The mode, if one was given."""
        return self._mode

    @property
    def changes(self) -> tuple[str, ...]:
        """The options that were given, other than `hours` and `mode`."""
        return tuple(self._tables)

    @property
    def labels(self) -> pd.Index | None:
        """The rows' labels, or None where they depend on a file or on the feeder's shapes."""
        return self._labels

    def __repr__(self) -> str:
        count = None if self._labels is None else len(self._labels)
        rows = "" if count is None else f"{count:,} row{'s' * (count > 1)}; "
        return f"<Conditions: {rows}{describe(self)}>"

    def _known_labels(self) -> pd.Index | None:
        tables = {
            key: table for key, table in self._tables.items() if isinstance(table, ChangeTable)
        }
        if isinstance(self._hours, str):
            return None
        labels, _ = aligned(tables, self._hours, one_hour=self._one_hour)
        return labels if len(tables) == len(self._tables) else None


def borrowing(given: Mapping[str, Any]) -> Conditions:
    """`Conditions(**given)` for one call of a study, with no copy of its large tables."""
    conditions = Conditions()
    conditions._tables, conditions._labels = checked_tables(given), None
    return conditions


def by_topology(
    feeder: Feeder, conditions: Conditions | None
) -> list[tuple[Indices | slice, Conditions]]:
    """Group the conditions by switch states: each group's row positions, and its conditions."""
    conditions = Conditions() if conditions is None else copy(conditions)
    if "switches" not in conditions._tables or conditions._closed is not None:
        return [(slice(None), conditions)]
    require_feeder(feeder)
    tables = conditions._read = _read_tables(conditions, feeder)
    states, hours = tables["switches"].values, conditions.hours
    names = line_names(feeder, tables["switches"].names)
    if (states != states[0]).any():
        if isinstance(hours, str):  # Which days are critical must not depend on the topology.
            hours = conditions._hours = timetable(feeder, hours, conditions.mode).hours
        labels, values = aligned(tables, hours, one_hour=conditions._one_hour)
        chosen = slice(None) if conditions._rows is None else conditions._rows
        states, conditions._labels = values["switches"][chosen], labels[chosen]
    _, first, group = np.unique(states, axis=0, return_index=True, return_inverse=True)
    parts: list[tuple[Indices | slice, Conditions]] = []
    for row in np.sort(first):
        rows = np.flatnonzero(group == group[row]) if len(first) > 1 else slice(None)
        parts.append((rows, take_rows(conditions, rows)))
        parts[-1][1]._closed = closed_lines(names, states[row])
    return parts


def take_rows(conditions: Conditions, rows: Indices | slice) -> Conditions:
    """Some of the conditions, by position and in order. They keep their labels."""
    own = copy(conditions)
    if isinstance(rows, np.ndarray):
        own._rows = rows if own._rows is None else own._rows[rows]
        own._labels = None if own._labels is None else own._labels[rows]
    return own


def in_one_topology(feeder: Feeder, conditions: Conditions | None, regulators: str) -> Feeder:
    """The feeder after the conditions' switching, for a study that needs it before `base_cases`."""
    return solved_after_switching(feeder, _only_topology(feeder, conditions)[1], regulators)


def changes_of(conditions: Conditions, feeder: Feeder, regulators: str = "hold") -> Changes:
    """The conditions on one feeder: switch it, read the files, follow the hours, find the names."""
    require_feeder(feeder)
    conditions, closed = _only_topology(feeder, conditions)
    feeder = solved_after_switching(feeder, closed, regulators)
    tables, hours = _read_tables(conditions, feeder), conditions.hours
    if "switches" in tables:
        tables = {
            option: energised_columns(feeder, option, table) for option, table in tables.items()
        }
    times = None if hours is None else timetable(feeder, hours, conditions.mode)
    changes = Changes.named(feeder, tables, times, one_hour=conditions._one_hour)
    if (rows := conditions._rows) is None:
        return changes
    changes = changes.take(rows)
    if changes.timetable is None:
        return changes
    follows = changes.timetable.follows & (np.diff(rows, prepend=-2) == 1)
    return replace(changes, timetable=replace(changes.timetable, follows=follows))


def _only_topology(
    feeder: Feeder, conditions: Conditions | None
) -> tuple[Conditions, dict[str, bool]]:
    """The conditions, and whether each line that they name is closed."""
    (_, own), *others = by_topology(feeder, conditions)
    if others:
        raise InputError(
            f"the switches give {len(others) + 1} topologies, and this study takes one at a time: "
            "give each switch one state for all the operating conditions, and run it for each"
        )
    return own, own._closed or {}


def _read_tables(conditions: Conditions, feeder: Feeder) -> dict[str, ChangeTable]:
    return conditions._read or {
        option: read_file(feeder, option, table) if isinstance(table, Path) else table
        for option, table in conditions._tables.items()
    }


def carried_over(
    conditions: Conditions, feeder: Feeder, changes: Changes, base: Feeder
) -> Conditions:
    """The same conditions for a base case, which may lack some of the feeder's devices and buses.

    Its hours are those that were found for the feeder. If only new devices have shapes it has none.
    """
    own = copy(conditions)
    own._tables, own._read, own._closed = {}, {}, None
    for option, table in _read_tables(conditions, feeder).items():
        absent = known_names(feeder, option) - known_names(base, option)
        if (kept := table.without(absent.__contains__)).names:
            own._tables[option] = kept
    if (times := changes.timetable) is not None:
        own._mode = times.mode
        if isinstance(own._hours, str):
            own._hours = times.hours
        shaped = set(times.shapes.inventory.followed(times.mode))
        if shaped.isdisjoint([*base.network.devices.names, *base.network.sources]):
            try:
                timetable(base, times.hours[:1], times.mode)
            except InputError:
                own._hours = own._mode = None
    labels = own._known_labels()
    if labels is not None and len(labels) == 1:  # All that varied is absent from the base case.
        own._rows, own._labels = None, labels
    return own


def conditions_manifest(conditions: Conditions, changes: Changes) -> dict[str, Any]:
    """The entries of a result's manifest, which replace those of `feeder.provenance()`."""
    files = [table for table in conditions._tables.values() if isinstance(table, Path)]
    studied = {
        "description": describe(conditions, changes.feeder),
        "count": len(changes),
        "changes": list(conditions.changes),
        "mode": changes.timetable and changes.timetable.mode,
    }
    origin = changes.feeder.origin
    scripts = origin.made_from if origin else ()
    return {"conditions": studied, **made_from(*scripts, *files)}


def describe(conditions: Conditions, feeder: Feeder | None = None) -> str:
    """A few words for each option that was given, such as `hours 1 to 24; load_kw of 671`."""
    hours, words = conditions.hours, []
    if hours is not None:
        which = f"{hours} hours" if isinstance(hours, str) else f"hours {_numbers(hours)}"
        words.append(which + (f" ({conditions.mode})" if conditions.mode else ""))
    for option, table in conditions._tables.items():
        if isinstance(table, Path):
            words.append(f"{option} from {table.name}")
        elif table.names == [option]:
            words.append(f"{option} {_numbers(table.values[:, 0])}")
        else:
            words.append(f"{option} of {listing(table.names, 2)}")
    text = "; ".join(words) or "the feeder's own operating point"
    if hours is None and feeder and (time := script_time(feeder)):
        return f"{text}, at {time}"
    return text


def script_time(feeder: Feeder) -> str:
    """When the script stops, as in `hour 24 of the daily shapes`. Empty for a snapshot."""
    mode, hour = feeder.conditions["mode"].removesuffix("cycle"), feeder.conditions["hour"]
    if mode in ("snap", "direct"):
        return ""
    if mode in get_args(Mode):
        return f"hour {hour:g} of the {mode} shapes"
    return f"hour {hour:g} in {mode} mode"


def _numbers(values: Reals) -> str:
    if len(values) > _LISTED:
        return f"{values.min():g} to {values.max():g}"
    return ", ".join(f"{value:g}" for value in values)


def _hours(hours: Any) -> Reals | Literal["critical", "all"] | None:
    if hours is None or (isinstance(hours, str) and hours in _HOUR_WORDS):
        return hours  # type: ignore[return-value]
    require_rows("hours", hours)
    return as_numbers("hours", hours, 'or "critical" or "all"', most=LAST_HOUR).copy()


def _mode(mode: Any, hours: Hours) -> str | None:
    if mode is None:
        return None
    if hours is None:
        raise InputError("a mode chooses the shapes to follow, so it needs hours")
    mode = mode.lower() if isinstance(mode, str) else mode
    require_one_of("mode", mode, Mode)
    return str(mode)
