"""The order in which the nodes are eliminated, and where each number of the factors lies.

J is held as 2×2 real blocks, one for each pair of joined nodes, and is factored with no pivoting
but that inside a block. So its pattern, and the list of operations, serve every scenario.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dsstools.model.algebra import Indices, Reals, diagonal, positions
from dsstools.model.graph import ROOT, depth_first

ROUND_OFF_PU = 3e-8
"""A Newton step this short that leads to no shorter one is round-off."""


class Pattern(NamedTuple):
    """Nodes are counted by their places in the order. Each slot holds one block, row by row.

    The slots of node k's pivot and of the column below it begin at k + starts[k]. Those of the row
    to its right begin at starts[k], counted from the end of the last pivot's.
    """

    node: Indices  # at each place
    place: Indices  # of each node, and last that of a spare one, which stands for ground
    starts: Indices
    later: Indices  # the places that each is joined to when it is eliminated
    targets: Indices  # for each pair of those, the slot that its elimination changes

    @property
    def slot_count(self) -> int:
        """The blocks in the factors."""
        return len(self.node) + 2 * len(self.later)

    def slots(self, row: Indices, column: Indices) -> Indices:
        """The slot of the block at each pair of places."""
        size, row, column = len(self.node), row.astype(np.intp), column.astype(np.intp)
        keys = np.repeat(np.arange(size) * size, np.diff(self.starts)) + self.later
        entry = np.searchsorted(keys, np.minimum(row, column) * size + np.maximum(row, column))
        beside = np.where(row > column, column + 1 + entry, size + len(keys) + entry)
        return np.where(row == column, row + self.starts[row], beside)

    def numbers(self, row: Indices, column: Indices) -> Indices:
        """Where each entry of a real form lies among the numbers of all slots."""
        slot = self.slots(self.place[row // 2], self.place[column // 2])
        return 4 * slot + 2 * (row % 2) + column % 2

    def laid_out(self, matrix: sparse.sparray) -> Reals:
        """The numbers of all slots, for a real form."""
        entries = matrix.tocoo()
        places = self.numbers(entries.row, entries.col)
        return np.bincount(places, entries.data, 4 * self.slot_count).astype(float)


def find_pattern(size: int, these: Indices, those: Indices) -> Pattern:
    """The pattern of a matrix that joins `these` nodes to `those`, in order of minimum degree."""
    links = sparse.csr_array((np.ones(len(these)), (these, those)), shape=(size, size))
    links = (links + links.T).sign()
    # SuperLU orders and fills a matrix of the same graph, in which nothing cancels or underflows.
    laplacian = diagonal(links.sum(axis=1) + 1e-9) - links
    options = {"diag_pivot_thresh": 0, "relax": 1, "options": {"SymmetricMode": True}}
    lu = splu(laplacian.tocsc(), "MMD_AT_PLUS_A", panel_size=1, **options)
    filled = sparse.tril(lu.L, -1, format="coo")
    # With each subtree of the elimination in one run, the numbers in use stay in the cache.
    parent = np.full(size, size)
    np.minimum.at(parent, filled.col, filled.row)
    outwards = depth_first(np.where(parent == size, ROOT, parent), np.arange(size)[::-1])
    again = np.argsort(outwards[::-1])
    lower = sparse.csc_array((filled.data, (again[filled.row], again[filled.col])), filled.shape)
    place, starts = again[lu.perm_c], lower.indptr.astype(np.intp)
    pattern = Pattern(np.argsort(place), np.append(place, size), starts, lower.indices, starts[:0])
    counts = np.diff(starts)
    first, width = np.repeat(starts[:-1], counts**2), np.repeat(counts, counts**2)
    below, right = np.divmod(positions(counts**2), width)
    targets = pattern.slots(lower.indices[first + below], lower.indices[first + right])
    return Pattern(*map(unsigned, pattern._replace(targets=targets)))


def unsigned(index: Indices) -> np.ndarray:
    """Compiled code then need not allow for counting from the end."""
    return index.astype(np.uint32)
