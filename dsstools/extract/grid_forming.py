"""The grid-forming units whose current an InvControl limits."""

from dataclasses import replace

import numpy as np

from dsstools.errors import NoSolutionError
from dsstools.extract.snapshot import Snapshot
from dsstools.model.grid_forming import AmpLimits
from dsstools.model.network import Network, OperatingPoint
from dsstools.model.newton import solve

_SAME_PU = 1e-6


def with_amp_limits(
    snapshot: Snapshot, network: Network, point: OperatingPoint
) -> tuple[Network, list[str]]:
    """The network with its limits, or without and their units, if they give another solution."""
    controls, names = snapshot.tables["invcontrol"], network.elements.names
    listed = [unit for own in controls["history"][controls["Mode"] == "gfm"] for unit in own]
    if not listed or not snapshot.conditions["controls_act"]:
        return network, []
    tables = [snapshot.tables[kind] for kind in ("pvsystem", "storage")]
    tables = [t.where(np.isin(t.names, listed) & np.isin(t.names, names)) for t in tables]
    tables = [t.where(t["AmpLimit"] > 0) for t in tables]
    element = np.flatnonzero(np.isin(names, np.concatenate([t.names for t in tables])))
    if not element.size:
        return network, []
    settings = ("base_v", "AmpLimit", "AmpLimitGain")
    limits = AmpLimits(element, *(np.concatenate([t[name] for t in tables]) for name in settings))
    limited = replace(network, amp_limits=limits)
    try:
        voltage = solve(limited, point, _SAME_PU / 100, 200).equations.point.voltage
    except NoSolutionError:
        return network, list(names[element])
    agrees = np.abs(voltage - point.voltage) < _SAME_PU * network.nodes.base_v
    return (limited, []) if agrees[~network.floating].all() else (network, list(names[element]))
