"""Stream the steps of a series into its files."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd

from dsstools import io
from dsstools.errors import WarningText
from dsstools.feeder.clock import Clock
from dsstools.timeseries.steps import TimeStep
from dsstools.timeseries.variation import Variation, entry_labels

TABLES = ("steps", "taps", "storage", "operating_point", "variation")

# A table costs a millisecond whatever its size, so small steps are written several at a time.
_GATHERED_ENTRIES = 2**18
_GATHERED_STEPS = 128


class SeriesFiles:
    """Takes steps in order, in memory that does not grow with their number."""

    def __init__(
        self, stack: ExitStack, folder: io.ResultFolder, clock: Clock, matrices: Iterable[str]
    ) -> None:
        self._clock = clock
        self._variations = {name: Variation() for name in matrices}
        self._streams = {
            name: stack.enter_context(io.ParquetStream(folder.path(f"{name}.parquet")))
            for name in (*self._variations, *TABLES)
        }
        self._gathered: list[TimeStep] = []
        self._entries = 0
        # For each kind of warning: its first words, its first step, and its count of steps.
        self._warnings: dict[str, tuple[WarningText, int, int]] = {}
        self.failed = 0
        self.first_error = ""

    def add(self, step: TimeStep) -> None:
        """Take the next step."""
        if self._entries > _GATHERED_ENTRIES or len(self._gathered) >= _GATHERED_STEPS:
            self._write()
        self._gathered.append(step)
        for name, (rows, columns, values) in step.matrices.items():
            self._variations[name].add(rows, columns, values)
            self._entries += values.size
        kinds = {text.code: text for text in step.warnings}
        if step.error:
            self.failed += 1
            self.first_error = self.first_error or step.error
            words = f"no result: {' '.join(step.error.split())}"
            kinds[step.error_kind] = WarningText("step-failed", words)
        for kind, text in kinds.items():
            text, first, count = self._warnings.get(kind, (text, step.number, 0))
            self._warnings[kind] = (text, first, count + 1)

    def finish(self) -> pd.DataFrame:
        """Write what is left. Gives the summary of each matrix."""
        self._write()
        for name, variation in self._variations.items():
            for piece in variation.pieces():
                matrix = pd.Categorical.from_codes(np.zeros(len(piece["row"]), np.int8), [name])
                self._streams["variation"].write(pd.DataFrame({"matrix": matrix, **piece}))
        rows = {name: variation.summary() for name, variation in self._variations.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("matrix")

    def warnings(self, given: Sequence[str]) -> list[WarningText]:
        """A line for each kind of warning. One that is `given` and holds throughout is left out."""
        total = self._clock.steps
        return [
            text.after(f"at {count} of {total} steps, first at hour {self._clock.hour(first):g}")
            for text, first, count in self._warnings.values()
            if count < total - self.failed or text not in given
        ]

    def _write(self) -> None:
        steps, self._gathered, self._entries = self._gathered, [], 0
        for name in self._variations:
            for run in _alike([step for step in steps if not step.error], name):
                rows, columns, values = run[0].matrices[name]
                labels = entry_labels(rows, columns)
                again = np.tile(np.arange(values.size), len(run))
                table: dict[str, Any] = {key: each[again] for key, each in labels.items()}
                table["value"] = np.concatenate([step.matrices[name][2].ravel() for step in run])
                self._put(name, np.repeat([step.number for step in run], values.size), table)
        self._put_records(
            "steps",
            {"vm_min_pu": float, "vm_max_pu": float, "dead_nodes": np.int64, "error": str},
            [(s.number, *s.vm_range_pu, s.dead_nodes, s.error) for s in steps],
        )
        self._put_records(
            "taps",
            {"tap": str, "position": float},
            [(s.number, *tap) for s in steps for tap in s.taps.items()],
        )
        self._put_records(
            "storage",
            {"device": str, "p_kw": float, "stored_kwh": float},
            [(s.number, name, *state) for s in steps for name, state in s.storage.items()],
        )
        self._put_records(
            "operating_point",
            {"output": str, "label": str, "value": float},
            [
                (s.number, of, label, value)
                for s in steps
                for of, (labels, values) in s.outputs.items()
                for label, value in zip(labels, values.tolist(), strict=True)
            ],
        )

    def _put_records(self, name: str, types: Mapping[str, Any], records: list[tuple]) -> None:
        frame = pd.DataFrame(records, columns=["step", *types]).astype({"step": np.int64, **types})
        self._put(name, frame.pop("step").to_numpy(), dict(frame.items()))

    def _put(self, name: str, numbers: np.ndarray, columns: Mapping[str, Any]) -> None:
        first, last = (numbers[0], numbers[-1]) if len(numbers) else (0, 0)
        hours = np.array([self._clock.hour(number) for number in range(first, last + 1)])
        table = {"step": numbers.astype(np.int32), "hour": hours[numbers - first], **columns}
        self._streams[name].write(pd.DataFrame(table, copy=False))


def _alike(steps: list[TimeStep], name: str) -> list[list[TimeStep]]:
    """Runs of consecutive steps in which a matrix has the same labels."""
    runs: list[list[TimeStep]] = []
    for step in steps:
        before = runs[-1][0].matrices[name][:2] if runs else None
        if before and all(map(np.array_equal, before, step.matrices[name][:2])):
            runs[-1].append(step)
        else:
            runs.append([step])
    return runs
