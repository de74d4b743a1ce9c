"""What an output or an input is: its sites, its derivative and its units."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from scipy import sparse

from dsstools.errors import InputError
from dsstools.feeder.names import listed
from dsstools.model.algebra import Flags, Reals
from dsstools.model.network import Network, OperatingPoint
from dsstools.sensitivity.sites import Sites


class Rows(NamedTuple):
    """An output in SI units, as a function of the real forms of V and the conductors' currents."""

    value: Reals
    by_voltage: sparse.sparray | None = None
    by_current: sparse.sparray | None = None
    undefined: Flags | None = None


class Columns(NamedTuple):
    """What one SI unit of an input does at fixed voltages, in real form."""

    injected: sparse.sparray | None = None  # the current that it injects into each node
    drawn: sparse.sparray | None = None  # the current that it adds in each conductor
    undefined: Flags | None = None


Side = TypeVar("Side", Rows, Columns)


@dataclass(frozen=True)
class Unit:
    """The usual unit, the SI one, and how many of the second make one of the first."""

    usual: str
    si: str
    size: float | Callable[[Network, Sites], Reals] = 1.0


@dataclass(frozen=True)
class Quantity(Generic[Side]):
    """An output or an input."""

    meaning: str
    sites: Callable[[Network, OperatingPoint], Sites]
    derive: Callable[..., Side]  # of the equations and the sites
    unit: Unit


KILOWATTS = Unit("kW", "W", 1000.0)
KILOVARS = Unit("kvar", "var", 1000.0)


def choose(
    table: Mapping[str, Quantity[Side]], names: str | Iterable[str], what: str
) -> dict[str, Quantity[Side]]:
    """The named quantities, or every one for `all`."""
    chosen = listed(names)
    if chosen == ["all"]:
        return dict(table)
    unknown = [name for name in chosen if name not in table]
    if unknown or not chosen:
        fault = f"there is no {what} {unknown[0]!r}" if unknown else f"no {what} was named"
        raise InputError(f"{fault}. Choose from {', '.join(table)}, or all")
    return {name: table[name] for name in chosen}
