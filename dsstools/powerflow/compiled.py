"""Feed the kernel: lay a network out for it, and decide when to factor anew."""

import threading
from dataclasses import replace

import numpy as np
from scipy import sparse

from dsstools.lanes import aligned
from dsstools.model.algebra import Flags, Indices, Reals
from dsstools.model.equations import Equations
from dsstools.model.solutions import Solutions
from dsstools.model.stack import Stack
from dsstools.powerflow import kernel
from dsstools.powerflow.kernel import ALLOWED, FIRST, LAST, RADIUS, WIDTH, Balance, Entries, Rows
from dsstools.powerflow.pattern import Pattern, find_pattern

_NEWTON_ROUNDS = 16
_MOST_STEPS = 60  # more than steps that keep shrinking can take
_FIRST_RADIUS_PU = 0.5
_ROUND_OFF_PU = 3e-8  # A Newton step this short that leads to no shorter one is round-off.
_MOST_GROWTH = 1e12
_NO_ENTRIES = Entries(np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros((0, WIDTH)))


class CompiledFlow:
    """The load flow and its derivatives, with taps and the PV buses' vars held, for any thread.

    `sample` is any scenario of the network, and `base` the equations that scenarios are near.
    """

    def __init__(self, base: Equations, sample: Solutions) -> None:
        network, elements = base.network, base.network.elements
        branches, laws = network.devices.branches, network.devices.branches.laws
        joined = [
            Stack.of(elements.real_admittance),
            sample.devices_by_voltage,
            _tap_change(sample),
        ]
        these, those = np.hstack([[each.row // 2, each.column // 2] for each in joined])
        pattern = find_pattern(network.size, these, those)
        self.pattern = pattern = Pattern(*map(_unsigned, pattern))
        self._admittance = elements.real_admittance
        self._common = {False: pattern.laid_out(self._admittance)}
        self._jacobian = pattern.laid_out(base.by_voltage)
        self._balance = Balance(
            base.point.voltage[pattern.node],
            (elements.incidence.T @ base.conductor_currents)[pattern.node],
            1 / network.nodes.base_v[pattern.node],
            self._complex_rows(elements.admittance[pattern.node]),
            self._complex_rows(branches.sensing),
            pattern.place[branches.ends],
            *(
                np.ascontiguousarray(each, float)
                for each in (branches.base_v, laws.edges, laws.terms, laws.exponent, laws.cutoff)
            ),
        )
        self._spaces = threading.local()
        (lu,) = self._factor_space(1)
        kernel.factor(pattern, self._jacobian, _NO_ENTRIES, 0, lu, np.empty(WIDTH))
        self._shared = lu[:, 0].copy()

    def solve(self, state: Solutions, tolerance: float) -> Flags:
        """Move the voltages of `state` to its solutions, and say which have got there.

        Scenarios first try the base's J, with their own taps in it. Those that make slow progress
        then take Newton steps, within a radius that shrinks whenever a step does not pay.
        """
        last, radius = np.full(len(state), np.inf), np.full(len(state), _FIRST_RADIUS_PU)
        for turn in range(2 + _NEWTON_ROUNDS):
            chosen = [~state.is_tapped, state.is_tapped, ~(last <= tolerance)][min(turn, 2)]
            if not (own := np.flatnonzero(chosen)).size:
                continue
            first, last[own] = self._run(state, own, min(turn, 2), radius[own], tolerance)
            if turn >= 2:
                moved = np.fmin(first, radius[own])
                paid = last[own] < first - moved / 2
                radius[own] = np.where(paid, np.fmin(4 * radius[own], _FIRST_RADIUS_PU), moved / 2)
                last[own[~paid & (np.maximum(first, last[own]) < _ROUND_OFF_PU)]] = 0
        return last <= tolerance

    def product(self, state: Solutions, c: Stack, b: Stack) -> tuple[Reals, Flags]:
        """C·J⁻¹·B in each scenario, from the cheaper side, and where the pivots were sound."""
        count, padded = len(state), _whole_groups(np.arange(len(state)))
        transpose, change = c.shape[0] < b.shape[1], _jacobian_change(state)
        if transpose not in self._common:
            self._common[transpose] = self.pattern.laid_out(self._admittance.T)
        own = self._jacobian_entries(change.T if transpose else change, padded)
        sides = [self._real_rows(side, padded) for side in (b.T, c)]
        sources, targets = sides[::-1] if transpose else sides
        out = np.empty((len(padded), len(sources.starts) - 1, len(targets.starts) - 1))
        (lu,), growth, work = self._factor_space(1), np.empty(len(padded)), self._work_space()
        for group in range(len(padded) // WIDTH):
            kernel.factor(self.pattern, self._common[transpose], own, group, lu, growth)
            kernel.project(self.pattern, lu, group, sources, targets, out, work)
        return out[:count] if transpose else out[:count].mT, growth[:count] < _MOST_GROWTH

    def _run(
        self, whole: Solutions, own: Indices, turn: int, radius: Reals, tolerance: float
    ) -> tuple[Reals, Reals]:
        """Iterate some scenarios on one set of factors. Gives their first and last steps."""
        padded = _whole_groups(own)
        state = replace(whole) if len(own) == len(padded) == len(whole) else whole.take(padded)
        groups, lanes = len(padded) // WIDTH, np.arange(len(padded))
        progress = np.full((4, len(padded)), np.inf)
        progress[RADIUS] = _whole_groups(radius)
        taps = jacobian = _NO_ENTRIES
        if state.is_tapped.any():
            change = _tap_change(state)
            taps = Entries(self._place(change.row), self._place(change.column), change.data)
        if turn:
            jacobian = self._jacobian_entries(
                change if turn == 1 else _jacobian_change(state), lanes
            )
        common, work = self._jacobian if turn == 1 else self._common[False], self._work_space()
        # A control's law runs in NumPy between steps, so each group must then keep its factors.
        responds = bool(state.network.responses)
        factors = self._factor_space(groups if responds and turn else 1)
        shared = self._shared[:0] if turn else self._shared
        for step in range(_MOST_STEPS if responds else 1):
            nominal = np.ascontiguousarray(replace(state).nominal.T)
            arrays = nominal, state.voltage.T, progress, tolerance, 1 if responds else _MOST_STEPS
            for span in [(k, k + 1) for k in range(groups)] if turn else [(0, groups)]:
                lu = factors[span[0] % len(factors)]
                if turn and not step:
                    kernel.factor(self.pattern, common, jacobian, span[0], lu, np.empty(len(lanes)))
                kernel.iterate(self.pattern, self._balance, taps, shared, lu, span, *arrays, work)
            if not progress[ALLOWED].any():
                break
        if state.voltage is not whole.voltage:
            whole.voltage[own] = state.voltage[: len(own)]
        return progress[FIRST, : len(own)], progress[LAST, : len(own)]

    def _place(self, index: Indices) -> Indices:
        """From a real form in the network's order to one in the pattern's."""
        return _unsigned(2 * self.pattern.place[index // 2] + index % 2)

    def _jacobian_entries(self, change: Stack, lanes: Indices) -> Entries:
        numbers = _unsigned(self.pattern.numbers(change.row, change.column))
        return Entries(numbers, numbers, _for_lanes(change, lanes))

    def _real_rows(self, matrix: Stack, lanes: Indices) -> Rows:
        return Rows(_unsigned(matrix.starts), self._place(matrix.column), _for_lanes(matrix, lanes))

    def _complex_rows(self, matrix: sparse.csr_array) -> Rows:
        starts, values = _unsigned(matrix.indptr), matrix.data.astype(complex)
        return Rows(starts, self.pattern.place[matrix.indices], values)

    def _factor_space(self, groups: int) -> Reals:
        """Each thread keeps its memory, since fresh pages cost as much as filling them."""
        if len(getattr(self._spaces, "factors", ())) < groups:
            self._spaces.factors = aligned(groups, 4 * self.pattern.slot_count, WIDTH)
        return self._spaces.factors[:groups]

    def _work_space(self) -> Reals:
        if not hasattr(self._spaces, "work"):
            rows = 4 * len(self.pattern.node) + 2 + 2 * len(self._balance.base_v)
            self._spaces.work = aligned(rows, WIDTH)
            self._spaces.work[:] = 0
        return self._spaces.work


def _tap_change(state: Solutions) -> Stack:
    return state.network.elements.real_scatter @ state.currents_change


def _jacobian_change(state: Solutions) -> Stack:
    """J less the network's own Y."""
    devices = state.devices_by_voltage
    return devices + _tap_change(state) if state.is_tapped.any() else devices


def _unsigned(index: Indices) -> np.ndarray:
    """Compiled code then need not allow for counting from the end."""
    return index.astype(np.uint32)


def _whole_groups(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, np.repeat(values[-1:], -len(values) % WIDTH)])


def _for_lanes(matrix: Stack, lanes: Indices) -> Reals:
    if matrix.data.shape[1] == len(lanes):
        return np.ascontiguousarray(matrix.data, float)
    return matrix.data.astype(float).take(lanes, axis=1, mode="clip")
