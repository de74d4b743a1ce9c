"""Maharjan, Cheng and Wang, "Generalized Analytical Estimation of Sensitivity Matrices in
Unbalanced Distribution Networks".

The conjugate of the power balance (16), with delta loads and volt-var inverters, is

    conj(S_F − S_Y − Γ·S_Δ + S_G) = conj(Ē) ⊙ Ȳ·Ē

and its derivative (19) is F = C·dE + j·D·dθ, where F = conj(dS_F). The signs here are derived from
the balance: docs/published.md lists where the printed ones differ.
"""

import numpy as np
from scipy import sparse

from dsstools.model.algebra import Complexes, Reals, diagonal
from dsstools.sensitivity.published.dense import solve
from dsstools.sensitivity.published.network import DenseNetwork


def by_power(dense: DenseNetwork) -> Reals:
    """∂[E; θ]/∂[P; Q]: (31) and (32), side by side."""
    count, n = len(dense.voltage), dense.size
    c, d = coefficients(dense)
    matrix = np.block([[c.real, -d.imag], [c.imag, d.real]])  # (27)
    del c, d
    slack, own = np.r_[n:count, count + n : 2 * count], np.r_[:n, count : count + n]
    matrix[slack] = 0  # (35)
    matrix[slack, slack] = 1
    f = np.zeros((2 * count, 2 * n))  # (36)
    f[own, np.arange(2 * n)] = np.repeat([1, -1], n)
    return solve(matrix, f)[own]


def coefficients(dense: DenseNetwork) -> tuple[Complexes, Complexes]:
    """C and D, of (20) to (25)."""
    y, e = dense.admittance(), dense.voltage
    a, current, pi = e / np.abs(e), y @ e, delta_slope(dense).conj()
    c1, c2 = diagonal(a.conj() * current), e.conj()[:, None] * y * a
    c3, c4 = pi @ diagonal(a.conj()), 1j * droops(dense)
    d1, d2 = -diagonal(e.conj() * current), e.conj()[:, None] * y * e
    d3 = -pi @ diagonal(e.conj())
    return c2 + (c1 + c3 + c4), d2 + (d1 + d3)


def delta_slope(dense: DenseNetwork) -> sparse.csr_array:
    """Π = ∂(Γ·S_Δ)/∂Ē of (47), where Γ of (7) shares a delta load between its two nodes."""
    incidence, load = dense.delta_loads()
    e = dense.voltage
    across = incidence @ e
    gamma = diagonal(e) @ incidence.T @ diagonal(1 / across)
    return diagonal(gamma @ load / e) - gamma @ diagonal(load / across) @ incidence


def droops(dense: DenseNetwork) -> sparse.csr_array:
    """Ψ + Ω = ∂Q_G/∂E: m for a single-phase unit (11), and a block of m/9 for three phases (44).

    A PV bus is a unit with a very large droop (section II-B4).
    """
    units = (*dense.inverters, dense.pv_buses)
    return sum(each.share @ diagonal(each.droop) @ each.reading for each in units)
