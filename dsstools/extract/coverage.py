"""What of the engine is modelled, irrelevant or refused, as coverage.toml lists it."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from dsstools.errors import listing
from dsstools.extract.snapshot import UNMODELLED, Snapshot


@cache
def coverage() -> dict[str, Any]:
    """The list."""
    return tomllib.loads((files(__package__) / "coverage.toml").read_text(encoding="utf-8"))


def not_modelled(snapshot: Snapshot) -> tuple[list[str], list[str]]:
    """The devices of a class or in a mode that is not modelled, and a line for each reason."""
    tables = snapshot.tables
    found = {"this kind of device": np.concatenate([tables[kind].names for kind in UNMODELLED])}
    machines = tables["indmach012"]
    found["a machine without three phases"] = machines.names[machines["phases"] != 3]
    for kind in ("load", "generator", "pvsystem", "storage"):
        known = [int(word) for word in coverage()["modes"][kind]["model"]["modelled"].split()]
        for model in np.setdiff1d(tables[kind]["model"], known):
            found[f"{kind} model {model}"] = tables[kind].names[tables[kind]["model"] == model]
    lines = [f"{listing(own)}: {what} is not modelled." for what, own in found.items() if len(own)]
    return [name for own in found.values() for name in own], lines
