"""Grow one radial feeder at random: its poles, its customers and its capacitors."""

import cmath
import math
from dataclasses import dataclass, field
from random import Random

LINE_REGULATOR_FROM_NODES = 1000
COMPENSATED_SHARE = 0.4  # of the peak vars, so that the feeder does not lead much at night
LARGEST_BANK_KVAR = 600


@dataclass(frozen=True)
class Service:
    """A service transformer, with the peak kW + j·kvar of each of its customers.

    It feeds homes from a centre tap if it has one phase, and a business if it has three.
    """

    phases: tuple[int, ...]
    demands_kva: tuple[complex, ...]

    @property
    def nodes(self) -> int:
        return 3 if len(self.phases) == 3 else 2 + 2 * len(self.demands_kva)


@dataclass(eq=False)
class Pole:
    """A medium-voltage bus, fed from `parent` by a line or else by a bank of regulators."""

    parent: "Pole | None"
    phases: tuple[int, ...]
    position_km: complex
    regulated: bool = False
    service: Service | None = None
    capacitor_kvar: float = 0

    @property
    def span_km(self) -> float:
        return abs(self.position_km - self.parent.position_km) if self.parent else 0


def grow_feeder(nodes: int, heading_rad: float, random: Random) -> list[Pole]:
    """A feeder of about so many nodes. Each pole comes after its parent; the first regulates."""
    growth = _Growth(random, lateral_nodes=3 * math.sqrt(nodes))
    sections = (nodes // 2, nodes) if nodes >= LINE_REGULATOR_FROM_NODES else (nodes,)
    trunk: list[Pole] = []
    for stop in sections:
        end = trunk[-1] if trunk else None
        regulator = growth.add(Pole(end, (1, 2, 3), end.position_km if end else 0j, regulated=True))
        trunk += growth.run(regulator, (1, 2, 3), heading_rad, stop, is_trunk=True)

    kvar = COMPENSATED_SHARE * sum(growth.phase_kva.values()).imag
    banks = math.ceil(kvar / LARGEST_BANK_KVAR)
    for bank in range(1, banks + 1):
        trunk[bank * len(trunk) // (banks + 1)].capacitor_kvar += 15 * math.ceil(kvar / banks / 15)
    return growth.poles


@dataclass
class _Growth:
    random: Random
    lateral_nodes: float
    nodes: int = 0
    poles: list[Pole] = field(default_factory=list)
    phase_kva: dict[int, complex] = field(default_factory=lambda: {1: 0j, 2: 0j, 3: 0j})

    def add(self, pole: Pole) -> Pole:
        self.poles.append(pole)
        self.nodes += len(pole.phases)
        return pole

    def run(
        self,
        start: Pole,
        phases: tuple[int, ...],
        heading_rad: float,
        stop: float,
        *,
        is_trunk: bool = False,
    ) -> list[Pole]:
        """Run a line, with its customers and side lines, until the feeder has `stop` nodes."""
        random, line = self.random, [start]
        while stop - self.nodes >= len(phases) + 3:
            span_km = random.uniform(0.5, 1.5) * (0.25 if is_trunk else 0.04 + 0.03 * len(phases))
            step = cmath.rect(span_km, heading_rad + random.uniform(-0.3, 0.3))
            pole = self.add(Pole(line[-1], phases, line[-1].position_km + step))
            line.append(pole)

            if len(phases) == 3 and (len(self.poles) == 2 or random.random() < 0.25):
                self._serve(pole, Service(phases, (self._demand(25, 150, 0.85),)))
            elif not is_trunk and (random.random() < 0.75 or stop - self.nodes < 8):
                homes = min(random.randint(2, 6), max(1, int(stop - self.nodes - 2) // 2))
                demands = tuple(self._demand(1.5, 6.5, 0.92) for _ in range(homes))
                self._serve(pole, Service(self._lightest(phases, 1), demands))

            if is_trunk or random.random() < 0.12 * len(phases):
                self._branch(pole, heading_rad, stop - self.nodes, is_trunk)
        return line[1:]

    def _branch(self, pole: Pole, heading_rad: float, left: float, from_trunk: bool) -> None:
        random = self.random
        if from_trunk and self.lateral_nodes > 40:
            count = random.choices((1, 2, 3), (7, 1, 2))[0]
        else:
            count = 1
        reach = self.lateral_nodes * count if from_trunk else min(left, self.lateral_nodes) / 2
        stop = self.nodes + min(left, reach * random.uniform(0.3, 0.9))
        side = random.choice((-1, 1)) * math.pi / 2
        self.run(pole, self._lightest(pole.phases, count), heading_rad + side, stop)

    def _lightest(self, phases: tuple[int, ...], count: int) -> tuple[int, ...]:
        """The least loaded phases, as judged by a planner who is up to 15 % out."""
        judged = {p: self.phase_kva[p].real * self.random.uniform(0.85, 1.15) for p in phases}
        return tuple(sorted(sorted(phases, key=judged.__getitem__)[:count]))

    def _demand(self, least_kw: float, most_kw: float, least_power_factor: float) -> complex:
        kw = self.random.triangular(least_kw, most_kw, least_kw)
        return complex(kw, kw * math.tan(math.acos(self.random.uniform(least_power_factor, 0.98))))

    def _serve(self, pole: Pole, service: Service) -> None:
        pole.service = service
        self.nodes += service.nodes
        for phase in service.phases:
            self.phase_kva[phase] += sum(service.demands_kva) / len(service.phases)
