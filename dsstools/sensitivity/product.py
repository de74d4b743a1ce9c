"""Dense products C·J⁻¹·B of sparse outputs and inputs, from the cheaper side."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array, csr_array

from dsstools.model.factors import Factors


def product(
    factors: Factors, outputs: Sequence[csr_array], inputs: Sequence[csc_array]
) -> list[list[np.ndarray]]:
    """result[i][j] = outputs[i] @ J⁻¹ @ inputs[j], dense, in either memory order."""
    if sum(c.shape[0] for c in outputs) < sum(b.shape[1] for b in inputs):
        solved = [factors.solve(c.T.toarray(), transpose=True) for c in outputs]
        return [[(b.T @ x).T for b in inputs] for x in solved]
    solved = [factors.solve(b.toarray()) for b in inputs]
    return [[c @ x for x in solved] for c in outputs]
