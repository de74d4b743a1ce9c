"""What-if: the outputs after changes in P, Q and taps, beside OpenDSS's own answer."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from dsstools.errors import InputError, NoSolutionError, WarningText, listing, warn
from dsstools.feeder.feeder import Feeder
from dsstools.io.result import TableResult
from dsstools.model.algebra import Reals
from dsstools.sensitivity.linearisation import Linearisation
from dsstools.sensitivity.outputs import leads
from dsstools.sensitivity.request import Regulation, linearise
from dsstools.sensitivity.selection import Selection
from dsstools.validation.reference import Column, Reference

Changes = Mapping[str, float] | None

_PLACES = ("", "bus", "pair", "set")  # a node, a bus, two nodes or a device: p, pbus, ppair, pset


class Prediction(TableResult):
    """Outputs before and after some changes.

    Attributes:
        table: `before`, `change` and `after`, by output and label. If it was checked, also what
            `opendss` gives, and the `error` of `after`.
        manifest: The changes, the units, the operating point and the warnings.
    """

    KIND = "prediction"


def predict(
    feeder: Feeder,
    *,
    p: Changes = None,
    q: Changes = None,
    tap: Changes = None,
    of: str | Iterable[str] = ("vm", "va", "im"),
    observe: Selection = None,
    controls: str = "active",
    regulators: Regulation = "hold",
    check: bool = False,
) -> Prediction:
    """The outputs after some changes, to first order, with taps and capacitors otherwise held.

    It takes one solve and no matrix. Currents are carried forward as phasors, so one that starts
    from zero or turns round is still right.

    Args:
        feeder: From `load` or `from_opendss`.
        p: Added injections in kW, at nodes, buses (balanced), pairs of nodes, or devices.
        q: The same in kvar.
        tap: Steps, by transformer.
        of: The outputs, as for `sensitivities`.
        observe: The rows, as for `sensitivities`.
        controls: As for `sensitivities`.
        regulators: As for `sensitivities`. A tap that `tap` names stays where it is put.
        check: Make the same changes in OpenDSS, and set its answer beside ours.
    """
    asked = {
        name: _tidy(name, given)
        for name, given in (("p", p), ("q", q), ("tap", tap))
        if given is not None
    }
    if not any(asked.values()):
        raise InputError("nothing was changed: give p, q or tap")
    linear = linearise(
        feeder,
        of=of,
        wrt=[power + place for power in "pq" for place in _PLACES] + ["tap"],
        inject=[*asked.get("p", ()), *asked.get("q", ())] or None,
        observe=observe,
        taps=list(asked.get("tap", ())),
        controls=controls,
        regulators=regulators,
    )
    changes = [
        (_column(linear, name, label), x) for name in asked for label, x in asked[name].items()
    ]
    tables = _predicted(linear, changes)
    if check:
        _add_opendss(linear, changes, tables)
    table = pd.concat(tables, names=["output", "label"])
    units = {name: output.unit for name, output in linear.outputs.items()}
    manifest = {"kind": Prediction.KIND, **feeder.provenance(), "changes": asked, "outputs": units}
    if len(lost := table.index[table["after"].isna()]):
        names = listing((f"{name} at {label}" for name, label in lost), 4)
        text = WarningText("undefined", f"{names}: a magnitude is zero, and has no derivative")
        manifest["warnings"].append(text)
        warn([text])
    return Prediction(table, manifest | {"controls": controls, "regulators": regulators})


def _tidy(name: str, given: Mapping[str, float]) -> dict[str, float]:
    changes: dict[str, float] = {}
    for label, amount in dict(given).items():
        if not isinstance(amount, int | float | np.number) or not np.isfinite(amount):
            raise InputError(f"the change in {name} at {label} is not a finite number: {amount!r}")
        key = str(label).strip().lower()
        changes[key] = changes.get(key, 0) + float(amount)
    return changes


def _column(linear: Linearisation, name: str, label: str) -> Column:
    for wrt in [name] if name == "tap" else [name + place for place in _PLACES]:
        cause = linear.inputs[wrt]
        for place in np.flatnonzero(cause.sites.labels == label):
            if cause.undefined[place]:
                raise InputError(f"{label} is at 0 V, so no power can be injected there")
            return wrt, int(place)
    raise InputError(f"{label!r} is not the label of one place: a change takes no glob or group")


def _predicted(
    linear: Linearisation, changes: list[tuple[Column, float]]
) -> dict[str, pd.DataFrame]:
    equations, network = linear.equations, linear.equations.network
    push, drawn = np.zeros(equations.order), np.zeros(2 * len(equations.conductor_currents))
    for (wrt, place), amount in changes:
        cause = linear.inputs[wrt]
        push += cause.b[:, [place]] @ [amount]
        if cause.drawn is not None:
            drawn += cause.drawn[:, [place]] @ [amount]
    move = linear.factors.solve(push)
    tables = {}
    for name, output in linear.outputs.items():
        change: Reals = output.c @ move + (
            0 if output.by_current is None else output.by_current @ drawn
        )
        change[output.undefined] = np.nan
        if name == "im":
            added = equations.currents_by_unknown @ move + drawn
            currents = equations.conductor_currents + added.view(complex)
            change = np.abs(leads(network, output.sites) @ currents) - output.value
        columns = {"before": output.value, "change": change, "after": output.value + change}
        tables[name] = pd.DataFrame(columns, output.sites.pandas)
    return tables


def _add_opendss(
    linear: Linearisation, changes: list[tuple[Column, float]], tables: dict[str, pd.DataFrame]
) -> None:
    with Reference(linear, tolerance=1e-10) as reference:
        reading = reference.apply(
            [column for column, _ in changes], [amount for _, amount in changes]
        )
        if np.isnan(reading).any():
            raise NoSolutionError("OpenDSS finds no solution after these changes")
        for name, table in tables.items():
            table["opendss"] = reference.values(name, reading)
            if name == "va":  # on the same side of ±180° as ours
                table["opendss"] += 360 * ((table["before"] - table["opendss"]) / 360).round()
            table["error"] = table["after"] - table["opendss"]
