"""The classical load flow, as a baseline: Newton on the power mismatch, in polar coordinates.

It has the same devices, start and sparse factors as ours, so that only the method differs.
"""

from dataclasses import replace

import numpy as np

from dsstools.errors import NoSolutionError
from dsstools.model.algebra import unit, widely_linear
from dsstools.model.equations import Equations
from dsstools.model.factors import factorise
from dsstools.model.network import Network, OperatingPoint


def power_newton(
    network: Network, point: OperatingPoint, tolerance: float, max_iterations: int = 50
) -> tuple[OperatingPoint, int]:
    """Solve V·conj(F) = 0 for the magnitudes and angles, and count the iterations."""
    for count in range(1, max_iterations + 1):
        equations, v = Equations(network, point), point.voltage
        f, none = equations.mismatch, np.zeros_like(v)
        by_voltage = widely_linear(f.conj(), none) + widely_linear(none, v) @ equations.by_voltage
        # dV = unit(V)·d|V| + jV·dθ, with d|V| and dθ as the two parts of one number.
        polar = widely_linear((unit(v) + v) / 2, (unit(v) - v) / 2)
        step = -factorise((by_voltage @ polar).tocsc()).solve((v * f.conj()).view(float))
        moved = (np.abs(v) + step[::2]) * np.exp(1j * (np.angle(v) + step[1::2]))
        point = replace(point, voltage=moved)
        if np.abs((moved - v) / network.nodes.base_v).max() <= tolerance:
            return point, count
    raise NoSolutionError("the power-mismatch load flow does not converge")
