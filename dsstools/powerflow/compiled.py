"""Arrange a network for the compiled power flow, and apply inverter controls between its steps.

A layout is kept for as long as its network lives. Each kept part follows from its key alone, so an
answer is the same to the bit whether its layout was kept or made anew.
"""

import threading
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from dsstools.kernels import newton as kernel
from dsstools.kernels import slopes as slope_kernel
from dsstools.kernels.balance import Balance, SparseRows
from dsstools.kernels.block_lu import MOST_GROWTH, NO_ENTRIES, WIDTH, Entries, factor, factor_one
from dsstools.kernels.lanes import aligned
from dsstools.kernels.laws import BranchLaws
from dsstools.kernels.newton import LAST, RADIUS, STALE, Jacobian
from dsstools.model.algebra import GROUND, Complexes, Flags, Indices, Reals, diagonal, with_data
from dsstools.model.equations import Equations
from dsstools.model.network import Network, Nodes
from dsstools.model.pattern import Pattern, find_pattern, unsigned
from dsstools.model.solutions import Solutions
from dsstools.model.stack import Stack
from dsstools.model.variants import latest
from dsstools.powerflow.controlled import ControlledBranches

_MOST_STEPS = 50
_MOST_KEPT = 4

_patterns: WeakKeyDictionary[Nodes, dict[bytes, Pattern]] = WeakKeyDictionary()
_spaces: WeakKeyDictionary[Nodes, threading.local] = WeakKeyDictionary()
_layouts: WeakKeyDictionary[Network, "KernelLayout"] = WeakKeyDictionary()


def compiled_flow(base: Equations) -> "CompiledFlow":
    """The compiled solver for scenarios that are near `base`."""
    if (layout := _layouts.get(base.network)) is None:
        layout = _layouts[base.network] = KernelLayout(base.network)
    key = base.point.voltage.tobytes() + base.point.power.tobytes()
    return CompiledFlow(layout, *latest(layout.points, key, lambda: layout.at(base), _MOST_KEPT))


class KernelLayout:
    """A network's arrays in the kernel's order. A reference to the network would keep it alive."""

    def __init__(self, network: Network) -> None:
        elements, branches = network.elements, network.devices.branches
        self.pattern = pattern = _pattern_of(network)
        self.admittance = elements.real_admittance
        self.common = {False: pattern.laid_out(self.admittance)}  # Y, and Yᵀ once it is needed
        sensing, ends, laws = branches.sensing.tocoo(), pattern.place[branches.ends], branches.laws
        rows, columns = ends[sensing.row], pattern.place[sensing.col, None]
        slots = pattern.slots(np.minimum(rows, network.size - 1), columns)
        of_laws = branches.base_v, laws.edges, laws.terms, laws.exponent, laws.cutoff
        self._of_balance = (
            1 / network.nodes.base_v[pattern.node],
            self._complex_rows(elements.admittance[pattern.node]),
            self._complex_rows(branches.sensing),
            ends,
            unsigned(np.where(rows == network.size, pattern.slot_count, slots)),
            BranchLaws(*(np.ascontiguousarray(each, float) for each in of_laws)),
        )
        self.controls = ControlledBranches(network, pattern) if network.responses else None
        self.points: dict[bytes, tuple[Balance, Reals]] = {}
        self._spaces = _spaces.setdefault(network.nodes, threading.local())
        vectors = 4 * network.size + 2 + 2 * len(ends)  # Both have a spare place for ground.
        self._space_rows = 4 * (pattern.slot_count + 1), vectors

    def at(self, base: Equations) -> tuple[Balance, Reals]:
        """The current balance counted from an operating point, and the factors of J there."""
        node, elements = self.pattern.node, base.network.elements
        drawn = elements.incidence.T @ base.conductor_currents
        shared = self.common[False] + self.pattern.laid_out(base.devices_by_voltage)
        factor_one(self.pattern, shared)
        return Balance(base.point.voltage[node], drawn[node], *self._of_balance), shared

    def space(self) -> tuple[Reals, Reals]:
        """Work arrays for factors and vectors. Each thread keeps its own: new memory is slow."""
        (factors, vectors), kept = self._space_rows, getattr(self._spaces, "arrays", None)
        if kept is None or len(kept[0]) < factors or len(kept[1]) < vectors:
            kept = self._spaces.arrays = aligned(factors, WIDTH), aligned(vectors, WIDTH)
        return kept

    def _complex_rows(self, matrix: sparse.csr_array) -> SparseRows:
        starts, values = unsigned(matrix.indptr), matrix.data.astype(complex)
        return SparseRows(starts, self.pattern.place[matrix.indices], values)


class CompiledFlow:
    """The power flow and its derivatives, at fixed taps and PV-bus vars. It is thread-safe."""

    def __init__(self, layout: KernelLayout, balance: Balance, shared: Reals) -> None:
        self.pattern, self._layout, self._balance = layout.pattern, layout, balance
        self._jacobian = Jacobian(shared, layout.common[False], NO_ENTRIES)

    def solve(self, whole: Solutions, tolerance: float) -> Flags:
        """Move the voltages to the scenarios' solutions, and say which have converged."""
        count, lanes = len(whole), _whole_groups(np.arange(len(whole)))
        state = replace(whole) if count == len(lanes) else whole.take(lanes)
        layout, progress = self._layout, _unstarted(len(lanes))
        progress[STALE] = state.is_tapped
        changes, sources, of_settings = NO_ENTRIES, self._source_entries(state), NO_ENTRIES
        if state.changes_admittance.any():
            change = state.admittance_change
            changes = Entries(self._place(change.row), self._place(change.column), change.data)
            of_settings = self._jacobian_entries(change, lanes)
        arrays = (nominal := np.ascontiguousarray(state.nominal.T)), state.voltage.T, progress
        # A control's law and its part of J come from the model, so the kernel takes single steps.
        steps = 1 if layout.controls else _MOST_STEPS
        for _ in range(_MOST_STEPS // steps):
            own = of_settings
            if layout.controls:
                now = Equations(layout.controls.network, state.point)
                nominal[layout.controls.branches] = now.nominal.T
                if progress[STALE].any():
                    own = layout.controls.jacobian_entries(now, of_settings)
            fixed = self.pattern, self._balance, changes, sources, self._jacobian._replace(own=own)
            kernel.iterate(*fixed, *arrays, tolerance, steps, *layout.space())
            if not (progress[LAST] > tolerance).any():
                break
            progress[STALE] = 1  # Single steps are slow, so new factors pay by making them few.
        if count != len(lanes):
            whole.voltage[:] = state.voltage[:count]
        return progress[LAST, :count] <= tolerance

    def solve_powers(self, nominal: Complexes, voltage: Complexes, tolerance: float) -> Flags:
        """`solve`, where scenarios differ only in the branches' powers and no control responds.

        The arrays are branches or nodes × scenarios, in whole groups of `WIDTH`.
        """
        progress = _unstarted(voltage.shape[1])
        fixed = self.pattern, self._balance, NO_ENTRIES, NO_ENTRIES, self._jacobian
        arrays = nominal, voltage, progress
        kernel.iterate(*fixed, *arrays, tolerance, _MOST_STEPS, *self._layout.space())
        return progress[LAST] <= tolerance

    def pull_back(
        self, nominal: Complexes, voltage: Complexes, weights: Complexes, branches: Indices
    ) -> tuple[Complexes, Flags]:
        """After `solve_powers`: the slopes of weightsᵀ·V by some branches' W + j·var, and where the
        pivots were sound.
        """
        count = voltage.shape[1]
        slopes, growth = np.empty((len(branches), count), complex), np.empty(count)
        fixed = self.pattern, self._balance, self._jacobian.common
        arrays = nominal, voltage, weights, branches, slopes, growth
        slope_kernel.pull_back(*fixed, *arrays, *self._layout.space())
        return slopes, growth < MOST_GROWTH

    def product(self, state: Solutions, c: Stack, b: Stack) -> tuple[Reals, Flags]:
        """C·J⁻¹·B in each scenario, from the cheaper side, and where the pivots were sound."""
        count, padded = len(state), _whole_groups(np.arange(len(state)))
        transpose, change = c.shape[0] < b.shape[1], _jacobian_change(state)
        if transpose not in (common := self._layout.common):
            common[transpose] = self.pattern.laid_out(self._layout.admittance.T)
        own = self._jacobian_entries(change.T if transpose else change, padded)
        sides = [self._real_rows(side, padded) for side in (b.T, c)]
        sources, targets = sides[::-1] if transpose else sides
        out = np.empty((len(padded), len(sources.starts) - 1, len(targets.starts) - 1))
        (lu, work), growth = self._layout.space(), np.empty(len(padded))
        for group in range(len(padded) // WIDTH):
            factor(self.pattern, common[transpose], own, group, lu, growth)
            slope_kernel.project(self.pattern, lu, group, sources, targets, out, work)
        return out[:count] if transpose else out[:count].mT, growth[:count] < MOST_GROWTH

    def _place(self, index: Indices) -> Indices:
        """From a real form in the network's order to one in the pattern's."""
        return unsigned(2 * self.pattern.place[index // 2] + index % 2)

    def _source_entries(self, state: Solutions) -> Entries:
        """What each scenario's source voltages add to the current that leaves each node."""
        if not state.changes_source.any():
            return NO_ENTRIES
        node = state.network.elements.conductors.node[state.network.source_conductors[0]]
        node, current = node[node != GROUND], state.source_currents[:, node != GROUND].T
        place = self._place(np.r_[2 * node, 2 * node + 1])
        return Entries(place, place, np.ascontiguousarray(np.vstack([current.real, current.imag])))

    def _jacobian_entries(self, change: Stack, lanes: Indices) -> Entries:
        numbers = unsigned(self.pattern.numbers(change.row, change.column))
        return Entries(numbers, numbers, _for_lanes(change, lanes))

    def _real_rows(self, matrix: Stack, lanes: Indices) -> SparseRows:
        return SparseRows(
            unsigned(matrix.starts), self._place(matrix.column), _for_lanes(matrix, lanes)
        )


def _pattern_of(network: Network) -> Pattern:
    """One for every J of the network. Other taps, capacitor steps and injections mostly keep it."""
    elements, branches, size = network.elements, network.devices.branches, network.size
    seen, ends, banks = _ones(branches.sensing), _ones(elements.incidence), network.capacitors
    for response in network.responses:
        monitors = response.monitors
        seen += _ones(response.shares)[:, monitors.owner] @ _ones(monitors.sensing)
    joined = ends.T @ _ones(elements.primitive) @ ends + ends[banks.row].T @ ends[banks.column]
    joined += _ones(branches.incidence).T @ seen
    links = sparse.csr_array(joined + joined.T + diagonal(np.ones(size)))
    links.sort_indices()
    key = unsigned(links.indptr).tobytes() + unsigned(links.indices).tobytes()
    known = _patterns.setdefault(network.nodes, {})
    return latest(known, key, lambda: find_pattern(size, *links.nonzero()), _MOST_KEPT)


def _ones(matrix: sparse.csr_array) -> sparse.csr_array:
    return with_data(matrix, np.ones(len(matrix.data)))


def _unstarted(count: int) -> Reals:
    """The kernel's `progress`, before the first step."""
    progress = np.zeros((4, count))
    progress[LAST], progress[RADIUS] = np.inf, kernel.MOST_RADIUS_PU
    return progress


def _jacobian_change(state: Solutions) -> Stack:
    """J less the network's own Y."""
    devices = state.devices_by_voltage
    return devices + state.admittance_change if state.changes_admittance.any() else devices


def _whole_groups(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, np.repeat(values[-1:], -len(values) % WIDTH)])


def _for_lanes(matrix: Stack, lanes: Indices) -> Reals:
    if matrix.data.shape[1] == len(lanes):
        return np.ascontiguousarray(matrix.data, float)
    return matrix.data.astype(float).take(lanes, axis=1, mode="clip")
