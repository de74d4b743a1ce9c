"""Walk through the engine's objects one at a time, and read the active one."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray


def enabled(dss: Any, kind: str) -> Iterator[str]:
    """Make each enabled element of a class the active one in turn, and give its `class.name`."""
    dss.Basic.SetActiveClass(kind)
    more = dss.ActiveClass.First()
    while more:
        if dss.CktElement.Enabled():
            yield dss.CktElement.Name().lower()
        more = dss.ActiveClass.Next()


def query(dss: Any, name: str) -> str:
    """A property of the active element, as text."""
    return str(dss.Properties.Value(name))


def query_object(dss: Any, label: str, name: str) -> str:
    """A property of the object `class.name`, as text. It need not be a circuit element."""
    dss.Text.Command(f'? "{label}.{name}"')
    return str(dss.Text.Result())


def bus_names(dss: Any) -> list[str]:
    """The bus at each terminal of the active element, without node numbers."""
    return [name.partition(".")[0] for name in dss.CktElement.BusNames()]


def primitive_matrix(dss: Any) -> NDArray[np.complex128]:
    """The active element's Yprim, which the engine gives column by column."""
    entries = phasors(dss.CktElement.YPrim())
    return entries.reshape(math.isqrt(len(entries)), -1).T


def voltages_by_node(dss: Any) -> dict[str, complex]:
    """The present voltage of each node, by the engine's name for it."""
    volts = phasors(dss.Circuit.AllBusVolts()).tolist()
    return dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True))


def phasors(interleaved: list[float]) -> NDArray[np.complex128]:
    """The engine's list of real and imaginary parts, as complex numbers."""
    return np.array(interleaved, dtype=float).view(complex)
