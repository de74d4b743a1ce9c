"""A sparse matrix for each of many scenarios, all with one pattern.

It takes the place of a SciPy matrix in sums and products, so that the formulas which give one
operating point's derivatives give those of a whole block of scenarios.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Stack:
    """The entries are in the order of their rows, and none stands twice."""

    row: NDArray[np.intp]
    column: NDArray[np.intp]
    data: NDArray  # entries × scenarios, or × 1 if they are the same in all
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any) -> "Stack":
        """A SciPy matrix as the same in every scenario. A stack stays as it is."""
        if isinstance(matrix, Stack):
            return matrix
        rows = matrix.tocsr()
        row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        return cls(row, rows.indices.astype(np.intp), rows.data[:, None], rows.shape)

    @classmethod
    def summed(
        cls, row: NDArray, column: NDArray, data: NDArray, shape: tuple[int, int], mix: Any = None
    ) -> "Stack":
        """From entries in any order. With `mix`, entry k is weight[k]·data[source[k]]."""
        weight, source = mix or (np.ones(len(row)), np.arange(len(row)))
        keys, place = np.unique(row * shape[1] + column, return_inverse=True)
        gather = sparse.csr_array((weight, (place, source)), shape=(len(keys), len(data)))
        return cls(keys // max(shape[1], 1), keys % max(shape[1], 1), gather @ data, shape)

    @classmethod
    def piled(cls, matrices: Sequence[Any]) -> "Stack":
        """The matrices, one below another."""
        parts = [cls.of(matrix) for matrix in matrices]
        tops = np.cumsum([0, *(part.shape[0] for part in parts)])
        row = np.concatenate([part.row + top for part, top in zip(parts, tops, strict=False)])
        column = np.concatenate([part.column for part in parts])
        return cls(row, column, _joined(parts), (int(tops[-1]), parts[0].shape[1]))

    @property
    def starts(self) -> NDArray[np.intp]:
        """Where each row's entries begin, and where the last one's end."""
        return np.searchsorted(self.row, np.arange(self.shape[0] + 1))

    @property
    def T(self) -> "Stack":
        """The transpose."""
        order = np.argsort(self.column, kind="stable")
        return Stack(self.column[order], self.row[order], self.data[order], self.shape[::-1])

    def at(self, scenario: int) -> sparse.csr_array:
        """One scenario's matrix."""
        data = self.data[:, scenario % self.data.shape[1]]
        return sparse.csr_array((data, self.column, self.starts), shape=self.shape)

    def add_to(self, dense: NDArray) -> None:
        """Add it to an array of scenarios × rows × columns."""
        dense[:, self.row, self.column] += self.data.T

    def __neg__(self) -> "Stack":
        return replace(self, data=-self.data)

    def __add__(self, other: Any) -> "Stack":
        both = (self, Stack.of(other))
        row, column = np.r_[self.row, both[1].row], np.r_[self.column, both[1].column]
        return Stack.summed(row, column, _joined(both), self.shape)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Stack":
        return self + -other

    def __rsub__(self, other: Any) -> "Stack":
        return -self + other

    def __rmatmul__(self, other: Any) -> "Stack":
        return Stack.of(other) @ self

    def __matmul__(self, other: Any) -> "Stack":
        other = Stack.of(other)
        starts = other.starts
        counts = np.diff(starts)[self.column]
        left = np.repeat(np.arange(len(counts)), counts)
        right = np.arange(len(left)) + (starts[self.column] - np.cumsum(counts) + counts)[left]
        row, column, shape = self.row[left], other.column[right], (self.shape[0], other.shape[1])
        if self.data.shape[1] == 1:
            return Stack.summed(row, column, other.data, shape, (self.data[left, 0], right))
        if other.data.shape[1] == 1:
            return Stack.summed(row, column, self.data, shape, (other.data[right, 0], left))
        return Stack.summed(row, column, self.data[left] * other.data[right], shape)


def _joined(parts: Sequence[Stack]) -> NDArray:
    filled = [part for part in parts if len(part.row)]
    if len(filled) == 1:
        return filled[0].data
    count = max(part.data.shape[1] for part in parts)
    return np.vstack([np.broadcast_to(part.data, (len(part.row), count)) for part in parts])
