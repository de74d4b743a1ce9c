"""Say where EPRI's own OpenDSS would solve a circuit otherwise. docs/devices.md says how."""

import re
from typing import Any

from dss import ControlModes

from dsstools.errors import WarningText, about
from dsstools.extract.snapshot import words_in
from dsstools.opendss.reading.element_class import ElementClass
from dsstools.script import Script

_EPRI = "EPRI's OpenDSS 10.1"
_WINDOW_WITH_UNIT = re.compile(r"""avgwindowlen=["']?\d+[mh]\b""", re.IGNORECASE)


def engine_differences(dss: Any, script: Script) -> list[WarningText]:
    """A line for each kind of difference that this circuit has."""
    found = about(
        _concentric_cables(dss),
        "engines-differ-cable",
        f"{_EPRI} gives concentric-neutral cables less capacitance, as it measures out to the "
        "neutral and this engine to the insulation's screen. For the same result, give a Cmatrix",
    )
    if len(ElementClass(dss, "invcontrol")) and dss.Solution.ControlMode() != ControlModes.Off:
        found += about(
            _delta_inverters(dss),
            "engines-differ-delta",
            f"wired in delta, but its InvControl reads voltages to ground here, and between phases "
            f"in {_EPRI}. For the same result, give the control a monBus",
        )
        found += about(
            [
                f"{file}, line {n}"
                for text, file, n in script.commands
                if _WINDOW_WITH_UNIT.search(text)
            ],
            "engines-differ-window",
            f"{_EPRI} reads an averaging window's minutes or hours as seconds. For the same "
            "result, give it in seconds",
        )
    return found


def _concentric_cables(dss: Any) -> list[str]:
    """The lines whose constants the engine works out from a CNData."""
    dss.Basic.SetActiveClass("cndata")
    if not dss.ActiveClass.Count():
        return []
    cables = {name.lower() for name in dss.ActiveClass.AllNames()}
    lines = ElementClass(dss, "line")
    geometries, wires = lines.texts("Geometry"), {}
    for name in set(geometries) - {""}:
        dss.Text.Command(f'? "linegeometry.{name}.wires"')
        wires[name] = dss.Text.Result().lower()
    return [
        name
        for name, geometry, own in zip(lines.names(), geometries, lines.texts("Wires"), strict=True)
        if cables.intersection(words_in(wires.get(geometry, own)))
    ]


def _delta_inverters(dss: Any) -> list[str]:
    """Those in delta whose control follows their own voltage."""
    delta = [
        name
        for units in (ElementClass(dss, kind) for kind in ("pvsystem", "storage"))
        for name in units.names()[units.integers("conn") == 1]
    ]
    controls = ElementClass(dss, "invcontrol").read("$Mode $MonBus $DERList")
    listed = {
        name
        for mode, remote, names in zip(*controls.values(), strict=True)
        if mode not in ("wattpf", "wattvar", "gfm") and not words_in(remote)
        for name in words_in(names) or delta
    }
    return [name for name in delta if name in listed]
