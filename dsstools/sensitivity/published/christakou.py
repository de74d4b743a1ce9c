"""Christakou, Le Boudec, Paolone and Tomozei, "Efficient Computation of Sensitivity Coefficients of
Node Voltages and Line Currents in Unbalanced Radial Electrical Distribution Networks".

With constant power at every node i that is not slack, (6) and (9) are

    conj(dS_i) = conj(dĒ_i)·Σ Ȳ_ij·Ē_j + conj(Ē_i)·Σ Ȳ_ij·dĒ_j

The first sum is over all nodes, and the second leaves out the slack ones (5). The system is linear
in the real and imaginary parts of dĒ.
"""

import numpy as np

from dsstools.model.algebra import Reals
from dsstools.sensitivity.published.dense import invert
from dsstools.sensitivity.published.network import DenseNetwork


def by_power(dense: DenseNetwork) -> Reals:
    """∂[Re Ē; Im Ē]/∂[P; Q], by Algorithm 2."""
    inverse = invert(system(dense))
    inverse[:, dense.size :] *= -1  # The left side is 1 for P (7), and −j for Q (8).
    return inverse


def system(dense: DenseNetwork) -> Reals:
    """The matrix from [Re dĒ; Im dĒ] to the real and imaginary parts of conj(dS)."""
    y, e, n = dense.admittance(), dense.voltage, dense.size
    of_conjugate = np.diag(y[:n] @ e)
    of_change = e[:n, None].conj() * y[:n, :n]
    of_real, of_imag = of_change + of_conjugate, 1j * (of_change - of_conjugate)
    return np.block([[of_real.real, of_imag.real], [of_real.imag, of_imag.imag]])
