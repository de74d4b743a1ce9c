"""The linear screen of hosting capacity: how far each injection goes before it meets a limit."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dsstools.model.algebra import Flags, Indices, Names, Reals, along, diagonal, selector
from dsstools.sensitivity.linearisation import Linearisation
from dsstools.sensitivity.product import product

ALLOWANCE_PU = 1e-3
"""How much worse a voltage that is already outside its limits may get before it counts."""

ALLOWANCE_OF_RATING = 0.01
"""The same for a current that is already over its rating."""

_NO_REAL_ROOM = 0.05  # of the capacity that the unbroken limits leave
_BLOCK_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class Bounds:
    """The range of each watched voltage, then of each watched current."""

    labels: Names
    value: Reals
    low: Reals  # A current's is minus its rating.
    high: Reals
    is_current: Flags
    broken_low: Flags
    broken_high: Flags

    def usage(self, value: Reals) -> Reals:
        """How much of the room between each present value and its limit a new value takes."""
        change = value - self.value
        return np.maximum(change / (self.high - self.value), change / (self.low - self.value))


def watch(
    linear: Linearisation, vmin: float, vmax: float, thermal: bool
) -> tuple[Linearisation, Bounds]:
    """Keep the rows that have limits, of the outputs vln, vll and im.

    Those are phases to neutral, or to each other where they float, and the rated conductors of
    each element's first terminal, as in OpenDSS's own overload report.
    """
    network, (vln, vll, im) = linear.feeder.network, linear.outputs.values()
    each, conductor = network.elements.conductors, im.sites.index
    rated = ((each.terminal == 1) & each.is_phase & np.isfinite(each.rating_a))[conductor] & thermal
    vln = vln.rows(~network.floating[vln.sites.nodes[:, 0]] & ~vln.undefined)
    vll = vll.rows(network.floating[vll.sites.nodes[:, 0]] & ~vll.undefined)
    im, rating = im.rows(rated), each.rating_a[conductor[rated]]
    value = np.concatenate([vln.value, vll.value, im.value])
    is_current = np.arange(len(value)) >= len(value) - len(rating)
    voltages = np.ones(len(value) - len(rating))
    low, high = np.append(vmin * voltages, -rating), np.append(vmax * voltages, rating)
    allowance = np.append(ALLOWANCE_PU * voltages, ALLOWANCE_OF_RATING * rating)
    under, over = value <= low, value >= high
    high = np.where(over, value + allowance, high)
    low = np.where(is_current, -high, np.where(under, value - allowance, low))
    labels = np.concatenate([vln.sites.labels, vll.sites.labels, im.sites.owners])
    watched = replace(linear, outputs={"vln": vln, "vll": vll, "im": im})
    return watched, Bounds(labels, value, low, high, is_current, under, over)


def screen(
    linear: Linearisation, bounds: Bounds, b: sparse.csc_array
) -> tuple[Reals, Indices, Flags]:
    """For each column of b: the multiple that first meets a bound, which, and if at its top.

    Each bound is a disc of radius R, in which the value lies a from the centre. It moves by u
    outwards and, if it is a current's phasor, by w sideways, and so leaves the disc at x, where

        1/x = (a/R)·U + √(U² + W²),    U = u·R/(R² − a²),    W = w/√(R² − a²).

    Following the phasor sees a current that falls through zero and rises again. Where a broken
    limit gets worse at once, and its allowance is next to nothing, the multiple is 0.
    """
    radius = (bounds.high - bounds.low) / 2
    offset = bounds.value - (bounds.high + bounds.low) / 2
    room, currents = radius**2 - offset**2, bounds.is_current
    outwards, sideways = _current_rows(linear)
    outwards = sparse.vstack([linear.outputs["vln"].c, linear.outputs["vll"].c, outwards])
    rows = [diagonal(radius / room) @ outwards, diagonal(room[currents] ** -0.5) @ sideways]
    lean, first = (offset / radius)[:, None], len(room) - currents.sum()
    rate, binding, upper = (
        np.zeros(b.shape[1]),
        np.zeros(b.shape[1], int),
        np.zeros(b.shape[1], bool),
    )
    broken = bounds.broken_low | bounds.broken_high
    width = max(_BLOCK_ENTRIES // len(room), 32)
    for block in (slice(k, k + width) for k in range(0, b.shape[1], width)):
        (u,), (w,) = product(linear.factors, rows, [b[:, block]])
        rates = u * u
        rates[first:] += w * w
        np.sqrt(rates, out=rates)
        rates += lean * u
        binding[block] = rates.argmax(axis=0)
        own = binding[block], np.arange(rates.shape[1])
        rate[block], upper[block] = rates[own], (u[own] > 0) | currents[binding[block]]
        if broken.any():
            worse = broken[own[0]] & (u[own] * offset[own[0]] > 0)
            others = rates.max(axis=0, where=~broken[:, None], initial=0)
            rate[block][worse & (others < _NO_REAL_ROOM * rate[block])] = np.inf
    return np.divide(1, rate, out=np.full_like(rate, np.inf), where=rate > 0), binding, upper


def _current_rows(linear: Linearisation) -> tuple[sparse.csr_array, sparse.csr_array]:
    """How each watched current moves along its own direction, and across it."""
    equations, index = linear.equations, linear.outputs["im"].sites.index
    currents = equations.conductor_currents
    direction, picked = np.exp(1j * np.angle(currents[index])), selector(index, len(currents))
    rows = [
        along(turn * direction, picked) @ equations.network.elements.real_currents
        for turn in (1, 1j)
    ]
    for matrix in rows:
        matrix.resize(len(index), equations.order)
    return rows[0], rows[1]
