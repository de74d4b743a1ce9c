"""Read a circuit's CapControls into their model. This runs in the engine's process."""

from typing import Any

import numpy as np

from dsstools.extract.snapshot import numbers_in
from dsstools.model.algebra import GROUND, Indices
from dsstools.model.capacitors import BY_TIME, BY_VOLTAGE, CapacitorControls, Phases, Switching
from dsstools.model.network import Network
from dsstools.model.variants import capacitor_entries
from dsstools.opendss.library import ControlModes, lib
from dsstools.opendss.reading.element_class import ElementClass

_PROPERTIES = (
    "$Element #Terminal $Capacitor #Type PTRatio CTRatio OnSetting OffSetting Delay DelayOff "
    "DeadTime #VoltOverride VMax VMin #CTPhase #PTPhase $VBus"
)


def read_capacitor_controls(
    dss: Any, network: Network, step_seconds: float
) -> tuple[CapacitorControls, Switching] | None:
    """The controls that act, and their state; or None, if the model lacks what one of them does.

    Unless it gives None, it leaves the capacitors in some other state.
    """
    controls = ElementClass(dss, "capcontrol")
    controls = controls.where([dss.Solution.ControlMode() != ControlModes.Off] * len(controls))
    given, elements = controls.read(_PROPERTIES), network.elements
    place = {name: k for k, name in enumerate(elements.names)}
    bank = np.array([place.get(f"capacitor.{name}", GROUND) for name in given["Capacitor"]], int)
    by_time = given["Type"] == BY_TIME
    seen = np.array([place.get(name, GROUND) for name in given["Element"]], int)
    seen, terminal = np.where(by_time, bank, seen), np.where(by_time, 1, given["Terminal"])
    every = ElementClass(dss, "capacitor")
    every = every.where([name in place for name in every.names()])
    own = np.searchsorted([place[name] for name in every.names()], bank)
    if len(controls) and (
        GROUND in (*bank, *seen)
        or len(set(bank)) < len(bank)
        or elements.in_series[bank].any()
        or (given["Type"] > BY_TIME).any()
        or ((elements.kinds[seen] == "capacitor") & ~by_time & (given["Type"] != BY_VOLTAGE)).any()
        or (given["VBus"] != "").any()
        or (given["DeadTime"] > step_seconds).any()
        or dss.Settings.CktModel() != 0
    ):
        return None
    states = [numbers_in(text) for text in every.texts("States")[own]]
    phases, handles = every.counts("Phases")[own], [every.handles()[k] for k in own]
    opened = [
        [bool(lib.Alt_CE_IsOpen(item, 1, k + 1)) for k in range(count)]
        for item, count in zip(handles, phases.tolist(), strict=True)
    ]
    if any(each != sorted(each, reverse=True) for each in states) or any(
        len(set(each)) > 1 for each in opened
    ):
        return None
    steps = np.array([len(each) for each in states], int)
    is_delta = every.integers("Conn")[own] == 1
    meters = _meters(network, given, seen, terminal, phases, is_delta)
    if meters is None:
        return None
    overrides = (given["VoltOverride"] != 0) & (given["Type"] != BY_VOLTAGE)
    owner = np.full(len(elements.names), GROUND)
    owner[bank] = np.arange(len(bank))
    model = CapacitorControls(
        kind=given["Type"],
        on=given["OnSetting"],
        off=given["OffSetting"],
        on_delay=given["Delay"],
        off_delay=given["DelayOff"],
        dead_time=given["DeadTime"],
        lowest=np.where(overrides, given["VMin"], -np.inf),
        highest=np.where(overrides, given["VMax"], np.inf),
        steps=steps,
        owner=owner[elements.conductors.element[capacitor_entries(network)[0]]],
        primitives=_primitives(dss, every, own, steps),
        **meters,
    )
    closed = np.array([not each[0] for each in opened], bool)
    level = np.array([sum(each) for each in states], int)
    return model, Switching.at_rest(closed, level)


def _meters(
    network: Network,
    given: dict[str, np.ndarray],
    seen: Indices,
    terminal: Indices,
    phases: Indices,
    is_delta: np.ndarray,
) -> dict[str, Any] | None:
    """Where each control's PT and CT are, if the monitored terminal has the phases they read."""
    conductors = network.elements.conductors
    rows: dict[str, list] = {"terminal": [], "ct": [], "pt": [], "pt_other": []}
    for k, count in enumerate(phases):
        whole = np.flatnonzero(conductors.element == seen[k])
        own = whole[conductors.terminal[whole] == terminal[k]]
        ct, pt = given["CTPhase"][k], given["PTPhase"][k]
        if count > len(own):
            return None
        rows["terminal"].append(own)
        rows["ct"].append(whole[[ct - 1]] if ct > 0 else own[:count])  # One phase is terminal 1's.
        rows["pt"].append(own[[pt - 1]] if pt > 0 else own[conductors.is_phase[own]])
        rows["pt_other"].append(own[[pt % count]] if pt > 0 and is_delta[k] else own[:0])
    width = max(map(len, rows["terminal"]), default=1)
    padded = {name: np.full((len(phases), width), GROUND) for name in rows}
    for name, each in rows.items():
        for k, row in enumerate(each):
            padded[name][k, : len(row)] = row
    wires = np.setdiff1d([padded["terminal"], padded["ct"]], GROUND)
    node = np.append(conductors.node, GROUND)
    among = {k: np.where(v == GROUND, GROUND, wires.searchsorted(v)) for k, v in padded.items()}
    counts = {name: (each != GROUND).sum(axis=1) for name, each in padded.items()}
    return {
        "wires": wires,
        "terminal": among["terminal"],
        "terminal_nodes": node[padded["terminal"]],
        "ct_wires": among["ct"],
        "ct": Phases(counts["ct"], given["CTPhase"], given["CTRatio"]),
        "pt_nodes": node[np.stack([padded["pt"], padded["pt_other"]], axis=-1)],
        "pt": Phases(counts["pt"], given["PTPhase"], given["PTRatio"]),
    }


def _primitives(dss: Any, every: ElementClass, own: Indices, steps: Indices) -> np.ndarray:
    """All capacitors' Yprims with each number of the switched ones' steps in, and then open."""
    names, found = every.names()[own], []
    for level in (*range(steps.max(initial=0) + 1), -1):
        for name, k, count in zip(names, own, steps, strict=True):
            dss.Text.Command(f'edit "{name}" states={[int(step < level) for step in range(count)]}')
            (lib.Alt_CE_Open if level < 0 else lib.Alt_CE_Close)(every.handles()[k], 1, 0)
        if len(own):
            dss.Solution.BuildYMatrix(2, False)
        found.append(every.primitives())
    return np.array(found)
