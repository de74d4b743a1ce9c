"""The engine's `SolveSnap`, taken apart so that its power flow can be replaced."""

from collections.abc import Callable
from typing import Any


def through_controls(dss: Any, solve_power_flow: Callable[[Any], None]) -> bool:
    """Solve and let the controls act in turn, and say whether they came to rest."""
    solution = dss.Solution
    for count in range(1, solution.MaxControlIterations()):
        solution.ControlIterations(count)
        solve_power_flow(dss)
        solution.CheckControls()
        if solution.ControlActionsDone():
            return True
    return False


def iterate_once(dss: Any) -> None:
    """Take one step of the engine's own iteration."""
    most = dss.Solution.MaxIterations()
    dss.Solution.MaxIterations(1)
    try:
        dss.Solution.SolveNoControl()
    finally:
        dss.Solution.MaxIterations(most)
