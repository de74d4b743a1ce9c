"""Grid-forming units with an `AmpLimit`, as OpenDSS has them.

The limit is no equation. OpenDSS solves with the unit at its full voltage, and if a phase then
carries too much, solves again with a voltage that is lower by an amount that follows the excess.
So the solution depends on those of the rounds before it.
"""

from dataclasses import dataclass, replace

import numpy as np

from dsstools.model.algebra import Complexes, Indices, Reals
from dsstools.model.elements import Elements


@dataclass(frozen=True, eq=False)
class AmpLimits:
    """A unit whose worst phase carries S > Vb·limit gets the emf gain·(2·Vb − S/limit)."""

    element: Indices
    base_v: Reals  # Vb, its full emf
    limit_a: Reals
    gain: Reals

    def phases(self, elements: Elements) -> tuple[Indices, Indices, Complexes]:
        """The units' phase conductors, the unit of each, and the direction of its emf."""
        each = elements.conductors
        conductor = np.flatnonzero(np.isin(each.element, self.element) & each.is_phase)
        unit = np.searchsorted(self.element, each.element[conductor])
        turns = (each.number[conductor] - 1) / np.bincount(unit)[unit]
        return conductor, unit, np.exp(-2j * np.pi * turns)

    def worst(self, elements: Elements, voltage: Complexes) -> tuple[Indices, Reals]:
        """Each unit's most loaded conductor, and its VA."""
        conductor, unit, _ = self.phases(elements)
        power = np.abs(elements.currents(voltage) * (elements.incidence @ voltage))[conductor]
        last = np.lexsort((power, unit))[np.cumsum(np.bincount(unit)) - 1]
        return conductor[last], power[last]

    def next_emf(self, elements: Elements, voltage: Complexes) -> Reals:
        """Each unit's emf in the round after this one."""
        amps = self.worst(elements, voltage)[1] / self.base_v
        lowered = self.gain * self.base_v * (2 - amps / self.limit_a)
        return np.where(amps > self.limit_a, lowered, self.base_v)

    def with_emf(self, elements: Elements, size: Reals) -> Elements:
        """The elements, with the units at these voltages."""
        conductor, unit, direction = self.phases(elements)
        emf = elements.emf.copy()
        emf[conductor] = size[unit] * direction
        return replace(elements, emf=emf)
