"""The settings of the RegControls. Sensitivities hold the taps still; the load flow moves them."""

from dataclasses import dataclass

from dsstools.model.algebra import Indices, Names


@dataclass(frozen=True, eq=False)
class Regulators:
    """One entry for each RegControl."""

    names: Names
    tap: Indices  # the tap that it moves
