"""Alzaareer et al., "New voltage sensitivity analysis for smart distribution grids using analytical
derivation: ABCD model".

[A B] of (26) and [C D] of (27) each have half as many equations as unknowns. Stacked, they are

    [A B]·[dV_r ]   [dP]
    [C D] [dV_im] = [dQ]
"""

import numpy as np

from dsstools.model.algebra import Reals, diagonal
from dsstools.sensitivity.published.dense import invert
from dsstools.sensitivity.published.network import DenseNetwork


def by_power(dense: DenseNetwork) -> Reals:
    """∂[V_r; V_im]/∂[P; Q]. By (31) the right-hand sides are the identity."""
    return with_pv_buses(dense, invert(abcd(dense)))


def abcd(dense: DenseNetwork) -> Reals:
    """The matrix of (29)."""
    y, v, n = dense.admittance(), dense.voltage, dense.size
    current = y[:n] @ v  # (3) and (4)
    g, b, v_r, v_im = y[:n, :n].real, y[:n, :n].imag, v[:n, None].real, v[:n, None].imag
    i_r, i_im = np.diag(current.real), np.diag(current.imag)
    return np.block(
        [
            [g * v_r + b * v_im + i_r, g * v_im - b * v_r + i_im],
            [g * v_im - b * v_r - i_im, -g * v_r - b * v_im + i_r],
        ]
    )


def with_pv_buses(dense: DenseNetwork, dv_du: Reals) -> Reals:
    """(35): ΔV/Δu = ∂V/∂u − ∂V/∂Q_g·[∂|V_g|/∂Q_g]⁻¹·∂|V_g|/∂u, for both parts of V."""
    pv, n = dense.pv_buses, dense.size
    if not len(pv.device):
        return dv_du
    direction = dense.voltage[:n] / np.abs(dense.voltage[:n])
    weights = pv.reading[:, :n] @ diagonal(direction)
    dvg_du = weights.real @ dv_du[:n] + weights.imag @ dv_du[n:]  # (32)
    dv_dqg, dvg_dqg = dv_du[:, n:] @ pv.share[:n], dvg_du[:, n:] @ pv.share[:n]
    # Least squares, since two generators may hold the same voltage.
    return dv_du - dv_dqg @ np.linalg.lstsq(dvg_dqg, dvg_du)[0]
