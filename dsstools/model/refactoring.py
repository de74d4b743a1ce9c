"""New factors for a Jacobian whose pattern has been met before, at a fraction of SuperLU's cost."""

import threading
from functools import partial

import numpy as np
from scipy.sparse import csc_array

from dsstools.lanes import aligned
from dsstools.model import block_lu
from dsstools.model.algebra import Reals, Solver
from dsstools.model.block_lu import MOST_GROWTH, NO_ENTRIES, WIDTH
from dsstools.model.pattern import find_pattern


class Refactoring:
    """The ordering of a matrix of even order, and where its entries lie among the slots."""

    def __init__(self, matrix: csc_array) -> None:
        entries = matrix.tocoo()
        self._pattern = find_pattern(matrix.shape[0] // 2, entries.row // 2, entries.col // 2)
        ends = entries.row, entries.col
        self._places = self._pattern.numbers(*ends), self._pattern.numbers(*ends[::-1])
        self._lu, self._turn = aligned(4 * self._pattern.slot_count, WIDTH), threading.Lock()

    def solvers(self, data: Reals) -> tuple[Solver, Solver] | None:
        """What solves with the matrix of these entries and with its transpose, if the pivots do."""
        solvers, growth = [], np.empty(WIDTH)
        for places in self._places:
            numbers = np.zeros(len(self._lu))
            numbers[places] = data
            with self._turn:
                block_lu.factor(self._pattern, numbers, NO_ENTRIES, 0, self._lu, growth)
                solvers.append(partial(self._solve, self._lu[:, 0].copy()))
            if not growth[0] < MOST_GROWTH:
                return None
        return solvers[0], solvers[1]

    def _solve(self, factors: Reals, rhs: Reals) -> Reals:
        columns = rhs.reshape(len(rhs), rhs.size // len(rhs))
        whole = np.zeros((len(rhs), -(-columns.shape[1] // WIDTH) * WIDTH))
        whole[:, : columns.shape[1]] = columns
        block_lu.solve(self._pattern, factors, whole, whole, aligned(len(rhs), WIDTH))
        return whole[:, 0].copy() if rhs.ndim == 1 else whole[:, : columns.shape[1]]
