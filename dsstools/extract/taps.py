"""The taps of all transformer windings."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dsstools.errors import InputError
from dsstools.extract.snapshot import Table
from dsstools.model.algebra import GROUND, Indices, positions, selector
from dsstools.model.elements import WOUND, Elements, Taps

_USUAL_STEP = 0.00625  # for a winding that has no range of taps


def build_taps(elements: Elements, wound: Sequence[Table], controls: Table) -> tuple[Taps, Indices]:
    """The tap of every winding, and the one that each RegControl moves."""
    count = np.concatenate([table["terminals"] for table in wound])
    element = np.repeat(np.flatnonzero(np.isin(elements.kinds, WOUND)), count)
    winding = positions(count) + 1
    ratio, lowest, highest, steps = (
        np.concatenate([table.by_winding(table[name]) for table in wound])
        for name in ("Tap", "MinTap", "MaxTap", "NumTaps")
    )
    names = [name.partition(".")[2] for name in elements.names[element]]
    place = {key: k for k, key in enumerate(zip(names, winding.tolist(), strict=True))}
    tapped = zip(controls["Transformer"], controls["TapWinding"].tolist(), strict=True)
    moved = np.array([place.get(key, GROUND) for key in tapped], dtype=int)
    regulated = np.isin(np.arange(len(names)), moved)
    usual = {names[k]: winding[k] for k in np.flatnonzero(regulated)[::-1]}
    labels = [
        name if number == usual.get(name, 2) else f"{name}:{number}"
        for name, number in zip(names, winding.tolist(), strict=True)
    ]
    _require_distinct(labels)
    members = _members(elements, element, winding)
    # A winding draws no current when all its conductors move together, save through its shunts.
    shunt = ((elements.primitive @ members) * members).sum(axis=1)
    step = np.where(steps > 0, (highest - lowest) / np.maximum(steps, 1), 0)
    taps = Taps(
        labels=np.array(labels, dtype=object),
        element=element,
        winding=winding,
        regulated=regulated,
        ratio=ratio,
        lowest=lowest,
        highest=highest,
        step=np.where(step > 0, step, _USUAL_STEP),
        members=members,
        shunt=shunt.astype(complex),
    )
    return taps, moved


def _require_distinct(labels: list[str]) -> None:
    if len(set(labels)) < len(labels):
        twin = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"two transformers are named {twin}: rename one, since it labels a tap")


def _members(elements: Elements, element: Indices, winding: Indices) -> sparse.csc_array:
    first_tap = np.full(len(elements.names), GROUND)
    first_tap[element[winding == 1]] = np.flatnonzero(winding == 1)
    first = first_tap[elements.conductors.element]
    tap = np.where(first == GROUND, GROUND, first + elements.conductors.terminal - 1)
    return selector(tap, len(element)).tocsc()
