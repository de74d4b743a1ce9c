"""Read what a circuit's DERs can give. This runs in the engine's process."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from dsstools.errors import WarningLog
from dsstools.extract.ders import DerInventory, Row, describe_der
from dsstools.extract.snapshot import DISPATCHERS, words_in
from dsstools.opendss.reading.element_class import ElementClass
from dsstools.opendss.reading.objects import query

_LOCAL_CONTROLS = ("regcontrol", "capcontrol", "invcontrol", "expcontrol", *DISPATCHERS)
_INVERTER = "kVA kvarMax kvarMaxAbs %CutIn %CutOut %PminNoVars %PminkvarMax #VarFollowInverter "
_PROPERTIES = {
    "pvsystem": _INVERTER + "Pmpp %Pmpp @kW_out_desired @PanelkW",
    "storage": _INVERTER + "kWrated %kWrated kWhrated kWhStored %Reserve @State @InverterON",
    "generator": "kVA kvar Maxkvar Minkvar #model",
}


def read_ders(dss: Any, powers: Mapping[str, complex]) -> DerInventory:
    """Describe the DERs that `powers` names, each with the kVA that is now asked of it."""
    modes = inverter_modes(dss)
    controls = [kind for kind in _LOCAL_CONTROLS if len(ElementClass(dss, kind))]
    dispatched = not set(controls).isdisjoint(DISPATCHERS)
    ders, log = [], WarningLog()
    for kind in _PROPERTIES:
        for name, row in _rows(ElementClass(dss, kind)):
            if name not in powers:
                continue
            der = describe_der(name, powers[name], row)
            if name in modes or (dispatched and kind != "pvsystem"):
                der = replace(der, driven=True)
            if kind == "pvsystem" and "wattvar" in modes.get(name, ()):
                der = replace(der, p_range=(der.power.real, der.power.real))
                log.add(
                    "not-curtailable",
                    "{}: OpenDSS cannot curtail a unit once watt-var has run it",
                    name,
                )
            if abs(der.power) > der.kva * (1 + 1e-6):
                log.add(
                    "beyond-rating",
                    "{}: already beyond its kVA, so its present kVA is the limit",
                    name,
                )
            ders.append(der)
    regulators = ElementClass(dss, "regcontrol")
    return DerInventory(
        ders=ders,
        controls=controls,
        capacitors=dict(_switched_capacitors(dss)),
        locked=list(regulators.names()[regulators.integers("MaxTapChange") == 0]),
        volt_watt=any({"voltwatt", "vv_vw"} & own for own in modes.values()),
        step_seconds=dss.Solution.StepSize(),
        tolerance=dss.Solution.Convergence(),
        warnings=list(log.lines()),
    )


def _rows(objects: ElementClass) -> Iterator[tuple[str, Row]]:
    columns = objects.read(_PROPERTIES[objects.kind])
    for k, name in enumerate(objects.names()):
        yield name, {key: values[k].item() for key, values in columns.items()}


def inverter_modes(dss: Any) -> dict[str, set[str]]:
    """The modes of the controls that list each inverter. An empty list stands for all."""
    every = [name for kind in ("pvsystem", "storage") for name in ElementClass(dss, kind).names()]
    inv, exp = ElementClass(dss, "invcontrol"), ElementClass(dss, "expcontrol")
    own = zip(inv.texts("CombiMode"), inv.texts("Mode"), strict=True)
    kinds = [combined or mode for combined, mode in own] + ["exp"] * len(exp)
    modes: dict[str, set[str]] = {}
    for mode, text in zip(kinds, [*inv.texts("DERList"), *exp.texts("DERList")], strict=True):
        listed = set(words_in(text))
        # A name with a space or a comma comes apart in the list, so it is looked for whole.
        for name in every:
            if not listed or name in listed or (len(words_in(name)) > 1 and name in text):
                modes.setdefault(name, set()).add(mode)
    return modes


def _switched_capacitors(dss: Any) -> Iterator[tuple[str, tuple[str, bool]]]:
    for own in ElementClass(dss, "capcontrol").texts("Capacitor"):
        name = f"capacitor.{own}"
        dss.Circuit.SetActiveElement(name)
        yield name, (" ".join(words_in(query(dss, "states"))), not dss.CktElement.IsOpen(1, 0))
