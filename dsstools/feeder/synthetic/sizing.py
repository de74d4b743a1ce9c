"""Size a feeder as a planner would: wires for the current, then lengths for the voltage."""

import cmath
import math
from dataclasses import dataclass

from dsstools.feeder.synthetic.layout import Pole

PHASE_KV = 12.47 / math.sqrt(3)
MOST_LOADING = 0.6
# From a regulator's 1.025-1.042 pu, these leave 0.04 pu for a service transformer and its cable.
MOST_DROP_PU = 0.03
MOST_RISE_PU = 0.004

_PHASOR = {phase: cmath.rect(1, -2 * math.pi * (phase - 1) / 3) for phase in (1, 2, 3)}
_MUTUAL_OHM_PER_KM = {1: 0.097 + 0.31j, 2: 0.096 + 0.24j, 3: 0.098 + 0.26j}  # by row + column


@dataclass(frozen=True)
class Wire:
    """An overhead conductor on a cross-arm, with the neutral reduced out."""

    name: str
    rating_a: float
    own_ohm_per_km: complex

    def ohm_per_km(self, row: int, column: int) -> complex:
        return self.own_ohm_per_km if row == column else _MUTUAL_OHM_PER_KM[row + column]


WIRES = (
    Wire("acsr1-0", 230, 0.826 + 0.837j),
    Wire("acsr4-0", 340, 0.467 + 0.735j),
    Wire("acsr336", 530, 0.284 + 0.670j),
    Wire("acsr556", 730, 0.215 + 0.633j),
)


def size_lines(poles: list[Pole]) -> dict[Pole, Wire]:
    """The wire into each pole. Shrinks the feeder's map if its voltage would stray too far."""
    currents = _peak_currents_a(poles)
    wires = {pole: _wire_for(max(map(abs, currents[pole].values()))) for pole in poles}

    drops: dict[Pole, dict[int, float]] = {}  # in pu, since the last regulator
    for pole in poles:
        drops[pole] = dict.fromkeys(pole.phases, 0.0)
        if pole.parent and not pole.regulated:
            for row, phase in enumerate(pole.phases):
                volts = pole.span_km * sum(
                    wires[pole].ohm_per_km(row, column) * currents[pole][other]
                    for column, other in enumerate(pole.phases)
                )
                along = (volts / _PHASOR[phase]).real / (1000 * PHASE_KV)
                drops[pole][phase] = drops[pole.parent][phase] + along

    every = [drop for phases in drops.values() for drop in phases.values()]
    excess = max(1, max(every) / MOST_DROP_PU, -min(every) / MOST_RISE_PU)
    for pole in poles:
        pole.position_km /= excess
    return wires


def _peak_currents_a(poles: list[Pole]) -> dict[Pole, dict[int, complex]]:
    """The current into each pole at nominal voltage, by phase."""
    currents = {pole: dict.fromkeys(pole.phases, 0j) for pole in poles}
    for pole in reversed(poles):
        for phase in pole.phases:
            kva = -1j * pole.capacitor_kvar / 3
            if pole.service and phase in pole.service.phases:
                kva += sum(pole.service.demands_kva) / len(pole.service.phases)
            currents[pole][phase] += kva.conjugate() / PHASE_KV * _PHASOR[phase]
            if pole.parent:
                currents[pole.parent][phase] += currents[pole][phase]
    return currents


def _wire_for(current_a: float) -> Wire:
    return next((wire for wire in WIRES if current_a <= MOST_LOADING * wire.rating_a), WIRES[-1])
