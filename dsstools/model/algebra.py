"""Complex quantities as real ones, in the order [Re x₀, Im x₀, Re x₁, ...].

A load's current depends on the conjugate of its voltage, so the Jacobian is linear over the reals
only. In this order `x.view(float)` is the real form of a complex vector.

A vector may have a leading axis of scenarios. A matrix that is made from it is then a `Stack`.
"""

from collections.abc import Callable
from copy import copy

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsstools.model.stack import Stack

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
Names = NDArray[np.object_]
Solver = Callable[[Reals], Reals]  # from a right-hand side to the solution

GROUND = -1
"""The node index of ground. De-energised nodes count as ground."""


def selector(index: Indices, size: int) -> sparse.csr_array:
    """The matrix whose row k picks entry `index[k]` of a vector, or zero for `GROUND`."""
    picked = index != GROUND
    starts = np.concatenate([[0], np.cumsum(picked)])
    return sparse.csr_array((np.ones(starts[-1]), index[picked], starts), shape=(len(index), size))


def between(first: Indices, second: Indices, size: int) -> sparse.csr_array:
    """The matrix whose row k gives entry `first[k]` of a vector less entry `second[k]`."""
    return selector(first, size) - selector(second, size)


def diagonal(values: NDArray) -> sparse.csr_array:
    """A sparse diagonal matrix."""
    size = len(values)
    return sparse.csr_array((values, np.arange(size), np.arange(size + 1)), shape=(size, size))


def padded(matrix: sparse.sparray, rows: int = 0, columns: int = 0) -> sparse.sparray:
    """The matrix with zeros below it and to its right, up to that many rows and columns."""
    if rows <= matrix.shape[0] and columns <= matrix.shape[1]:
        return matrix
    larger = matrix.copy()
    larger.resize(max(rows, matrix.shape[0]), max(columns, matrix.shape[1]))
    return larger


def times(matrix: sparse.sparray, vector: NDArray) -> NDArray:
    """`matrix @ vector`, in each scenario."""
    return (matrix @ vector.T).T


def picked(vector: NDArray, index: Indices, ground: float = 0) -> NDArray:
    """The entries of a vector at an array of places, with a value for `GROUND`."""
    if not vector.shape[-1]:
        return np.full((*vector.shape[:-1], *index.shape), ground, vector.dtype)
    return np.where(index == GROUND, ground, vector[..., index])


def from_entries(
    data: NDArray, row: Indices, column: Indices, shape: tuple[int, int]
) -> sparse.csr_array:
    """The matrix with these entries. Those in the same place are added."""
    if data.ndim > 1:
        return Stack.summed(row, column, data.T, shape)
    return sparse.csr_array((data, (row, column)), shape=shape)


def entries_of(matrix: sparse.sparray, rows: Indices) -> tuple[Indices, Indices]:
    """Each entry of some rows (columns, if CSC): its row's place among them, and its own."""
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    among = np.arange(len(rows)).repeat(counts)
    return among, np.arange(len(among)) + (starts + counts - counts.cumsum())[among]


def with_data(matrix: sparse.sparray, data: NDArray) -> sparse.sparray:
    """Other entries on the same pattern, which is shared. Building it anew would take longer."""
    other = copy(matrix)
    other.data = data
    return other


def with_entries(
    matrix: sparse.csr_array, data: NDArray, row: Indices, column: Indices
) -> sparse.csr_array:
    """The matrix with these entries added. It keeps its pattern, if they lie within that."""
    among, entry = entries_of(matrix, row)
    found = matrix.indices[entry] == column[among]
    if not np.array_equal(among[found], np.arange(len(row))):
        return matrix + from_entries(data, row, column, matrix.shape)
    summed = with_data(matrix, matrix.data.copy())
    summed.indices = matrix.indices.copy()  # SciPy sorts in place.
    np.add.at(summed.data, entry[found], data)
    return summed


def real_form(matrix: sparse.sparray) -> sparse.csr_array:
    """The real matrix that maps the real form of x to that of `matrix @ x`."""
    rows = sparse.csr_array(matrix)
    data = blocks(rows.data.astype(complex), 0)
    shape = (2 * rows.shape[0], 2 * rows.shape[1])
    real = sparse.bsr_array((data, rows.indices, rows.indptr), shape=shape).tocsr()
    real.eliminate_zeros()
    return real


def widely_linear(a: Complexes, b: Complexes) -> sparse.csr_array:
    """The real form of x ↦ a·x + b·conj(x), entry by entry."""
    size = 2 * a.shape[-1]
    columns = np.repeat(np.arange(size).reshape(-1, 2), 2, axis=0).ravel()
    starts = np.arange(0, 2 * size + 1, 2)
    return _by_rows(blocks(a, b).reshape(2 * size, *a.shape[:-1]), columns, starts, (size, size))


def blocks(a: Complexes, b: Complexes | float) -> Reals:
    """The 2×2 blocks of `widely_linear`."""
    by_real, by_imag = (a + b).T, 1j * (a - b).T
    entries = [by_real.real, by_imag.real, by_real.imag, by_imag.imag]
    return np.stack(entries, axis=1).reshape(len(by_real), 2, 2, *a.shape[:-1])


def along(direction: Complexes, matrix: sparse.csr_array | None = None) -> sparse.csr_array:
    """The real form of x ↦ Re(conj(direction)·x), entry by entry, or of that of `matrix @ x`.

    Its transpose is the real form of t ↦ direction·t, or `matrixᴴ @ (direction·t)`, for a real t.
    """
    matrix = diagonal(np.ones(direction.shape[-1])) if matrix is None else matrix
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    data = direction[..., row] * np.conj(matrix.data)
    return _by_rows(*_pairs(data, matrix), (matrix.shape[0], 2 * matrix.shape[1]))


def real_columns(matrix: sparse.sparray) -> sparse.csc_array:
    """The real form of t ↦ `matrix @ t`, for a real t."""
    if isinstance(matrix, Stack):
        rows = along(matrix.data.T, selector(matrix.row, matrix.shape[0]))
        return rows.T @ selector(matrix.column, matrix.shape[1])
    columns, shape = matrix.tocsc(), (2 * matrix.shape[0], matrix.shape[1])
    return sparse.csc_array(_pairs(columns.data, columns), shape=shape)


def unit(phasor: Complexes) -> Complexes:
    """Each phasor over its magnitude, and zero for a zero."""
    size = np.abs(phasor)
    return phasor / np.where(size > 0, size, 1)


def positions(counts: Indices) -> Indices:
    """0, 1, ..., n - 1 for each count n, joined."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _pairs(data: Complexes, like: sparse.sparray) -> tuple[Reals, Indices, Indices]:
    """The arrays of a compressed matrix in which each entry has become its two parts."""
    indices = (2 * like.indices[:, None] + (0, 1)).ravel()
    parts = np.stack([data.real.T, data.imag.T], axis=1, dtype=float)
    return parts.reshape(len(indices), *data.shape[:-1]), indices, 2 * like.indptr


def _by_rows(
    data: Reals, columns: Indices, starts: Indices, shape: tuple[int, int]
) -> sparse.csr_array:
    if data.ndim == 1:
        return sparse.csr_array((data, columns, starts), shape=shape)
    row = np.repeat(np.arange(shape[0]), np.diff(starts))
    return Stack(row, columns.astype(np.intp), data, shape)
