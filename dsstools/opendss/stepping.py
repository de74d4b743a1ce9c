"""Move a circuit through time, pausing in each step. This runs in the engine's process.

The engine's own `Solve` ends a step by updating storage and the controls' history, after which its
devices no longer match its voltages. So a step is taken in two halves, `solve_at` and `end_step`,
and the circuit is read between them.
"""

from typing import Any

import numpy as np
from dss import ControlModes, DSSException

from dsstools.errors import NoSolutionError
from dsstools.opendss.batch import Batch, numbers_in
from dsstools.opendss.pv_gains import tune_pv_generators
from dsstools.opendss.repairs import solve_again
from dsstools.opendss.solve import refresh_inverters, tighten
from dsstools.opendss.timetable import MODES, Clock, Shape, Survey

_SHAPED = ("load", "generator", "pvsystem", "storage", "indmach012", "vsource", "isource")
_WITH_MEMORY = {
    "regcontrol": "a tap stays wherever it is within its band",
    "capcontrol": "a capacitor stays as it is between its thresholds",
    "expcontrol": "its set point drifts",
    "gendispatcher": "it starts from its last dispatch",
    "espvlcontrol": "it starts from its last dispatch",
    **dict.fromkeys(("swtcontrol", "fuse", "relay", "recloser"), "a switch stays as it was left"),
}
_DELAYED = ("regcontrol", "capcontrol")
_BY_LEVEL_OR_PRICE = (1, 2)


def survey(dss: Any) -> Survey:
    """The circuit's shapes, and what carries over from one step to the next."""
    follows: dict[str, dict[str, str]] = {mode: {} for mode in MODES}
    for kind in (*_SHAPED, "storagecontroller"):
        batch = Batch(dss, kind)
        kinds = {"": "loadshape", "t": "tshape"} if kind == "pvsystem" else {"": "loadshape"}
        for mode in MODES:
            for prefix, shape_kind in kinds.items():
                for name, shape in zip(batch.names(), batch.texts(prefix + mode), strict=True):
                    if shape:
                        follows[mode].setdefault(name, f"{shape_kind}.{shape}")
    used = {shape for by_name in follows.values() for shape in by_name.values()}
    acting = dss.Solution.ControlMode() != ControlModes.Off
    delays = [Batch(dss, kind).numbers("Delay").max(initial=0) for kind in _DELAYED]
    return Survey(
        follows=follows,
        shapes={name: _shape(dss, name) for name in used},
        left_in=_mode(dss),
        memory=tuple((tuple(names), why) for names, why in _memory(dss, acting) if len(names)),
        longest_delay_seconds=float(max(delays)) if acting else 0.0,
    )


def start(dss: Any, clock: Clock) -> float:
    """Enter the clock's mode. Gives the tolerance that the circuit is solved to."""
    solution = dss.Solution
    acting = solution.ControlMode() != ControlModes.Off
    if _mode(dss) != clock.mode:  # Setting a mode resets the controls.
        dss.Text.Command(f"set mode={clock.mode}")
    timed = ControlModes.Time if clock.delays else ControlModes.Static
    solution.ControlMode(timed if acting else ControlModes.Off)
    solution.StepSize(clock.step_seconds)
    return float(solution.Convergence())


def solve_at(dss: Any, seconds: float, tolerance: float) -> dict[str, tuple[float, float]]:
    """Solve at a time. Gives each storage unit's kW, and the kWh that it begins the step with."""
    solution = dss.Solution
    hour, rest = divmod(seconds, 3600)
    solution.Hour(int(hour))
    solution.Seconds(rest)
    if solution.Convergence() > tolerance:  # An earlier step needed a looser one.
        controls = solution.ControlMode()
        tighten(dss, tolerance)
        solution.ControlMode(controls)
    storage = Batch(dss, "storage")
    by_signal = np.isin(storage.integers("DispMode"), _BY_LEVEL_OR_PRICE)
    if by_signal.any() or Batch(dss, "generator").numbers("DispValue").any():
        _update_signals(dss)
    refresh_inverters(dss)
    if not dss.YMatrix.SolutionInitialized():
        tune_pv_generators(dss)
    try:
        solve_again(dss)
    except (NoSolutionError, DSSException):
        dss.Text.Command("init")  # Or the next step would start where this one diverged.
        raise
    storage = Batch(dss, "storage")
    states = zip(storage.numbers("kW"), storage.numbers("kWhStored"), strict=True)
    return dict(zip(storage.names(), states, strict=True))


def end_step(dss: Any) -> None:
    """Charge and discharge storage, burn fuel, and move the controls' history on."""
    if Batch(dss, "generator").integers("UseFuel").any():
        dss.Meters.SampleAll()
    dss.Solution.Cleanup()
    dss.Text.Command("reset eventlog")


def _update_signals(dss: Any) -> None:
    """Only `Solve` looks up the circuit's load level and price, so take a step of no length."""
    solution = dss.Solution
    step, controls = solution.StepSize(), solution.ControlMode()
    inverter_controls = Batch(dss, "invcontrol").names()  # They would count it in their history.
    states = Batch(dss, "storage").integers("State")
    for name in inverter_controls:
        dss.Text.Command(f'disable "{name}"')
    solution.StepSize(0)
    solution.Number(1)
    solution.ControlMode(ControlModes.Off)
    try:
        solution.Solve()
    finally:
        solution.StepSize(step)
        solution.ControlMode(controls)
        for name in inverter_controls:
            dss.Text.Command(f'enable "{name}"')
        if states.size:
            Batch(dss, "storage").set_integers("State", states)
        dss.Text.Command("reset monitors")


def _mode(dss: Any) -> str:
    return str(dss.Solution.ModeID()).lower().removesuffix("cycle")


def _shape(dss: Any, name: str) -> Shape:
    def ask(what: str) -> list[float]:
        dss.Text.Command(f'? "{name}.{what}"')
        return numbers_in(dss.Text.Result())

    (points,), (interval,) = ask("npts"), ask("interval")
    if interval > 0:
        return Shape(3600 * interval, 3600 * interval * max(points, 1))
    seconds = 3600 * np.array(ask("hour"))
    gaps = np.diff(seconds)
    return Shape(float(gaps[gaps > 0].min(initial=3600)), float(seconds.max(initial=0)))


def _memory(dss: Any, acting: bool) -> list[tuple[np.ndarray, str]]:
    generators, pv = Batch(dss, "generator"), Batch(dss, "pvsystem")
    found = [
        (Batch(dss, "storage").names(), "its charge carries over"),
        (generators.names()[generators.integers("UseFuel") != 0], "its fuel carries over"),
        (
            pv.names()[pv.numbers("%CutIn") != pv.numbers("%CutOut")],
            "it stays on or off between %CutOut and %CutIn",
        ),
    ]
    if not acting:
        return found
    controls = Batch(dss, "invcontrol")
    remembers = (
        (controls.numbers("Hysteresis_Offset") != 0)
        | (controls.integers("Voltage_CurveX_Ref") != 0)
        | (controls.integers("RateOfChangeMode") != 0)
        | (controls.texts("Mode") == "dynamicreaccurr")
        | (controls.texts("CombiMode") == "vv_drc")
    )
    found.append((controls.names()[remembers], "it depends on earlier voltages"))
    return found + [(Batch(dss, kind).names(), why) for kind, why in _WITH_MEMORY.items()]
