"""Induction machines: one impedance for each sequence, at the slip that gives the power asked."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsstools.model.algebra import Complexes, Flags, Reals
from dsstools.model.controls import Response, clip, root


@dataclass(frozen=True, eq=False)
class Machines(Response):
    """Each machine is two units, which both monitor its positive-sequence voltage.

    The admittance is Y(s) = (G(s) + jB(s))/D(s), with real quadratics G, B and D in the slip. The
    positive sequence sees Y(s), and the negative one Y(2 − s).
    """

    rating: Reals  # VA, the base of Y
    quadratics: Reals  # (G, B or D, power of s, n)
    slip_range: Reals  # (2, n). Both ends are the same for a fixed slip
    is_negative: Flags

    def output(self, m: NDArray, p: NDArray, q: NDArray) -> tuple[NDArray, NDArray]:
        """The power that each sequence's impedance would inject at 1 pu."""
        slip = self._slip(-p / (self.rating * m**2))
        s = np.where(self.is_negative, 2 - slip, slip)
        g, b, d = (c0 + s * (c1 + s * c2) for c0, c1, c2 in self.quadratics)
        return -self.rating * g / d, self.rating * b / d

    def _slip(self, conductance: NDArray) -> NDArray:
        """The stable root of G(s) = conductance·D(s). Past pull-out the slip runs to its limit."""
        c, b, a = (g - conductance * d for g, d in zip(*self.quadratics[::2], strict=True))
        discriminant = b**2 - 4 * a * c
        runaway = np.sign(np.real(conductance)) * 1e9
        slip = np.where(np.real(discriminant) > 0, -2 * c / (b + root(discriminant)), runaway)
        return clip(slip, *self.slip_range)


def admittance_quadratics(stator: Complexes, rotor: Complexes, magnetising: Reals) -> Reals:
    """G, B and D of Y(s) = 1/[Zs + jXm ∥ (Rr/s + jXr)] = (n₀ + n₁·s)/(d₀ + d₁·s)."""
    n0, n1 = rotor.real, 1j * (rotor.imag + magnetising)
    d0, d1 = (stator + 1j * magnetising) * n0, stator * n1 - magnetising * rotor.imag
    top = np.array([n0 * d0.conj(), n0 * d1.conj() + n1 * d0.conj(), n1 * d1.conj()])
    bottom = np.array([abs(d0) ** 2, 2 * (d0 * d1.conj()).real, abs(d1) ** 2])
    return np.array([top.real, top.imag, bottom])
