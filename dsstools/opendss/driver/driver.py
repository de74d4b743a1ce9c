"""OpenDSS at a script's operating point, to be changed, solved and read."""

from collections.abc import Sequence
from typing import Any, Literal

from dsstools.opendss.driver.changes import Change
from dsstools.opendss.driver.edits import Edit, apply_edits, begin, hold_discrete_controls
from dsstools.opendss.driver.trials import Detail, Trial, run_trials
from dsstools.opendss.session import Session
from dsstools.opendss.solve import stop_waiting
from dsstools.script import Script


class Driver(Session):
    """A session whose circuit can be changed permanently, or for one solve at a time.

    `hold` stops the `discrete` controls (taps, capacitors and protection) or `all` of them, and
    then solves again to `tolerance`.
    """

    def __init__(
        self,
        script: Script,
        *,
        hold: Literal["discrete", "all"] | None = None,
        tolerance: float = 1e-10,
    ) -> None:
        super().__init__(script)
        try:
            if hold:
                self.call(hold_discrete_controls, freeze=hold == "all", tolerance=tolerance)
            else:
                self.call(stop_waiting)
            self._tolerance = self.call(begin)
        except BaseException:
            self.close()
            raise

    def apply(self, *edits: Edit) -> None:
        """Make edits that last, and solve. Raises `NoSolutionError`, and can then be used again."""
        self.call(apply_edits, edits, self._tolerance)

    def trials(
        self, changes: Sequence[Change], trials: Sequence[Trial], detail: Detail = "voltages"
    ) -> list[Any]:
        """Solve and read with each trial's amounts, then undo them. No solution gives None."""
        return self.call(run_trials, changes, trials, detail)
