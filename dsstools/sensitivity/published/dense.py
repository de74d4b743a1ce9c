"""The dense solve that all formulations share."""

import numpy as np

from dsstools.model.algebra import Reals


def solve(matrix: Reals, rhs: Reals) -> Reals:
    """matrix⁻¹·rhs. Both are overwritten.

    Each equation is scaled to its largest coefficient first. Otherwise the pivots follow the
    switches, and the tiny shunts that hold a floating section are lost in round-off.
    """
    largest = np.maximum(matrix.max(axis=1), -matrix.min(axis=1))[:, None]
    matrix /= largest
    rhs /= largest
    return np.asarray(np.linalg.solve(matrix, rhs), float)


def invert(matrix: Reals) -> Reals:
    """matrix⁻¹. The matrix is overwritten."""
    return solve(matrix, np.eye(len(matrix)))
