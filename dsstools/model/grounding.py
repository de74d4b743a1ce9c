"""Which nodes can take an injection to ground, as a real device would make one.

Elsewhere its current has almost no way back. The derivative is still exact, but it is huge and says
nothing of the feeder.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.linalg import splu

from dsstools.model.algebra import GROUND, Flags, Indices
from dsstools.model.floating import find_ungrounded
from dsstools.model.network import Network, Nodes, OperatingPoint

_WEAK = 60  # Z₀/Z₁. A fault to ground then draws a twentieth of a three-phase fault's current.

_found: WeakKeyDictionary[Nodes, Flags] = WeakKeyDictionary()  # No tap or power changes it.


def grounded(network: Network, point: OperatingPoint) -> Flags:
    """The phases that have a real path to ground."""
    return ~(network.floating | weakly_grounded(network) | network.neutral(point))


def weakly_grounded(network: Network) -> Flags:
    """The nodes that only devices ground, or only a source with almost no zero-sequence path."""
    if network.nodes not in _found:
        weak = find_ungrounded(network.elements, network.taps, network.devices.branches)
        _found[network.nodes] = weak | _behind_weak_sources(network)
    return _found[network.nodes] & ~network.floating


def _behind_weak_sources(network: Network) -> Flags:
    """Push a common current into each such source's bus, and see which nodes rise with it."""
    elements, behind = network.elements, np.zeros(network.size, bool)
    solve = None
    for source in np.flatnonzero(elements.kinds == "vsource"):
        phases = _phases(network, int(source))
        nodes = elements.conductors.node[phases]
        if len(phases) != 3 or GROUND in nodes:
            continue
        own = elements.primitive[phases][:, phases].toarray()
        y0, y1 = abs(own.sum()) / 3, abs(own[0, 0] - own[0, 1])
        if _WEAK * y0 > y1:
            continue
        solve = solve or splu(elements.admittance.tocsc()).solve
        rise = np.abs(solve(np.isin(np.arange(network.size), nodes).astype(complex)))
        if rise[nodes].mean() * y1 > _WEAK:  # Nothing else grounds it.
            rise /= network.nodes.base_v
            behind |= rise > rise[nodes].mean() / 2
    return behind


def _phases(network: Network, source: int) -> Indices:
    each = network.elements.conductors
    return np.flatnonzero((each.element == source) & (each.terminal == 1))
