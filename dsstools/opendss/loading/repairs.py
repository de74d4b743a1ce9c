"""From a script to its operating point: run it, complete what it leaves open, and solve."""

from typing import Any

from dss import SolveModes

from dsstools.errors import InputError, NoSolutionError, WarningText, listing
from dsstools.opendss.loading import bases
from dsstools.opendss.loading.other_engine import engine_differences
from dsstools.opendss.loading.script_run import TIME_MODES, ScriptRun
from dsstools.opendss.reading.element_class import ElementClass
from dsstools.opendss.reading.objects import enabled, query
from dsstools.opendss.solve import (
    DivergedError,
    solve_tightly,
    stop_waiting,
    tighten,
    use_iteration,
)
from dsstools.script import Script

_MOST_SWITCHINGS = 10
_GIC = ("gicline", "gicsource", "gictransformer")
_SOLVES_TO_CHANGE_CURVE = 2  # Hysteresis holds the vars for this many solves at one hour.
_MENDED = "no fitting voltage base at {buses}: used {kv} kV, from the sources and transformers"
_DOUBTED = (
    "kept the voltage base that CalcVoltageBases picks at {buses}, though the transformers make "
    "it {kv} kV: set it with SetkVBase"
)

_built: list[ScriptRun] = []  # The engine's process holds one circuit at a time.


def build(dss: Any, script: Script) -> tuple[tuple[WarningText, ...], tuple[str, ...]]:
    """Bring the engine to the script's operating point. Gives the warnings and the dead nodes."""
    run = ScriptRun(dss, script)
    _built[:] = [run]
    use_iteration("engine")
    run.run()
    if not dss.Basic.NumCircuits():
        raise InputError(
            f"{script.name} defines no circuit: it has no New Circuit. Is it the master file?"
        )
    warnings = _settle_mode(dss)
    _check_frequency(dss)
    warnings += _positive_sequence(dss)
    for kind in ("pvsystem", "storage"):  # It is for dynamics alone, and hides the unit's state.
        ElementClass(dss, kind).detach("DynamicEq")
    run.prepare()
    run.check_monitored_buses()
    if len(run.islands.dead) == dss.Circuit.NumNodes():
        raise NoSolutionError("no node is energised: every voltage source is disabled or open")
    base_warnings = _solve_with_bases(run)
    if not run.solved:  # Scripts with no bases often have no Solve: one warning covers both.
        words = "; ".join(["the script never solves: solved it as it stands", *base_warnings[:1]])
        base_warnings[:1] = [WarningText("never-solved", words)]
    warnings += base_warnings + _waiting(dss)
    warnings += engine_differences(dss, script)
    dss.Settings.AllowDuplicates(False)
    if dead := run.islands.dead:
        warnings.append(
            WarningText("dead-nodes", f"left out what has no path to a source: {listing(dead)}")
        )
    if script.start and not script.commands:
        warnings += script.start.warnings(dss)
    return (*script.warnings, *run.log.lines(), *warnings), dead


def built() -> ScriptRun:
    """The run that built the circuit in this process."""
    return _built[0]


def solve_again(dss: Any) -> tuple[str, ...]:
    """Solve the built circuit tightly after a change of time or state. Gives the dead nodes."""
    (run,) = _built
    before = run.islands.dead
    _solve(run)
    if set(before) - set(run.islands.dead) and bases.look_wrong(dss):  # A dead bus had no base.
        run.mend_bases()
        _solve(run)
    return run.islands.dead


def _settle_mode(dss: Any) -> list[WarningText]:
    """Stay at the hour of a time mode, and leave any mode that is not a power flow."""
    mode, name = dss.Solution.Mode(), dss.Solution.ModeID().lower()
    if mode == SolveModes.SnapShot:
        return []
    if mode in TIME_MODES:
        hour = dss.Solution.DblHour()
        words = f"the circuit is left in {name} mode: the operating point is hour {hour:g}"
        return [WarningText("time-mode", words)]
    dss.Text.Command("set mode=snapshot")
    words = f"the circuit is left in {name} mode, which has no operating point: used a snapshot"
    return [WarningText("study-mode", words)]


def _positive_sequence(dss: Any) -> list[WarningText]:
    words = (
        "the circuit is one phase of three (CktModel=Positive): powers and losses here are that "
        "phase's, and OpenDSS reports three times as much"
    )
    return [WarningText("positive-sequence", words)] if int(dss.Settings.CktModel()) else []


def _check_frequency(dss: Any) -> None:
    """A source at another frequency than the solution's is a short circuit to the engine."""
    hertz = dss.Solution.Frequency()
    if hertz < 1 and (gic := [name for kind in _GIC for name in enabled(dss, kind)]):
        raise InputError(
            f"this is a GIC study ({listing(gic, 2)}, solved at {hertz:g} Hz), not a power flow, "
            "so it has no sensitivities. Give the master file of the feeder's power flow"
        )
    for name in enabled(dss, "vsource"):
        own = float(query(dss, "frequency"))
        if abs(own - hertz) > 1e-3:
            raise InputError(
                f"{name} runs at {own:g} Hz, but the circuit is solved at {hertz:g} Hz, where it "
                "gives no voltage. Put Set DefaultBaseFrequency before New Circuit in the script, "
                "or load the script with --frequency, or load(frequency=...)"
            )


def _solve_with_bases(run: ScriptRun) -> list[WarningText]:
    """Solve tightly, with a voltage base at every energised bus."""
    dss = run.dss
    mended: bases.Kilovolts = {}
    doubted: bases.Kilovolts = {}
    # An ExpControl divides by its bus's base, which a newly energised bus does not have.
    if run.islands.has_grown or not (run.bases_computed and run.bases_listed):
        mended, doubted = run.mend_bases()
    if not run.waited:
        stop_waiting(dss)
    tighten(dss)
    try:
        _solve(run)
        _reject_collapse_under_ncim(run)
    except DivergedError:
        mended |= run.mend_bases()[0]
        _solve_by_newton(run)
    if ElementClass(dss, "invcontrol").numbers("Hysteresis_Offset").any():
        for _ in range(_SOLVES_TO_CHANGE_CURVE):
            _solve(run)
    if bases.look_wrong(dss):
        more, doubted = run.mend_bases()
        mended |= more
        if more:
            _solve(run)
    if not mended and not doubted:
        return []
    dead = set(run.islands.dead)
    live = {node.rpartition(".")[0] for node in dss.Circuit.AllNodeNames() if node not in dead}
    warnings = []
    for found, code, words in ((mended, "base-set", _MENDED), (doubted, "base-doubted", _DOUBTED)):
        if buses := [bus for bus in found if bus in live]:
            levels = dict.fromkeys(f"{found[bus]:.4g}" for bus in buses)
            warnings.append(
                WarningText(code, words.format(buses=listing(buses, 3), kv=listing(levels)))
            )
    return warnings


def _reject_collapse_under_ncim(run: ScriptRun) -> None:
    """The engine's iteration can slide into a collapse that NCIM, a Newton method, would avoid."""
    if run.asks_ncim:
        from dsstools.opendss.own_newton import has_collapsed  # SciPy is slow to import.

        if has_collapsed(run.dss):
            run.dss.Solution.Converged(False)
            raise DivergedError("the power flow converges only on a collapsed solution")


def _solve_by_newton(run: ScriptRun) -> None:
    """Solve a circuit on which the engine diverges with our own solver, from now on."""
    from dsstools.opendss import own_newton  # SciPy is slow to import.

    ncim = "this engine has no Algorithm=NCIM, which the script asks for"
    use_iteration("own")
    tighten(run.dss)
    try:
        _solve(run)
    except NoSolutionError as error:
        if run.asks_ncim:
            raise NoSolutionError(f"{ncim}, and {error}") from None
        raise
    causes = [ncim] * run.asks_ncim
    if ungrounded := own_newton.ungrounded_devices(run.dss):
        causes.append(f"{listing(ungrounded, 4)}: wired to ground behind an ungrounded winding")
    run.log.add(
        "own-solution",
        "OpenDSS's iteration diverges{}, so the solution is from dsstools' own Newton solver. "
        "OpenDSS confirms the currents at it, and proves results only where acceleration brings "
        "its iteration to converge",
        f" ({'; '.join(causes)})" if causes else "",
    )


def _waiting(dss: Any) -> list[WarningText]:
    """Name the controls that have an action in the queue, which the clock has not reached."""
    if not dss.CtrlQueue.QueueSize():
        return []
    names = dict.fromkeys(line.rpartition(",")[2].strip() for line in dss.CtrlQueue.Queue()[1:])
    words = f"controls still wait out their delay, so their present state is kept: {listing(names)}"
    return [WarningText("control-waiting", words)]


def _solve(run: ScriptRun) -> None:
    """Solve until the switches, fuses and relays leave the same nodes energised."""
    for _ in range(_MOST_SWITCHINGS):
        try:
            solve_tightly(run.dss)
            if not run.islands.have_changed():
                return
        except NoSolutionError:  # A new island may be what kept it from converging.
            if not run.islands.have_changed():
                raise
        before = set(run.islands.dead)
        run.islands.isolate()
        for node in run.islands.dead:
            if node not in before:
                run.log.add(
                    "switch-opened",
                    "a fuse, relay or switch opened while solving, and cut off {}",
                    node,
                )
    raise NoSolutionError("the circuit's switches and protective devices never come to rest")
