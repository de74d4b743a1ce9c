"""Solve the present circuit to a tight tolerance, through its controls, at the present hour."""

from typing import Any

from dsstools.errors import NoSolutionError


def tighten(dss: Any) -> None:
    """Set the solver's and the controls' tolerances and iteration limits for exact work."""
    dss.Text.Command("set tolerance=1e-10 maxiterations=1000 maxcontroliter=1000")


def solve_tightly(dss: Any) -> None:
    """Solve without moving the clock, after `tighten`. Raises `NoSolutionError`."""
    dss.Solution.SolveSnap()
    if not dss.Solution.Converged():
        raise NoSolutionError("the power flow did not converge")
