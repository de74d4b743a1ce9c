"""J as one product with a matrix that is kept, for a loop over the operating points of a network.

On a small feeder, SciPy takes longer to set up each sum or product than to do it.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from dsstools.model.algebra import Complexes, blocks, entries_of, with_data
from dsstools.model.devices import Branches
from dsstools.model.network import Network


class _Assembly:
    """Each entry of J as a sum of the parts of Y's entries, and of the entries of ∂i/∂w."""

    def __init__(self, admittance: sparse.csr_array, branches: Branches) -> None:
        self.admittance, order = admittance.copy(), 2 * admittance.shape[0]
        linear = admittance.tocoo()
        block, row, column = np.unravel_index(np.arange(4 * linear.nnz), (linear.nnz, 2, 2))
        signs = np.where(row < column, -1.0, 1.0)  # y acts as [[Re, -Im], [Im, Re]].
        of_y = 2 * linear.row[block] + row, 2 * linear.col[block] + column

        # Aᵀ·(∂i/∂w)·sensing has a term for each entry of a block, of A's row and of sensing's.
        scatter, sensing = branches.real_scatter.T.tocsr(), branches.real_sensing
        source, left = entries_of(scatter, np.arange(4 * len(branches.device)) // 2)
        pair, right = entries_of(sensing, source // 4 * 2 + source % 2)
        source, left = source[pair], left[pair]

        rows, columns = (
            np.r_[of_y[0], scatter.indices[left]],
            np.r_[of_y[1], sensing.indices[right]],
        )
        keys, entry = np.unique(columns.astype(np.int64) * order + rows, return_inverse=True)
        weight = np.r_[signs, -scatter.data[left] * sensing.data[right]]
        source = np.r_[2 * block + (row != column), 2 * linear.nnz + source]
        shape = len(keys), 2 * linear.nnz + 4 * len(branches.device)
        self.sums = sparse.csr_array((weight, (entry, source)), shape=shape)
        places = keys % order, keys // order
        self.jacobian = sparse.csc_array((np.ones(len(keys)), places), shape=(order, order))

    def fits(self, admittance: sparse.csr_array) -> bool:
        """Whether a Y has the same pattern."""
        same_rows = np.array_equal(admittance.indptr, self.admittance.indptr)
        return same_rows and np.array_equal(admittance.indices, self.admittance.indices)


_known: WeakKeyDictionary[Branches, _Assembly | None] = WeakKeyDictionary()


def assembled(network: Network, a: Complexes, b: Complexes) -> sparse.csc_array | None:
    """∂F/∂V, where each branch has di = a·dw + b·conj(dw).

    It is None at a network's first point, since the layout pays only if others follow.
    """
    admittance, branches = network.elements.admittance, network.devices.branches
    if branches not in _known:
        _known[branches] = None
        return None
    if (assembly := _known[branches]) is None or not assembly.fits(admittance):
        assembly = _known[branches] = _Assembly(admittance, branches)
    parts = np.concatenate([admittance.data.view(float), blocks(a, b).ravel()])
    return with_data(assembly.jacobian, assembly.sums @ parts)
