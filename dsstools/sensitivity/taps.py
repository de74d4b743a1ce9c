"""The tap as an output, which it is where regulators respond."""

import numpy as np

from dsstools.model.algebra import GROUND, selector
from dsstools.model.equations import Equations
from dsstools.model.ideal import RegulatedEquations
from dsstools.model.network import Network, OperatingPoint
from dsstools.sensitivity import sites as where
from dsstools.sensitivity.quantity import Quantity, Rows, Unit
from dsstools.sensitivity.sites import Sites


def regulated_taps(network: Network, point: OperatingPoint) -> Sites:
    """The taps that a RegControl moves."""
    return where.taps(network, point).take(network.taps.regulated)


def position(equations: Equations, sites: Sites) -> Rows:
    """A tap that responds is one of the last unknowns. The others stay where they are."""
    unknown = np.full(len(equations.network.taps.ratio), GROUND)
    if isinstance(equations, RegulatedEquations):
        unknown[equations.ideal.tap] = np.arange(-len(equations.ideal), 0) + equations.order
    value = equations.network.taps.position[sites.index]
    return Rows(value, selector(unknown[sites.index], equations.order))


TAP = Quantity("tap position", regulated_taps, position, Unit("step", "step"))
