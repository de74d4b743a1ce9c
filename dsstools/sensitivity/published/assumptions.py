"""Name the devices that do not behave as a formulation assumes."""

from collections.abc import Collection, Iterator

import numpy as np

from dsstools.errors import WarningText, listing
from dsstools.model.algebra import GROUND, Indices, Names
from dsstools.model.inverters import Inverters
from dsstools.sensitivity.published.network import DenseNetwork

DELTA, VOLT_VAR, PV_BUSES = "delta", "volt-var", "PV buses"
"""What a formulation may have, beyond constant power from each node to ground."""


def broken_assumptions(dense: DenseNetwork, name: str, has: Collection[str]) -> list[WarningText]:
    """A line for each thing that the method `name` leaves out of this circuit."""
    return [
        WarningText(f"omits-{code}", f"{name} leaves out {what} of {listing(names, 3)}")
        for code, what, names in _left_out(dense, has)
        if len(names)
    ]


def _left_out(dense: DenseNetwork, has: Collection[str]) -> Iterator[tuple[str, str, Names]]:
    equations, network = dense.equations, dense.equations.network
    branches, flow, elements = network.devices.branches, equations.flow, network.elements

    def named(device: Indices) -> Names:
        return network.devices.names[np.unique(device)]

    live = flow.power != 0
    varies = np.abs(flow.slope * flow.seen) > 1e-9 * np.abs(flow.power)
    yield "law", "the voltage dependence", named(branches.device[varies])
    one_sequence = abs(branches.sensing - branches.incidence).sum(axis=1) > 0
    yield "coupling", "the coupling between the phases", named(branches.device[live & one_sequence])
    if DELTA not in has:
        between = (branches.ends != GROUND).all(axis=1)
        yield "delta", "the delta or ungrounded connection", named(branches.device[live & between])
    for response in network.responses:
        if isinstance(response, Inverters):
            reading = response.monitors.read(equations.point.voltage)
            slope = response.slope(reading, equations.point.power[response.device], dm=1)
            missed = response.device[slope.imag != 0]
            for modelled in dense.inverters if VOLT_VAR in has else ():
                missed = np.setdiff1d(missed, modelled.device)
            yield "volt-var", "the volt-var control", named(missed)
            yield (
                "volt-watt",
                "the change with voltage in the watts",
                named(response.device[slope.real != 0]),
            )
    holding = network.pv_buses.device[equations.regulating]
    missed = np.setdiff1d(holding, dense.pv_buses.device) if PV_BUSES in has else holding
    yield "pv-bus", "the voltage control", named(missed)
    fixed = np.unique(elements.conductors.element[elements.fixed_current != 0])
    yield "current", "the constant current", elements.names[fixed]
