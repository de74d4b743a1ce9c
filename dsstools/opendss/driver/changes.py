"""Ways to move one input in the engine. They know nothing of the model.

`attach` prepares the circuit, and gives a function that sets the input's change from where it was.
"""

import cmath
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsstools.opendss.reading.objects import query

Setter = Callable[[float], None]

PROBE = "dsstools_probe"
"""How the name of every element added here begins."""

_STEADY = f"status=fixed growth={PROBE}"
_UNLIMITED = "kVA=1e9 kvarMax=1e9 kvarMaxAbs=1e9 %PminNoVars=0 %PminkvarMax=0"


class Change(ABC):
    """One input at one site."""

    @abstractmethod
    def attach(self, dss: Any) -> Setter:
        """Prepare the circuit, and change nothing in its solution."""


@dataclass(frozen=True)
class Injection(Change):
    """Constant power, shared equally by probe loads. One unit is `power_va`."""

    terminals: tuple[str, ...]  # `bus.1.0` or `bus.1.2`
    volts: tuple[float, ...]  # across each, which matters where loads are solved as admittances
    power_va: complex

    def attach(self, dss: Any) -> Setter:
        """Add the loads, at no power."""
        law = "phases=1 model=1 vminpu=0 vlowpu=0 vmaxpu=1e9"
        names = [
            _new(dss, "load", f'bus1="{terminal}" kV={volts / 1000} {law} {_STEADY} kW=0 kvar=0')
            for terminal, volts in zip(self.terminals, self.volts, strict=True)
        ]

        def inject(amount: float) -> None:
            for name in names:
                set_load(dss, name, -amount * self.power_va / len(names))

        return inject


@dataclass(frozen=True)
class TapMove(Change):
    """A winding's tap, by any fraction of a step."""

    element: str
    winding: int

    def attach(self, dss: Any) -> Setter:
        """Read the tap and its step."""
        dss.Text.Command(f'edit "{self.element}" wdg={self.winding}')
        tap, low, high, count = _read(dss, self.element, "Tap", "MinTap", "MaxTap", "NumTaps")
        step = (high - low) / count if count and high > low else 0.00625
        edit = f'edit "{self.element}" wdg={self.winding} tap='
        return lambda amount: dss.Text.Command(f"{edit}{tap + amount * step}")


@dataclass(frozen=True)
class SourceMove(Change):
    """A source's emf in volts, in the given phases (from 0).

    OpenDSS has no setting for one phase, so the change is made in the source's Norton equivalent.
    """

    element: str
    phases: tuple[int, ...]

    def attach(self, dss: Any) -> Setter:
        """Put a current source across each phase."""
        dss.Circuit.SetActiveElement(self.element)
        element = dss.CktElement
        count, buses, nodes = element.NumPhases(), element.BusNames(), element.NodeOrder()
        primitive = _phasors(element.YPrim()).reshape(2 * count, 2 * count).T
        driven = primitive @ _phasors(element.Voltages()) - _phasors(element.Currents())
        emf = np.linalg.lstsq(primitive[:, :count], driven)[0]
        moved = np.isin(np.arange(count), self.phases) * np.exp(1j * np.angle(emf))
        one, two = (bus.partition(".")[0] for bus in buses)
        wiring = [f'bus1="{one}.{nodes[k]}" bus2="{two}.{nodes[count + k]}"' for k in range(count)]
        owner = self.element.partition(".")[2]
        names = [_new(dss, "isource", f"phases=1 {ends} amps=0", owner) for ends in wiring]

        def move(amount: float) -> None:
            for name, current in zip(
                names, amount * primitive[:count, :count] @ moved, strict=True
            ):
                amps, angle = cmath.polar(current)
                dss.Text.Command(f'edit "isource.{name}" amps={amps} angle={np.degrees(angle)}')

        return move


@dataclass(frozen=True)
class Twin(Change):
    """A device's set point, by a twin beside it that has its wiring and its law but no limits."""

    element: str
    base_v: float  # of a branch
    power_va: complex

    def attach(self, dss: Any) -> Setter:
        """Add the twin, at no power."""
        kind = self.element.partition(".")[0]
        law = "phases bus1 conn model vminpu vmaxpu " + _TWIN_LAWS[kind]
        dss.Circuit.SetActiveElement(self.element)
        copied = " ".join(f'{name}="{query(dss, name).strip("[]")}"' for name in law.split())
        to_neutral = dss.CktElement.NumPhases() in (2, 3) and query(dss, "conn") == "wye"
        kv = self.base_v / 1000 * (3**0.5 if to_neutral else 1)
        name = _new(dss, kind, f"{copied} kV={kv} {_TWIN_SETTINGS[kind]}")

        def move(amount: float) -> None:
            kva = amount * self.power_va / 1000 * (-1 if kind == "load" else 1)
            power = _TWIN_POWERS[kind].format(p=kva.real, q=kva.imag, rated=abs(kva) + 1e-3)
            dss.Text.Command(f'edit "{kind}.{name}" {power}')

        move(0)
        return move


@dataclass(frozen=True)
class Setting(Change):
    """A property of an element, for set points that pass through its control or its slip."""

    element: str
    name: str
    per_unit: float  # the change in the property for one unit of the input
    relative: bool = False  # `per_unit` is a part of the property's present value

    def attach(self, dss: Any) -> Setter:
        """Read the property."""
        (start,) = _read(dss, self.element, self.name)
        rate = self.per_unit * (start if self.relative else 1)
        edit = f'edit "{self.element}" {self.name}='
        return lambda amount: dss.Text.Command(f"{edit}{start + amount * rate}")


_TWIN_LAWS = {
    "load": "vlowpu CVRwatts CVRvars ZIPV",
    "generator": "Balanced",
    "pvsystem": "Balanced LimitCurrent",
    "storage": "Balanced LimitCurrent",
}
_TWIN_SETTINGS = {
    "load": _STEADY,
    "generator": "status=fixed",
    "pvsystem": f"Pmpp=1e6 %CutIn=-1e9 %CutOut=-1e9 {_UNLIMITED}",
    "storage": f"kWhrated=1e9 %stored=50 %IdlingkW=0 {_UNLIMITED} DispMode=External",
}
_TWIN_POWERS = {
    "load": "kW={p} kvar={q}",
    "generator": "kW={p} kvar={q} maxkvar={q} minkvar={q}",
    "pvsystem": "irradiance=({p} 1e6 /) kvar={q}",
    "storage": "kWrated={rated} kW={p} kvar={q}",
}


def _new(dss: Any, kind: str, properties: str, owner: str = "") -> str:
    """Add an element under a name of its own, and give that name."""
    dss.Circuit.SetActiveClass("growthshape")
    if PROBE not in dss.ActiveClass.AllNames():
        dss.Text.Command(f"new growthshape.{PROBE} npts=1 year=[1] mult=[1]")
    name = f"{PROBE}{dss.Circuit.NumCktElements()}_{owner}"
    dss.Text.Command(f'new "{kind}.{name}" {properties}')
    return name


def set_load(dss: Any, name: str, power_va: complex) -> None:
    """Set a load through the interface, which spares the engine a new factorisation."""
    dss.Loads.Name(name)
    dss.Loads.kW(power_va.real / 1000)
    dss.Loads.kvar(power_va.imag / 1000)  # after kW, which keeps the power factor
    if int(dss.Solution.LoadModel()) == 2:
        dss.Solution.BuildYMatrix(2, False)


def _read(dss: Any, element: str, *names: str) -> list[float]:
    dss.Circuit.SetActiveElement(element)
    return [float(query(dss, name)) for name in names]


def _phasors(interleaved: list[float]) -> np.ndarray:
    return np.array(interleaved, dtype=float).view(complex)
