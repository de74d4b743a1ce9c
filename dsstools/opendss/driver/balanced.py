"""Read a balanced circuit as its positive sequence: its branches, and a meter on every bus."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsstools.errors import InputError, listing
from dsstools.opendss.driver.edits import set_switches
from dsstools.opendss.library import WHOLE_MATRIX
from dsstools.opendss.reading.element_class import ElementClass
from dsstools.opendss.reading.objects import bus_names, enabled, primitive_matrix, voltages_by_node
from dsstools.opendss.solve import solve_tightly

_BRANCHES = ("line.", "reactor.", "transformer.", "autotrans.", "capacitor.")
_LAG = np.exp(-2j * np.pi / 3)  # from one phase to the next
_UNBALANCE = 1e-4  # of the voltage, between phases


@dataclass(frozen=True)
class Branch:
    """A line, series reactor or transformer, as its positive-sequence two-port."""

    element: str
    buses: tuple[str, str]
    admittance: np.ndarray  # 2 × 2, in siemens, with the branch closed
    switch: bool
    closed: bool


@dataclass(frozen=True)
class BalancedCircuit:
    """The source, branches and loads of a balanced circuit."""

    source: str
    phases: int
    base_volts: dict[str, float]  # line to neutral
    branches: list[Branch]
    loads: dict[str, complex]  # kW + j·kvar


def read_balanced(dss: Any) -> BalancedCircuit:
    """Describe the circuit, or say why it is not balanced."""
    sources = list(enabled(dss, "vsource"))
    if len(sources) != 1:
        raise InputError(f"a radial feeder has one source, and this has {len(sources)}")
    dss.Circuit.SetActiveElement(sources[0])
    source, phases = bus_names(dss)[0], dss.CktElement.NumPhases()
    if phases not in (1, 3):
        raise InputError(f"the source has {phases} phases: a balanced feeder has one or three")

    states = {
        element: state
        for element in map(str.lower, dss.Circuit.AllElementNames())
        if element.startswith(_BRANCHES) and (state := _state(dss, element, phases))
    }
    set_switches(dss, {element: True for element, (_, closed) in states.items() if not closed})
    dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    branches = [_branch(dss, element, phases, *state) for element, state in states.items()]
    set_switches(dss, {branch.element: False for branch in branches if not branch.closed})
    solve_tightly(dss)

    base_volts = {}
    for bus in dict.fromkeys(bus for branch in branches for bus in branch.buses):
        dss.Circuit.SetActiveBus(bus)
        base_volts[bus] = 1000 * dss.Bus.kVBase()
    if lacking := [bus for bus, volts in base_volts.items() if not volts > 0]:
        raise InputError(f"these buses have no base voltage: {listing(lacking)}")
    loads = ElementClass(dss, "load")
    names = [name.partition(".")[2] for name in loads.names()]
    kva = dict(zip(names, (loads.numbers("kW") + 1j * loads.numbers("kvar")).tolist(), strict=True))
    return BalancedCircuit(source, phases, base_volts, branches, kva)


def read_meters(dss: Any, buses: list[str], phases: int) -> np.ndarray:
    """The positive-sequence volts of each bus."""
    at_node = voltages_by_node(dss)
    by_phase = np.array(
        [[at_node.get(f"{bus}.{k + 1}", 0) for k in range(phases)] for bus in buses]
    )
    aligned = by_phase / _LAG ** np.arange(phases)
    positive = aligned.mean(axis=1)
    unbalance = abs(aligned - positive[:, None]).max(axis=1) / np.maximum(abs(positive), 1)
    if unbalance.max() > _UNBALANCE:
        raise InputError(
            f"the feeder is not balanced: the phase voltages of bus {buses[unbalance.argmax()]} "
            f"differ by {unbalance.max():.2%}.\nEach phase needs the same loads, and each line a "
            "transposed impedance (r1, x1, r0 and x0)."
        )
    return positive


def _state(dss: Any, element: str, phases: int) -> tuple[bool, bool] | None:
    """Whether an element is a switch and whether it is closed, or None if it is no branch."""
    dss.Circuit.SetActiveElement(element)
    buses, is_enabled = bus_names(dss), dss.CktElement.Enabled()
    switch = element.startswith("line.") and dss.Properties.Value("switch").lower()[0] in "yt"
    if len(set(buses)) == 1 or not (is_enabled or switch):
        return None
    if len(buses) > 2:
        raise InputError(f"{element} has {len(buses)} windings: only two can stand for a line")
    if (count := dss.CktElement.NumPhases()) != phases:
        raise InputError(
            f"the feeder is not balanced: {element} has {count} of the source's {phases} phases"
        )
    closed = is_enabled and not any(dss.CktElement.IsOpen(end, 0) for end in (1, 2))
    return switch or not closed or dss.CktElement.HasSwitchControl(), closed


def _branch(dss: Any, element: str, phases: int, switch: bool, closed: bool) -> Branch:
    dss.Circuit.SetActiveElement(element)
    width = dss.CktElement.NumConductors()
    primitive = primitive_matrix(dss)
    nodes = np.reshape(dss.CktElement.NodeOrder(), (2, width))
    phasor = np.where((nodes >= 1) & (nodes <= phases), _LAG ** (nodes - 1), 0)
    basis = np.zeros((2 * width, 2), complex)
    basis[:width, 0], basis[width:, 1] = phasor
    one, other = bus_names(dss)
    return Branch(
        element, (one, other), basis.conj().T @ primitive @ basis / phases, switch, closed
    )
