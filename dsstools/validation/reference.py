"""OpenDSS at a feeder's operating point, ready to be perturbed in the terms of a linearisation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsstools.extract.snapshot import Snapshot
from dsstools.feeder.replay import driver_at
from dsstools.model.algebra import Complexes, Reals
from dsstools.opendss.driver.trials import Detail, Trial, reading_labels
from dsstools.sensitivity.linearisation import Linearisation
from dsstools.validation.inputs import CHANGES, ChangeMakers
from dsstools.validation.outputs import NEED_CURRENTS, OBSERVERS, Places

Column = tuple[str, int]
"""An input's name, and a place among its sites."""


class Reference:
    """One engine with its discrete controls held. It works in the matrices' units."""

    def __init__(self, linear: Linearisation, *, tolerance: float = 1e-12) -> None:
        self._linear = linear
        currents = not NEED_CURRENTS.isdisjoint(linear.outputs)
        self._detail: Detail = "currents" if currents else "voltages"
        frozen = linear.options["controls"] == "frozen"
        self._driver = driver_at(
            linear.feeder, hold="all" if frozen else "discrete", tolerance=tolerance
        )
        try:
            labels, node_of = self._driver.call(reading_labels, currents=currents)
            self._unsolved = np.full(len(labels), np.nan, complex)
            of_label = {label: k for k, label in enumerate(labels)}
            places = Places(of_label, node_of, linear.feeder.network.nodes.labels)
            self._observers = {
                of: OBSERVERS[of](places, o.sites) for of, o in linear.outputs.items()
            }
            self.base = self.apply([], [])
            self._nodes = [of_label.get(label, 0) for label in places.node_labels]
        except BaseException:
            self._driver.close()
            raise

    def __enter__(self) -> "Reference":
        return self

    def __exit__(self, *_: object) -> None:
        self._driver.close()

    def sweep(
        self, columns: Sequence[Column], amounts: Sequence[Reals], makers: ChangeMakers = CHANGES
    ) -> list[Complexes]:
        """For each column alone, a reading at each of its amounts. One with no solution is NaN."""
        trials = [{k: amount} for k, own in enumerate(amounts) for amount in own]
        readings = iter(self._trials(columns, trials, self._detail, makers))
        return [np.array([self._or_nan(next(readings)) for _ in own]) for own in amounts]

    def apply(self, columns: Sequence[Column], amounts: Sequence[float]) -> Complexes:
        """One reading, with all the changes at once. It is NaN if there is no solution."""
        (reading,) = self._trials(columns, [dict(enumerate(amounts))], self._detail)
        return self._or_nan(reading)

    def snapshots(self, column: Column, amounts: Reals) -> list[Snapshot | None]:
        """The whole circuit at each amount of one column, or None where it has no solution."""
        return self._trials([column], [{0: amount} for amount in amounts], "snapshot")

    def values(self, of: str, reading: Complexes) -> Reals:
        """An output at a reading."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self._observers[of](reading, reading)[0] / self._linear.outputs[of].size

    def changes(self, of: str, small: Complexes) -> Reals:
        """The changes in an output that small changes in the reading make."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self._observers[of](self.base, small)[1] / self._linear.outputs[of].size

    def largest_move_pu(self, change: Complexes) -> float:
        """The largest change in a node's voltage, in a change of the reading."""
        return float((np.abs(change[self._nodes]) / self._linear.feeder.network.nodes.base_v).max())

    def _trials(
        self,
        columns: Sequence[Column],
        trials: Sequence[Trial],
        detail: Detail,
        makers: ChangeMakers = CHANGES,
    ) -> list[Any]:
        equations, inputs = self._linear.equations, self._linear.inputs
        changes = [makers[wrt](equations, inputs[wrt].sites, k) for wrt, k in columns]
        size = [inputs[wrt].size[k] for wrt, k in columns]
        in_si = [{k: amount * size[k] for k, amount in trial.items()} for trial in trials]
        return self._driver.trials(changes, in_si, detail)

    def _or_nan(self, reading: Complexes | None) -> Complexes:
        return self._unsolved if reading is None else reading
