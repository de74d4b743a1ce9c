"""Stream the steps of a series into its files."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd

from dsstools import io
from dsstools.opendss.timetable import Clock
from dsstools.studies.series_steps import Step
from dsstools.studies.series_variation import Variation, entry_labels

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
        self._gathered: list[Step] = []
        self._entries = 0
        self._remarks: dict[str, tuple[str, int, int]] = {}  # first words, first step, count
        self.failed = 0
        self.first_error = ""

    def add(self, step: Step) -> None:
        """Take the next step."""
        if self._entries > _GATHERED_ENTRIES or len(self._gathered) >= _GATHERED_STEPS:
            self._write()
        self._gathered.append(step)
        for name, (rows, columns, values) in step.matrices.items():
            self._variations[name].add(rows, columns, values)
            self._entries += values.size
        remarks = list(step.notes)
        if step.error:
            self.failed += 1
            self.first_error = self.first_error or step.error
            remarks.append(f"no result: {' '.join(step.error.split())}")
        for kind, remark in {_kind(remark): remark for remark in remarks}.items():
            words, first, count = self._remarks.get(kind, (remark, step.number, 0))
            self._remarks[kind] = (words, first, count + 1)

    def finish(self) -> pd.DataFrame:
        """Write what is left. Gives the summary of each matrix."""
        self._write()
        for name, variation in self._variations.items():
            for piece in variation.pieces():
                matrix = pd.Categorical.from_codes(np.zeros(len(piece["row"]), np.int8), [name])
                self._streams["variation"].write(pd.DataFrame({"matrix": matrix, **piece}))
        rows = {name: variation.summary() for name, variation in self._variations.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("matrix")

    def notes(self, given: Sequence[str]) -> list[str]:
        """A line for each kind of remark. One that is `given` and holds throughout is left out."""
        total = self._clock.steps
        return [
            f"at {count} of {total} steps, first at hour {self._clock.hour(first):g}: {words}"
            for words, first, count in self._remarks.values()
            if count < total - self.failed or words not in given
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


def _alike(steps: list[Step], name: str) -> list[list[Step]]:
    """Runs of consecutive steps in which a matrix has the same labels."""
    runs: list[list[Step]] = []
    for step in steps:
        before = runs[-1][0].matrices[name][:2] if runs else None
        if before and all(map(np.array_equal, before, step.matrices[name][:2])):
            runs[-1].append(step)
        else:
            runs.append([step])
    return runs


def _kind(remark: str) -> str:
    """What a remark says, without the names before its colon, or the figures and names after it."""
    names, colon, words = remark.partition(": ")
    subject = names.partition(" at ")[0] if " is NaN at " in names else ""
    return subject + re.split(r"[\d.]", words if colon else names)[0]
