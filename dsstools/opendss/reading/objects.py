"""Walk through the engine's objects of any class."""

from collections.abc import Iterator
from typing import Any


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
