"""Walks over graphs of nodes or buses. The engine's process uses them too, so there is no SciPy."""

import numpy as np
from numpy.typing import NDArray

ROOT = -1
"""The parent of a tree's first vertex."""

_Indices = NDArray[np.intp]


def components(count: int, these: _Indices, those: _Indices) -> _Indices:
    """The lowest vertex that each is joined to, by edges from `these` to `those`."""
    root = np.arange(count)
    while len(these):
        np.minimum.at(root, np.maximum(these, those), np.minimum(these, those))
        while not np.array_equal(higher := root[root], root):
            root = higher
        these, those = root[these], root[those]
        apart = these != those
        these, those = these[apart], those[apart]
    return root


def depth_first(parent: _Indices, outwards: _Indices) -> _Indices:
    """The buses of `outwards`, which has each after its parent, with every subtree in one run."""
    above, size = parent.tolist(), [1] * (len(parent) + 1)
    for bus in outwards[::-1].tolist():
        size[above[bus]] += size[bus]
    children: list[list[int]] = [[] for _ in size]
    for bus in sorted(outwards.tolist(), key=lambda bus: -size[bus]):
        children[above[bus]].append(bus)
    order, waiting = [], children[ROOT][::-1]
    while waiting:
        order.append(waiting.pop())
        waiting += children[order[-1]]
    return np.array(order)
