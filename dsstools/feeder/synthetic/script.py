"""Write a synthetic circuit as an OpenDSS script.

A 115 kV source feeds 12.47 kV substation buses, and each of those up to three feeders. Bus
`f2_17` is pole 17 of feeder 2, `f2_17x` the secondary of its transformer, and `f2_17h1` a home.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from random import Random

from dsstools.feeder.synthetic.layout import Pole, Service, grow_feeder
from dsstools.feeder.synthetic.sizing import WIRES, size_lines

LEAST_NODES, MOST_NODES = 30, 2_000_000
FEEDER_NODES = 4000  # about 6 MW
FEEDERS_PER_BANK = 3

_CENTRE_TAP_KVA = (10, 15, 25, 37.5, 50, 75)
_PAD_MOUNT_KVA = (45, 75, 112.5, 150, 225, 300)
_LOAD_MODELS = {  # with their weights
    "model=1": 4,
    "model=2": 1,
    "model=4 cvrwatts=0.8 cvrvars=3": 2,
    "model=5": 1,
    "model=8 zipv=[0.3 0.3 0.4 0.6 0.2 0.2 0]": 2,
}
_DAILY_PERCENT = {
    "home": "48 43 40 39 40 46 58 66 63 59 57 57 58 59 62 68 79 92 100 98 91 81 68 56",
    "business": "38 36 35 35 36 41 53 70 85 93 97 99 100 100 99 96 90 79 67 58 52 47 43 40",
}


def synthetic_script(nodes: int, seed: int = 0) -> str:
    """The script of a solved circuit with about so many nodes, the same for the same seed."""
    random = Random(seed)
    count = math.ceil(nodes / FEEDER_NODES)
    banks = math.ceil(count / FEEDERS_PER_BANK)
    nodes_each = (nodes - 3 - 3 * banks) // count
    grown = [grow_feeder(nodes_each, 2 * math.pi * k / count, random) for k in range(count)]

    script = _Script(random)
    script.lines += [
        "Clear",
        "Set DefaultBaseFrequency=60",
        f"New Circuit.synthetic bus1=source basekv=115 pu=1.02 angle=30 "
        f"mvasc3={2000 * banks} mvasc1={2100 * banks}",
        *_library(),
    ]
    for bank in range(banks):
        members = range(bank, count, banks)
        bus = f"sub{bank + 1}"
        script.substation(bus, sum(_peak_kva(grown[k]) for k in members))
        for k in members:
            script.feeder(f"f{k + 1}", bus, grown[k])
    return "\n".join([*script.lines, *script.ending(), ""])


def _peak_kva(poles: list[Pole]) -> float:
    return abs(sum(sum(pole.service.demands_kva) for pole in poles if pole.service))


def _library() -> Iterator[str]:
    """The load shapes, line codes and transformer codes."""
    for name, percent in _DAILY_PERCENT.items():
        shape = " ".join(f"{int(value) / 100:g}" for value in percent.split())
        yield f"New LoadShape.{name} npts=24 interval=1 mult=[{shape}]"
    for wire in WIRES:
        for phases in (1, 2, 3):
            rows = [[wire.ohm_per_km(i, j) for j in range(i + 1)] for i in range(phases)]
            r = " | ".join(" ".join(f"{z.real:g}" for z in row) for row in rows)
            x = " | ".join(" ".join(f"{z.imag:g}" for z in row) for row in rows)
            c = " | ".join("-2 " * i + "9" for i in range(phases))
            yield (
                f"New LineCode.{wire.name}_{phases} nphases={phases} units=km rmatrix=[{r}] "
                f"xmatrix=[{x}] cmatrix=[{c}] normamps={wire.rating_a} "
                f"emergamps={1.25 * wire.rating_a:g}"
            )
    yield (
        "New LineCode.triplex nphases=2 units=km rmatrix=[0.85 | 0.28 0.85] "
        "xmatrix=[0.39 | 0.26 0.39] cmatrix=[9 | -7 9] normamps=160 emergamps=200"
    )
    for kva in _CENTRE_TAP_KVA:
        yield (
            f"New XfmrCode.ct{int(kva)} phases=1 windings=3 kvs=[7.2 0.12 0.12] "
            f"kvas=[{kva} {kva} {kva}] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 "
            "%imag=0.5 %noloadloss=0.2"
        )


@dataclass
class _Script:
    random: Random
    lines: list[str] = field(default_factory=list)
    positions_km: dict[str, complex] = field(default_factory=lambda: {"source": -0.05j})

    def substation(self, bus: str, peak_kva: float) -> None:
        kva = 2500 * math.ceil(peak_kva / 0.7 / 2500)
        self.positions_km[bus] = -0.02j
        self.lines.append(
            f"New Transformer.{bus} buses=[source {bus}] conns=[delta wye] kvs=[115 12.47] "
            f"kvas=[{kva} {kva}] xhl=8 %loadloss=0.6"
        )

    def feeder(self, name: str, substation: str, poles: list[Pole]) -> None:
        wires = size_lines(poles)
        buses = {pole: f"{name}_{number}" for number, pole in enumerate(poles)}
        regulator_kva = 500 * math.ceil(_peak_kva(poles) / 2 / 500)
        for pole, bus in buses.items():
            upstream = buses[pole.parent] if pole.parent else substation
            self.positions_km[bus] = pole.position_km
            if pole.regulated:
                self._regulators(upstream, bus, regulator_kva)
            else:
                nodes = "".join(f".{phase}" for phase in pole.phases)
                self.lines.append(
                    f"New Line.{bus} bus1={upstream}{nodes} bus2={bus}{nodes} "
                    f"linecode={wires[pole].name}_{len(pole.phases)} "
                    f"units=km length={pole.span_km:.4g}"
                )
            if pole.capacitor_kvar:
                self.lines.append(
                    f"New Capacitor.{bus} bus1={bus} kv=12.47 kvar={pole.capacitor_kvar}"
                )
            if pole.service:
                self.positions_km[f"{bus}x"] = pole.position_km + 0.005j
                serve = self._business if len(pole.service.phases) == 3 else self._homes
                serve(bus, pole.service)

    def ending(self) -> Iterator[str]:
        yield "Set VoltageBases=[115 12.47 0.48 0.208]"
        yield "CalcVoltageBases"
        for bus, position in self.positions_km.items():
            yield f"SetBusXY bus={bus} x={1000 * position.real:.1f} y={1000 * position.imag:.1f}"
        yield "Set MaxIterations=100 MaxControlIter=100"
        yield "Solve"

    def _regulators(self, upstream: str, bus: str, kva: int) -> None:
        for phase, letter in enumerate("abc", 1):
            name = f"reg_{bus}{letter}"
            self.lines += [
                f"New Transformer.{name} phases=1 bank=reg_{bus} buses=[{upstream}.{phase} "
                f"{bus}.{phase}] kvs=[7.2 7.2] kvas=[{kva} {kva}] xhl=0.1 %loadloss=0.02",
                f"New RegControl.{name} transformer={name} winding=2 ptratio=60 vreg=124 band=2",
            ]

    def _business(self, bus: str, service: Service) -> None:
        """A three-phase transformer, with motors across the phases and lighting to neutral."""
        (demand,) = service.demands_kva
        kva = _rating(demand, _PAD_MOUNT_KVA)
        self.lines.append(
            f"New Transformer.{bus} buses=[{bus} {bus}x] kvs=[12.47 0.48] kvas=[{kva} {kva}] "
            f"conns=[{self.random.choice(('wye', 'delta'))} wye] xhl=3 %loadloss=1.1 "
            "%imag=0.5 %noloadloss=0.2"
        )
        self._load(f"{bus}m", f"phases=3 bus1={bus}x conn=delta kv=0.48", 0.55 * demand, "business")
        for phase, letter in enumerate("abc", 1):
            lighting = self.random.uniform(0.1, 0.2) * demand
            self._load(bus + letter, f"phases=1 bus1={bus}x.{phase} kv=0.277", lighting, "business")

    def _homes(self, bus: str, service: Service) -> None:
        """A centre-tapped transformer, and a cable to each home's 120 V or 240 V loads."""
        random = self.random
        kva = _rating(sum(service.demands_kva), _CENTRE_TAP_KVA)
        self.lines.append(
            f"New Transformer.{bus} xfmrcode=ct{int(kva)} "
            f"buses=[{bus}.{service.phases[0]} {bus}x.1.0 {bus}x.0.2]"
        )
        for number, demand in enumerate(service.demands_kva, 1):
            home = f"{bus}h{number}"
            cable_km = cmath.rect(random.uniform(0.012, 0.04), random.uniform(0, 2 * math.pi))
            self.positions_km[home] = self.positions_km[f"{bus}x"] + cable_km
            self.lines.append(
                f"New Line.{home} bus1={bus}x.1.2 bus2={home}.1.2 linecode=triplex units=km "
                f"length={abs(cable_km):.3g}"
            )
            if random.random() < 0.4:
                self._load(home, f"phases=1 bus1={home}.1.2 conn=delta kv=0.24", demand, "home")
            else:
                first = random.uniform(0.35, 0.65) * demand
                self._load(f"{home}a", f"phases=1 bus1={home}.1 kv=0.12", first, "home")
                self._load(f"{home}b", f"phases=1 bus1={home}.2 kv=0.12", demand - first, "home")

    def _load(self, name: str, connection: str, kva: complex, shape: str) -> None:
        (model,) = self.random.choices(list(_LOAD_MODELS), list(_LOAD_MODELS.values()))
        self.lines.append(
            f"New Load.{name} {connection} kw={kva.real:.4g} kvar={kva.imag:.4g} {model} "
            f"vminpu=0.8 vmaxpu=1.2 daily={shape}"
        )


def _rating(demand_kva: complex, sizes: tuple[float, ...]) -> float:
    return next(size for size in sizes if abs(demand_kva) <= 0.85 * size)
