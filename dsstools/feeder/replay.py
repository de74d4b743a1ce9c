"""Put OpenDSS at any feeder's operating point, whether or not a script gave it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from dsstools.errors import InputError, NoSolutionError
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.loading import read_session
from dsstools.model.algebra import GROUND, Complexes
from dsstools.opendss.driver.driver import Driver
from dsstools.opendss.driver.state import AddedPower, PointChanges, Power, state_commands
from dsstools.opendss.reading.objects import voltages_by_node
from dsstools.opendss.session import Session
from dsstools.script import Script

_SAME_PU = 1e-6
CHANGES = "the feeder's changes"

_scripts: WeakKeyDictionary[Feeder, Script] = WeakKeyDictionary()


def driver_at(
    feeder: Feeder, *, hold: Literal["discrete", "all"] | None = None, tolerance: float = 1e-10
) -> Driver:
    """A driver at the feeder's operating point, checked against its voltages.

    The options are those of `Driver`. Without `hold`, the discrete controls act from the next
    solve on. The driver's `script` gives the same point in any other engine.
    """
    try:
        driver = Driver(script_at(feeder), hold=hold, tolerance=tolerance)
    except NoSolutionError as error:
        if feeder.script is not None:
            raise
        raise NoSolutionError(
            f"OpenDSS cannot solve {feeder.name} with the changes made to it: {error}"
        ) from None
    try:
        _require_same_voltages(feeder, node_voltages(driver, feeder))
    except BaseException:
        driver.close()
        raise
    return driver


def script_at(feeder: Feeder) -> Script:
    """The feeder's script, followed by commands for whatever has been changed since it ran."""
    if feeder.script is not None:
        return feeder.script
    if feeder.origin is None:
        raise InputError(f"{feeder.name} did not come from a script, so OpenDSS cannot solve it")
    if feeder not in _scripts:
        with Session(feeder.origin) as session:
            hold = feeder.conditions["hold_unsupported"]
            before = read_session(session, feeder.name, hold_unsupported=hold)
            commands, held = session.call(state_commands, _differences(before, feeder))
        more = ((text, CHANGES, line) for line, text in enumerate(commands, start=1))
        _scripts[feeder] = replace(
            feeder.origin, commands=(*feeder.origin.commands, *more), held=tuple(held)
        )
    return _scripts[feeder]


def node_voltages(driver: Driver, feeder: Feeder) -> Complexes:
    """The engine's present voltage at each of the feeder's nodes."""
    theirs = {name.lower(): volts for name, volts in driver.call(voltages_by_node).items()}
    return np.array([theirs.get(label, 0) for label in feeder.network.nodes.labels])


def changes_in(script: Script) -> list[str]:
    """The commands that `script_at` added to the user's own."""
    return [text for text, source, _ in script.commands if source == CHANGES]


def _differences(before: Feeder, feeder: Feeder) -> PointChanges:
    network, taps = feeder.network, feeder.network.taps
    old = dict(zip(before.network.devices.names, before.point.power / 1000, strict=True))
    regulating = set(network.pv_buses.device)
    controlled = regulating.union(*(units.device for units in network.responses))
    # The script's own solve may have left a dispatcher short of where ours did.
    dispatched = any(text.code == "held-dispatch" for text in before.warnings)
    # A CapControl that switches by time needs the clock moved, which no shape may then follow.
    banks = network.capacitors
    new_hour = banks.controls.read_clock and banks.hour != before.network.capacitors.hour
    powers, added = {}, []
    for k, (name, kva) in enumerate(
        zip(network.devices.names, (feeder.point.power / 1000).tolist(), strict=True)
    ):
        if name not in old:
            added += _branches(feeder, k) if kva else []
            continue
        new_vars = k not in regulating and not np.isclose(kva.imag, old[name].imag, 1e-13, 0)
        new_watts = not np.isclose(kva.real, old[name].real, 1e-13, 0)
        if new_watts or new_vars or new_hour or (dispatched and network.devices.is_der[k]):
            sets_vars = new_vars or k not in controlled
            powers[name] = Power(kva.real, kva.imag if sets_vars else None, k in controlled)
    moved = np.flatnonzero(taps.regulated | (taps.ratio != before.network.taps.ratio))
    windings = zip(network.elements.names[taps.element[moved]], taps.winding[moved], strict=True)
    ratios = dict(zip(windings, taps.ratio[moved].tolist(), strict=True))
    edited = new_hour | ~np.isclose(network.source_pu, before.network.source_pu, 1e-11, 0)
    sources = dict(zip(network.sources[edited], network.source_pu[edited].tolist(), strict=True))
    steps, hour = _capacitor_steps(before, feeder), banks.hour if new_hour else None
    return PointChanges(powers, added, ratios, steps, sources, hour)


def _capacitor_steps(before: Feeder, feeder: Feeder) -> dict[str, Sequence[int]]:
    """Which steps are in service, of each bank that has been switched since the script ran."""
    banks, steps = feeder.network.capacitors, dict(feeder.capacitor_steps)
    for k, name in enumerate(banks.names):
        was = sum(steps[name]) if name in steps else before.network.capacitors.in_service[k]
        if banks.switchable[k] and banks.in_service[k] != was:
            steps[name] = [int(step < banks.in_service[k]) for step in range(banks.steps[k])]
    return steps


def _branches(feeder: Feeder, device: int) -> list[AddedPower]:
    """A device that the script does not have, which is an injection that was added to it."""
    nodes, branches = feeder.network.nodes, feeder.network.devices.branches
    kva = complex(feeder.point.power[device]) / 1000
    return [
        AddedPower(
            f"{nodes.labels[a]}.{0 if b == GROUND else nodes.number[b]}",
            float(branches.base_v[k]) / 1000,
            kva * float(branches.share[k]),
        )
        for k in np.flatnonzero(branches.device == device)
        for a, b in [branches.ends[k]]
    ]


def _require_same_voltages(feeder: Feeder, voltage: Complexes) -> None:
    nodes = feeder.network.nodes
    gap = np.abs(voltage - feeder.point.voltage) / nodes.base_v
    if gap.max() < _SAME_PU:
        return
    if feeder.script is not None:
        why = "The circuit may have several solutions, or controls that do not repeat themselves"
    elif feeder.conditions.get("voltages") == "given":
        why = "The voltages were given, and are no solution for these loads and taps"
    else:
        why = (
            "The feeder may be solved too loosely, or a control may act otherwise at the new "
            "powers. Make the same changes with load(..., commands=[...])"
        )
    raise InputError(
        f"OpenDSS does not come to the operating point of {feeder.name}: it is "
        f"{gap.max():.2g} pu away at {nodes.labels[gap.argmax()]}. {why}"
    )
