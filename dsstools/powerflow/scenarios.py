"""Solve many scenarios of one network."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dsstools.errors import NoSolutionError, require_one_of
from dsstools.model.algebra import Complexes, Indices, Reals
from dsstools.model.network import Network, OperatingPoint
from dsstools.model.newton import solve
from dsstools.model.solutions import Solutions
from dsstools.powerflow.regulation import regulate


class ScenarioSolver:
    """Solves scenarios that differ from a point in the devices' powers and in the taps.

    Args:
        network: What the scenarios share.
        point: Where each starts from. It should be a solution.
        regulators: `hold` the taps, or let the RegControls move them in steps (`control`).
        taps: The taps that scenarios set. Those that regulators move come after them in `.taps`.
        tolerance: A scenario is solved when a step moves no voltage by more than this, in pu.
        max_iterations: For a scenario that needs the careful solver.
    """

    def __init__(
        self,
        network: Network,
        point: OperatingPoint,
        *,
        regulators: str = "hold",
        taps: Indices | Sequence[int] = (),
        tolerance: float = 1e-8,
        max_iterations: int = 500,
    ) -> None:
        require_one_of("regulators", regulators, "hold", "control")
        self.network, self.point, self._regulators = network, point, regulators
        given = np.asarray(taps, int)
        self.taps = np.r_[given, np.setdiff1d(np.flatnonzero(network.taps.regulated), given)]
        self._tolerance, self._max_iterations = tolerance, max_iterations

    def solve(
        self, power: Complexes, ratio: Reals | None = None, start: Complexes | None = None
    ) -> Solutions:
        """Solve each row. One with no solution has NaN for its voltages.

        Args:
            power: Scenarios × devices: the VA asked of each, injection positive.
            ratio: Scenarios × the first of `.taps`: where they are held, or start from.
            start: Scenarios × nodes: voltages to start from, in place of the point's.
        """
        network, point, count = self.network, self.point, len(power)

        def each(row: np.ndarray) -> np.ndarray:
            return np.array(np.broadcast_to(row, (count, row.shape[-1])), order="F")

        voltage = each(point.voltage if start is None else start)
        solved = Solutions(
            network,
            replace(
                point, voltage=voltage, power=each(power + 0j), regulating=each(point.regulating)
            ),
            taps=self.taps,
            ratio=each(network.taps.ratio[self.taps]),
            is_turned=each(network.regulators.is_turned),
        )
        if ratio is not None:
            solved.ratio[:, : ratio.shape[1]] = ratio
        limits = self._tolerance, self._max_iterations
        for k in range(count):
            one = solved.equations(k)
            voltage[k] = np.nan
            with suppress(NoSolutionError):
                solution = solve(one.network, one.point, *limits, one)
                if self._regulators == "control":
                    solution = regulate(solution, *limits)
                one = solution.equations
                voltage[k], solved.point.power[k] = one.point.voltage, one.point.power
                solved.point.regulating[k] = one.point.regulating
                solved.ratio[k] = one.network.taps.ratio[self.taps]
                solved.is_turned[k] = one.network.regulators.is_turned
        return replace(solved)
