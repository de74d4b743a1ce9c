"""Find devices that sit on a corner of a curve or a band, where the derivative is one-sided."""

import numpy as np

from dsstools.model.algebra import Complexes, Flags
from dsstools.model.controls import Response
from dsstools.model.network import Network, OperatingPoint

CURVE_REACH_PU = 2e-5
"""OpenDSS snaps a voltage within 1e-5 pu of a curve's breakpoint onto it."""

_EDGE_REACH_PU = 1e-7


def on_corners(network: Network, point: OperatingPoint) -> Flags:
    """The devices whose slope differs just above and just below their voltage, in each scenario."""
    found = _on_band_edges(network, point)
    if len(network.pv_buses.device):
        found[..., network.pv_buses.device] |= _on_var_limits(network, point)
    for response in network.responses:
        *scenario, unit = np.nonzero(_on_curve_corners(response, point))
        found[*scenario, response.device[unit]] = True
    return found


def _on_curve_corners(response: Response, point: OperatingPoint) -> Flags:
    m, asked = response.monitors.read(point.voltage), point.power[..., response.device]
    far_below, below, above, far_above = (
        response.slope(m + side * CURVE_REACH_PU, asked, dm=1) for side in (-3, -1, 1, 3)
    )
    bend = np.abs(below - far_below) + np.abs(far_above - above)  # what a smooth curve would show
    tied = (response.monitors.lead(point.voltage) < _EDGE_REACH_PU) & (above != 0)
    return (_differ(below, above) & (np.abs(above - below) > 2 * bend)) | tied


def _on_band_edges(network: Network, point: OperatingPoint) -> Flags:
    branches, found = network.devices.branches, np.zeros(point.power.shape, bool)
    v = branches.per_unit(point.voltage)
    for edge in branches.laws.edges.T:
        *scenario, near = np.nonzero((np.abs(v - edge) < _EDGE_REACH_PU) & (edge > 0))
        if near.size:
            laws, own = branches.laws.take(near), v[*scenario, near]
            below, above = (np.hstack(laws(own + side * _EDGE_REACH_PU)) for side in (-1, 1))
            bends = (np.abs(above - below) > 1e-4).any(axis=1)
            np.logical_or.at(found, (*scenario, branches.device[near]), bends)
    return found


def _on_var_limits(network: Network, point: OperatingPoint) -> Flags:
    pv = network.pv_buses
    on_target = np.abs(pv.monitors.read(point.voltage) - pv.target_pu) < _EDGE_REACH_PU
    return on_target & ~point.regulating & (pv.highest_var > pv.lowest_var)


def _differ(a: Complexes, b: Complexes) -> Flags:
    return np.abs(a - b) > 1e-6 * (np.abs(a) + np.abs(b))
