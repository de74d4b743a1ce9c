"""Where each bus is drawn: at its coordinates, or on a schematic tree."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from dsstools.feeder.tree import FeederTree
from dsstools.model.algebra import Flags, Indices, Reals
from dsstools.model.graph import ROOT
from dsstools.model.network import Network


@dataclass(frozen=True, eq=False)
class BusPositions:
    """A place for every energised bus."""

    xy: Reals
    to_scale: bool  # whether these are the script's coordinates
    guessed: Flags  # the buses that lack coordinates, on a map that is to scale
    footnote: str

    @property
    def aspect(self) -> float:
        """The height of a panel that suits it, over the width."""
        if not self.to_scale:
            return 1.0
        width, height = np.nanmax(self.xy, axis=0) - np.nanmin(self.xy, axis=0)
        return float(np.clip(height / width if width else np.inf, 0.2, 2))

    def paths(self, upper: Indices, lower: Indices) -> Reals:
        """The branches between pairs of buses, as (n, 3, 2). A schematic's turn a corner."""
        start, end = self.xy[upper], self.xy[lower]
        corner = start if self.to_scale else np.column_stack([end[:, 0], start[:, 1]])
        return np.stack([start, corner, end], axis=1)


def place_buses(network: Network, tree: FeederTree) -> BusPositions:
    """The script's coordinates if half of the primary's buses have them, and else a schematic."""
    xy, count = network.buses.xy, len(tree.parent)
    live = np.isin(np.arange(count), tree.order)
    known = live & np.isfinite(xy).all(axis=1)
    links = sparse.csr_matrix((np.ones(len(tree.links)), tree.links.T), shape=(count, count))
    _, island = csgraph.connected_components(links, directed=False)
    if (
        known[np.unique(network.nodes.bus[tree.primary])].mean() < 0.5
        or not np.isin(island[live], island[known]).all()
        or not np.ptp(xy[known], axis=0).any()
    ):
        lack = "too few" if known.any() else "no"
        footnote = f"A schematic: the script gives {lack} coordinates."
        return BusPositions(_schematic(tree), False, np.zeros(count, bool), footnote)
    missing = live & ~known
    footnote = f"Buses without coordinates ({missing.sum():,}) are drawn at their neighbours."
    return BusPositions(
        _filled(xy, known, missing, links), True, missing, footnote * bool(missing.any())
    )


def _filled(xy: Reals, known: Flags, missing: Flags, links: sparse.csr_matrix) -> Reals:
    """Each missing bus at the mean of its neighbours, so a spur lies on the bus that feeds it."""
    filled = np.where(known[:, None], xy, np.nan)
    if missing.any():
        laplacian = csgraph.laplacian(links + links.T).tocsr()[missing]
        pull = -(laplacian[:, known] @ xy[known])
        filled[missing] = splu(laplacian[:, missing].tocsc()).solve(pull)
    return filled


def _schematic(tree: FeederTree) -> Reals:
    """The trunk runs down from the source, and each lateral takes the next free lane beside it."""
    parent, order = tree.parent.tolist(), tree.order.tolist()
    depth, lane = [0] * (len(parent) + 1), [0] * (len(parent) + 1)
    for bus in order:
        depth[bus] = depth[parent[bus]] + 1
    lanes = 0
    for bus, before in zip(order[::-1], [ROOT, *order[:0:-1]], strict=True):
        if before == ROOT or parent[before] != bus:  # a leaf
            lanes += 1
            lane[bus] = lanes
        lane[parent[bus]] = lane[parent[bus]] or lane[bus]
    xy = np.full((len(parent), 2), np.nan)
    xy[order] = np.column_stack([lane, np.negative(depth)])[order]
    return xy
