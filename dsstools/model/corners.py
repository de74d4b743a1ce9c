"""Find devices that sit on a corner of a curve or a band, where the derivative is one-sided."""

import numpy as np

from dsstools.model.algebra import Complexes, Flags, Indices, Names
from dsstools.model.controls import Response
from dsstools.model.network import Network, OperatingPoint

CURVE_REACH_PU = 2e-5
"""OpenDSS snaps a voltage within 1e-5 pu of a curve's breakpoint onto it."""

_EDGE_REACH_PU = 1e-7


def on_corners(network: Network, point: OperatingPoint) -> Names:
    """The names of the devices whose slope differs just above and just below their voltage."""
    found = [_on_band_edges(network, point), _on_var_limits(network, point)]
    found += [response.device[_on_curve_corners(response, point)] for response in network.responses]
    return network.devices.names[np.unique(np.concatenate(found))]


def _on_curve_corners(response: Response, point: OperatingPoint) -> Flags:
    m, asked = response.monitors.read(point.voltage), point.power[response.device]
    far_below, below, above, far_above = (
        response.slope(m + side * CURVE_REACH_PU, asked, dm=1) for side in (-3, -1, 1, 3)
    )
    bend = np.abs(below - far_below) + np.abs(far_above - above)  # what a smooth curve would show
    tied = (response.monitors.lead(point.voltage) < _EDGE_REACH_PU) & (above != 0)
    return (_differ(below, above) & (np.abs(above - below) > 2 * bend)) | tied


def _on_band_edges(network: Network, point: OperatingPoint) -> Indices:
    branches = network.devices.branches
    v = branches.per_unit(point.voltage)
    edges = branches.laws.edges
    near = np.flatnonzero(((np.abs(v[:, None] - edges) < _EDGE_REACH_PU) & (edges > 0)).any(axis=1))
    laws = branches.laws.take(near)
    below, above = (np.hstack(laws(v[near] + side * _EDGE_REACH_PU)) for side in (-1, 1))
    return branches.device[near[(np.abs(above - below) > 1e-4).any(axis=1)]]


def _on_var_limits(network: Network, point: OperatingPoint) -> Indices:
    pv = network.pv_buses
    on_target = np.abs(pv.monitors.read(point.voltage) - pv.target_pu) < _EDGE_REACH_PU
    return pv.device[on_target & ~point.regulating & (pv.highest_var > pv.lowest_var)]


def _differ(a: Complexes, b: Complexes) -> Flags:
    return np.abs(a - b) > 1e-6 * (np.abs(a) + np.abs(b))
