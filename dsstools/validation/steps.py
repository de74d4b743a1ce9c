"""How far to move each input: enough to be seen, and too little to leave the tangent."""

import numpy as np

from dsstools.model.algebra import GROUND
from dsstools.model.factors import factorise
from dsstools.sensitivity.linearisation import Linearisation

_MOVE_PU = 1e-3  # the largest change in any voltage
_OWN_MOVE = 0.04  # as a part of the voltage across the probe, which is small at a neutral
_OF_SET_POINT = 0.02


class StepSizes:
    """The model only suggests the size of a step. The reference's value does not depend on it."""

    def __init__(self, linear: Linearisation) -> None:
        equations, network = linear.equations, linear.equations.network
        self._linear = linear
        # A PV bus can hide a step's effect until its vars run out, so leave PV buses out.
        bordered = len(equations.regulating) > 0
        self._factors = factorise(equations.by_voltage) if bordered else linear.factors
        self._controlled = {k for response in network.responses for k in response.device}

    def __call__(self, wrt: str, place: int) -> float:
        """The step of one column, in the input's unit."""
        equations, cause = self._linear.equations, self._linear.inputs[wrt]
        nodes, point = equations.network.nodes, equations.point
        push = cause.b[:, [place]].toarray().ravel()[: self._factors.order]
        move = np.abs(self._factors.solve(push).view(complex))
        rates = [(move / nodes.base_v).max() / _MOVE_PU]
        first, *others = cause.sites.nodes[place]
        if first != GROUND and not others:
            rates.append(move[first] / abs(point.voltage[first]) / _OWN_MOVE)
        if cause.sites.axis == "device" and cause.sites.index[place] in self._controlled:
            present = abs(point.power[cause.sites.index[place]]) / cause.size[place]
            rates.append(1 / (_OF_SET_POINT * present) if present else 0)
        return 1 / max(rates) if max(rates) > 0 else 1.0
