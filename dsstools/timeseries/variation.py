"""How much each coefficient varies, gathered one step at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dsstools.model.algebra import Indices, Names, Reals

_EMPTY = {"count": 0.0, "mean": 0.0, "squares": 0.0, "min": np.nan, "max": np.nan}
_PIECE_ENTRIES = 2**18
_SIGNIFICANT = 1e-3  # of the largest in its column: a percentage of less means nothing


class Variation:
    """The running statistics of one matrix, by Welford's method. Labels may come and go."""

    def __init__(self) -> None:
        self._rows: dict[str, int] = {}
        self._columns: dict[str, int] = {}
        self._sums = {name: np.zeros((0, 0)) for name in _EMPTY}

    def add(self, rows: Names, columns: Names, values: Reals) -> None:
        """Count a step's matrix, but for its NaNs."""
        down, across = _places(self._rows, rows), _places(self._columns, columns)
        count, mean, squares, low, high = self._grown()
        if not (_is_all(down, len(self._rows)) and _is_all(across, len(self._columns))):
            given, values = values, np.full(count.shape, np.nan)
            values[np.ix_(down, across)] = given
        values = np.ascontiguousarray(values)
        np.fmin(low, values, out=low)
        np.fmax(high, values, out=high)
        known = ~np.isnan(values)
        count += known
        gap = np.where(known, values - mean, 0)
        shift = gap / np.maximum(count, 1)
        mean += shift
        squares += gap * (gap - shift)

    def pieces(self) -> Iterator[dict[str, Any]]:
        """The columns of a table with a row for each coefficient, a part of it at a time."""
        rows, columns = (np.array(list(each), dtype=object) for each in (self._rows, self._columns))
        height = max(_PIECE_ENTRIES // max(len(columns), 1), 1)
        for top in range(0, max(len(rows), 1), height):
            part = slice(top, top + height)
            count, mean, squares, low, high = (a[part].ravel() for a in self._sums.values())
            counted = np.where(count > 0, count, np.nan)
            yield {
                **entry_labels(rows[part], columns),
                "steps": count.astype(np.int64),
                "mean": np.where(count > 0, mean, np.nan),
                "std": np.sqrt(squares / counted),
                "min": low,
                "max": high,
            }

    def summary(self) -> dict[str, Any]:
        """The matrix's shape, and its coefficients' ranges as percentages of their peaks."""
        low, high = self._sums["min"], self._sums["max"]
        peak = np.nan_to_num(np.fmax(-low, high))
        down, across = np.nonzero(peak > _SIGNIFICANT * peak.max(axis=0, initial=0))
        percent = 100 * (high[down, across] - low[down, across]) / peak[down, across]
        worst = percent.argmax() if percent.size else None
        return {
            "rows": len(self._rows),
            "columns": len(self._columns),
            "median_range_percent": np.nan if worst is None else np.median(percent),
            "largest_range_percent": np.nan if worst is None else percent[worst],
            "at": "-" if worst is None else list(self._rows)[down[worst]],
            "from": "-" if worst is None else list(self._columns)[across[worst]],
        }

    def _grown(self) -> list[Reals]:
        height, width = self._sums["count"].shape
        more = ((0, len(self._rows) - height), (0, len(self._columns) - width))
        if more != ((0, 0), (0, 0)):
            for name, empty in _EMPTY.items():
                self._sums[name] = np.pad(self._sums[name], more, constant_values=empty)
        return list(self._sums.values())


def entry_labels(rows: Names, columns: Names) -> dict[str, pd.Categorical]:
    """The `row` and `column` of each entry of a matrix, taken row by row."""
    down, across = np.indices((len(rows), len(columns)), np.int32).reshape(
        2, len(rows) * len(columns)
    )
    return {
        name: pd.Categorical.from_codes(codes, pd.Index(labels, dtype=str))
        for name, codes, labels in (("row", down, rows), ("column", across, columns))
    }


def _places(known: dict[str, int], labels: Names) -> Indices:
    return np.array([known.setdefault(label, len(known)) for label in labels], dtype=int)


def _is_all(places: Indices, count: int) -> bool:
    return np.array_equal(places, np.arange(count))
