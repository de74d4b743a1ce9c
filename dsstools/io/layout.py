"""The labels of a matrix, and blocks of its rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Layout:
    """The labels of a matrix. They are saved, and read back, as text."""

    rows: pd.Index
    columns: pd.Index

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.rows), len(self.columns)

    @property
    def nbytes(self) -> int:
        """The memory that the matrix takes."""
        return 8 * len(self.rows) * len(self.columns)

    @property
    def corner(self) -> str:
        """The heading of the column that holds the rows' labels."""
        return "row" if self.rows.name is None else str(self.rows.name)


Layouts = Mapping[str, Layout]
# Consecutive rows of one matrix: its name, the position of the first, and their values.
Pieces = Iterable[tuple[str, int, np.ndarray]]
# A matrix as read from a file: the labels of its rows, those of its columns, and its values.
Labelled = tuple[list[str], list[str], np.ndarray]


def texts(labels: pd.Index) -> list[str]:
    """The labels as Python strings."""
    return [str(label) for label in labels.tolist()]
