"""A feeder solved at each of its operating conditions, before a study adds anything to it."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dsstools.errors import NoSolutionError, WarningText, about, listing, require_one_of
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.findings import doubt_warnings, doubts
from dsstools.feeder.following import at_state
from dsstools.io.capacity import require_memory
from dsstools.model.algebra import Flags, Indices, Reals
from dsstools.model.network import Network, OperatingPoint
from dsstools.model.solutions import Solutions
from dsstools.powerflow.changes import Changes
from dsstools.powerflow.conditions import (
    Conditions,
    changes_of,
    conditions_manifest,
    describe,
    script_time,
)
from dsstools.powerflow.solver import ScenarioSolver
from dsstools.util.choices import Capacitors, Regulators

_BLOCK_NODES = 2**20  # conditions × nodes in a block
_LEAST_BLOCK, _MOST_BLOCK = 8, 4096
_UNSOLVED = "the power flow has no solution, or the controls do not settle, with nothing added"


@dataclass(frozen=True, eq=False)
class _Cases:
    """What is known of the base cases before they are solved."""

    changes: Changes
    labels: pd.Index  # named `hour`, `load_scale` or `condition`, or unnamed for the feeder's point
    description: str  # what is studied, such as `24 operating conditions: hours 1 to 24`
    manifest: dict[str, Any]  # entries for a result's manifest, to follow `feeder.provenance()`
    warnings: tuple[WarningText, ...]

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def feeder(self) -> Feeder:
        """The feeder after the conditions' switching. A study must build on this one."""
        return self.changes.feeder

    @property
    def network(self) -> Network:
        """The feeder's network, with a device for each injection of `p` and `q`. Build on this."""
        return self.changes.network

    @property
    def point(self) -> OperatingPoint:
        """The feeder's own operating point in `network`, where those devices are at 0 kW."""
        return self.changes.point

    @property
    def taps(self) -> Indices:
        """The taps that the conditions set. A study's solver needs them as its `taps=`."""
        return self.changes.taps

    @property
    def hours(self) -> Reals | None:
        """The hour of each base case, if they follow load shapes."""
        return None if self.changes.timetable is None else self.changes.timetable.hours

    @property
    def mode(self) -> str | None:
        """Which load shapes they follow, if any: `daily`, `yearly` or `duty`."""
        return None if self.changes.timetable is None else self.changes.timetable.mode

    def name(self, k: int) -> str:
        """The name of one base case in a message, such as `hour 12`."""
        if self.labels.name is None:
            return "the feeder's own operating point"
        label = self.labels[k]
        return f"{self.labels.name} {format(label, '.10g') if isinstance(label, float) else label}"


@dataclass(frozen=True, eq=False)
class BaseCases(_Cases):
    """Solved base cases. One with no solution has NaN for its voltages."""

    solved: Solutions

    @property
    def unserved_kw(self) -> Reals:
        """In each base case, the kW that the loads with no supply would draw."""
        return self.changes.unserved_kw()

    def feeder_at(self, k: int) -> Feeder:
        """The feeder in one base case. It issues no warnings, and needs no further solve."""
        if self.labels.name is None:
            return self.feeder
        if not self.solved.converged[k]:
            raise NoSolutionError(f"{self.name(k)}: {_UNSOLVED}")
        state, conditions = self.solved.equations(k), self.feeder.conditions
        if self.hours is not None:  # Seasonal ratings go by it.
            conditions = conditions | {"hour": float(self.hours[k])}
        return at_state(
            self.changes.feeder_for(k), state.network, state.point, (), conditions=conditions
        )

    @property
    def doubts(self) -> Flags:
        """Which of them have collapsed or may have a second solution, for `doubt_warnings`."""
        return doubts(self.network, self.solved.point)

    def take(self, rows: Indices | Flags | slice) -> "BaseCases":
        """Some of the base cases."""
        rows = np.arange(len(self))[rows]
        changes, solved = self.changes.take(rows), self.solved.take(rows)
        return replace(self, changes=changes, labels=self.labels[rows], solved=solved)

    def require_solved(self) -> None:
        """Raise `NoSolutionError` if any has no solution."""
        if lost := self._unsolved():
            raise NoSolutionError(f"{listing(lost)}: {_UNSOLVED}")

    def converged_only(self) -> "BaseCases":
        """The base cases that converged, with a warning of the others. Raises if none did."""
        if not (lost := self._unsolved()):
            return self
        if len(lost) == len(self):
            self.require_solved()
        words = f"left out, since {_UNSOLVED}. The answer may be unsafe"
        warnings = (*self.warnings, *about(lost, "loading-left-out", words))
        return replace(self.take(self.solved.converged), warnings=warnings)

    def _unsolved(self) -> list[str]:
        return [self.name(k) for k in np.flatnonzero(~self.solved.converged).tolist()]


@dataclass(frozen=True, eq=False)
class BaseCaseBlocks(_Cases):
    """Base cases that are solved as they are iterated over, one `BaseCases` after another."""

    solver: ScenarioSolver | None  # None for the feeder's own point, which is taken as it is
    size: int

    def doubt_warnings(self, *found: Flags) -> list[WarningText]:
        """Warnings of the blocks' `doubts`. Those of the feeder's own point came with `load`."""
        return doubt_warnings(np.vstack(found), self.name) if self.solver else []

    def __iter__(self) -> Iterator[BaseCases]:
        shared = self.description, self.manifest, self.warnings
        if self.solver is None:
            own = Solutions.of(self.network, self.point)
            yield BaseCases(self.changes, self.labels, *shared, own)
            return
        for rows, solved in solve_blocks(self.solver, self.changes, self.size):
            yield BaseCases(self.changes.take(rows), self.labels[rows], *shared, solved)


def base_cases(
    feeder: Feeder,
    conditions: Conditions | None = None,
    *,
    regulators: Regulators = "hold",
    capacitors: Capacitors = "hold",
    tolerance: float = 1e-8,
) -> BaseCases:
    """The feeder solved at all the conditions. With none, its own point is taken as it is."""
    blocks = base_case_blocks(
        feeder, conditions, regulators=regulators, capacitors=capacitors, tolerance=tolerance
    )
    numbers = len(blocks) * (blocks.network.size + len(blocks.point.power))
    require_memory(3 * 16 * numbers, "Ask for fewer operating conditions")
    (whole,) = replace(blocks, size=len(blocks))
    return replace(whole, warnings=(*whole.warnings, *blocks.doubt_warnings(whole.doubts)))


def base_case_blocks(
    feeder: Feeder,
    conditions: Conditions | None = None,
    *,
    regulators: Regulators = "hold",
    capacitors: Capacitors = "hold",
    tolerance: float = 1e-8,
) -> BaseCaseBlocks:
    """`base_cases` in blocks, so that a year never sits in memory. Iterate over the result."""
    require_one_of("regulators", regulators, Regulators)
    require_one_of("capacitors", capacitors, Capacitors)
    conditions = Conditions() if conditions is None else conditions
    changes, words = changes_of(conditions, feeder, regulators), describe(conditions, feeder)
    manifest = conditions_manifest(conditions, changes) | _controls(changes.network)
    if not changes.columns and changes.timetable is None:
        return BaseCaseBlocks(changes, pd.Index([0.0]), words, manifest, (), None, 1)
    solver = changes.solver(regulators, capacitors, tolerance)
    words = f"{len(changes):,} operating condition{'s' * (len(changes) > 1)}: {words}"
    warnings = (*changes.warnings(regulators, capacitors), *_scaled_hour(changes))
    size = block_size(changes.network)
    return BaseCaseBlocks(changes, _labels(changes), words, manifest, warnings, solver, size)


def block_size(network: Network) -> int:
    """How many conditions to hold at once."""
    return int(np.clip(_BLOCK_NODES // network.size, _LEAST_BLOCK, _MOST_BLOCK))


def is_linked(solver: ScenarioSolver, changes: Changes) -> bool:
    """Whether any row starts from the taps or capacitor steps that the row before ends with."""
    has_runs = changes.timetable is not None and bool(changes.timetable.follows.any())
    return has_runs and solver.has_stepping_controls


def solve_blocks(
    solver: ScenarioSolver, changes: Changes, size: int
) -> Generator[tuple[slice, Solutions], None, None]:
    """The rows of each block in order, and their solutions."""
    linked, solved = is_linked(solver, changes), None
    solver.expect(len(changes))
    with closing(changes.blocks(size)) as blocks:
        for rows, part in blocks:
            if linked:
                solved = _solve_linked(solver, part, solved)
            else:
                solved = solver.solve(**vars(part.settings()))
            yield rows, solved


def _scaled_hour(changes: Changes) -> list[WarningText]:
    """Warn that `load_scale=1` need not be the peak, if the script stops within its shapes."""
    time = script_time(changes.feeder)
    if not time or changes.timetable or "load_scale" not in changes.columns:
        return []
    words = (
        f"load_scale multiplies the loads at {time}, where the script stops, so a scale of 1 may "
        "not be the peak. To follow the load shapes, give hours"
    )
    return [WarningText("scaled-hour", words)]


def _controls(network: Network) -> dict[str, list[str]]:
    """For a manifest: the taps that the script locks, and the CapControls that can act."""
    regulators = network.regulators
    locked = np.setdiff1d(regulators.tap, regulators.tap[regulators.most_steps > 0])
    return {
        "locked_taps": network.taps.labels[locked].tolist(),
        "capacitor_controls": network.capacitors.controls.names.tolist(),
    }


def _solve_linked(solver: ScenarioSolver, changes: Changes, after: Solutions | None) -> Solutions:
    assert changes.timetable is not None
    settings, follows = changes.settings(), changes.timetable.follows
    # One setting for all the hours is where each run of them starts, as in an OpenDSS script.
    for option, values in (("taps", settings.ratio), ("capacitor_steps", settings.capacitor_steps)):
        if values is not None and changes.columns[option].repeats:
            values[follows] = np.nan
    if solver.ideal:  # Taps that move smoothly end in the same place wherever they start.
        ratio = np.tile(solver.network.taps.ratio[solver.taps], (len(changes), 1))
        if settings.ratio is not None:
            ratio[:, : len(changes.taps)] = settings.ratio
        settings.ratio = ratio
    return solver.solve_linked(**vars(settings), follows=follows, after=after)


def _labels(changes: Changes) -> pd.Index:
    """Hours, the user's own labels, or the load multipliers if nothing else varies."""
    labels, scale = changes.labels, changes.columns.get("load_scale")
    if changes.timetable is not None and labels.name == "hour":
        return labels
    varying = {option for option, columns in changes.columns.items() if not columns.repeats}
    is_numbered = labels.equals(pd.RangeIndex(len(labels)))
    by_scale = varying == {"load_scale"} or (not varying and len(labels) == 1)
    if is_numbered and by_scale and scale and scale.is_for_all:
        return pd.Index(scale.values[:, 0], name="load_scale")
    return labels.to_flat_index().rename("condition")
