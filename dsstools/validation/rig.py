"""OpenDSS at a feeder's operating point, ready to be perturbed in the terms of a linearisation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsstools.errors import InputError
from dsstools.feeder.loading import script_of
from dsstools.model.algebra import Complexes, Reals
from dsstools.opendss import probe
from dsstools.opendss.session import Session
from dsstools.sensitivity.linearisation import Linearisation
from dsstools.validation.nudging import NUDGES, Nudges
from dsstools.validation.observing import NEED_CURRENTS, OBSERVERS, Places

Column = tuple[str, int]
"""An input's name, and a place among its sites."""

_SAME_PU = 1e-6


class Rig:
    """One engine with its discrete controls held. It works in the matrices' units."""

    def __init__(self, linear: Linearisation, *, tolerance: float = 1e-12) -> None:
        self._linear = linear
        self._currents = not NEED_CURRENTS.isdisjoint(linear.outputs)
        self._session = Session(script_of(linear.feeder))
        try:
            frozen = linear.options["controls"] == "frozen"
            self._session.call(probe.hold_discrete_controls, freeze=frozen, tolerance=tolerance)
            labels, node_of = self._session.call(probe.reading_labels, currents=self._currents)
            of_label = {label: k for k, label in enumerate(labels)}
            places = Places(of_label, node_of, linear.feeder.network.nodes.labels)
            self._observers = {
                of: OBSERVERS[of](places, o.sites) for of, o in linear.outputs.items()
            }
            self.base = self.apply([], [])
            self._nodes = [of_label.get(label, 0) for label in places.node_labels]
            self._require_same_state()
        except BaseException:
            self._session.close()
            raise

    def __enter__(self) -> "Rig":
        return self

    def __exit__(self, *_: object) -> None:
        self._session.close()

    def sweep(
        self, columns: Sequence[Column], amounts: Sequence[Reals], nudges: Nudges = NUDGES
    ) -> list[Complexes]:
        """For each column alone, a reading at each of its amounts. One with no solution is NaN."""
        return self._call(probe.sweep, columns, amounts, nudges)

    def apply(self, columns: Sequence[Column], amounts: Sequence[float]) -> Complexes:
        """One reading, with all the changes at once. It is NaN if there is no solution."""
        return self._call(probe.apply, columns, amounts, NUDGES)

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

    def _call(
        self, function: Any, columns: Sequence[Column], amounts: Sequence[Any], how: Nudges
    ) -> Any:
        equations, inputs = self._linear.equations, self._linear.inputs
        nudges = [how[wrt](equations, inputs[wrt].sites, k) for wrt, k in columns]
        si = [a * inputs[wrt].size[k] for (wrt, k), a in zip(columns, amounts, strict=True)]
        return self._session.call(function, nudges, si, currents=self._currents)

    def _require_same_state(self) -> None:
        feeder = self._linear.feeder
        nodes = feeder.network.nodes
        voltage = self.base[self._nodes]
        gap = np.abs(voltage - feeder.point.voltage) / nodes.base_v
        if not gap.max() < _SAME_PU:
            raise InputError(
                f"OpenDSS does not come back to the operating point of {feeder.name}: it is "
                f"{gap.max():.2g} pu away at {nodes.labels[gap.argmax()]}. Have the script's "
                "files changed since it was loaded?"
            )
