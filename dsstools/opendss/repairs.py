"""From a script to its operating point: run it, complete what it leaves open, and solve."""

from typing import Any

from dss import SolveModes

from dsstools.errors import InputError, NoSolutionError, listing
from dsstools.opendss import bases
from dsstools.opendss.objects import enabled, query
from dsstools.opendss.playback import TIME_MODES, Playback
from dsstools.opendss.script import Script
from dsstools.opendss.solve import solve_tightly, tighten

_MOST_SWITCHINGS = 10
_MENDED = "no fitting voltage base at {buses}: used {kv} kV, from the sources and transformers"
_DOUBTED = (
    "kept the voltage base that CalcVoltageBases picks at {buses}, though the transformers make "
    "it {kv} kV: set it with SetkVBase"
)

_built: list[Playback] = []  # The engine's process holds one circuit at a time.


def build(dss: Any, script: Script) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Bring the engine to the script's operating point. Gives the notes and the dead nodes."""
    run = Playback(dss, script)
    _built[:] = [run]
    run.run()
    if not dss.Basic.NumCircuits():
        raise InputError(
            f"{script.name} defines no circuit: it has no New Circuit. Is it the master file?"
        )
    notes = _settle_mode(dss)
    _check_frequency(dss)
    run.prepare()
    run.check_monitored_buses()
    if len(run.islands.dead) == dss.Circuit.NumNodes():
        raise NoSolutionError("no node is energised: every voltage source is disabled or open")
    base_notes = _solve_with_bases(run)
    if not run.solved:  # A script with no bases seldom solves, and that is one omission.
        first = base_notes[:1]
        base_notes[:1] = ["; ".join(["the script never solves: solved it as it stands", *first])]
    notes += base_notes
    dss.Settings.AllowDuplicates(False)
    if dead := run.islands.dead:
        notes.append(f"left out what has no path to a source: {listing(dead)}")
    if script.start and not script.commands:
        notes += script.start.remarks(dss)
    return (*script.notes, *run.notes.lines(), *notes), dead


def solve_again(dss: Any) -> tuple[str, ...]:
    """Solve the built circuit tightly after a change of time or state. Gives the dead nodes."""
    (run,) = _built
    before = run.islands.dead
    _solve(run)
    if set(before) - set(run.islands.dead) and bases.look_wrong(dss):  # A dead bus had no base.
        bases.mend(dss, listed=run.bases_listed, fixed=run.bases_fixed)
        _solve(run)
    return run.islands.dead


def _settle_mode(dss: Any) -> list[str]:
    """Stay at the hour of a time mode, and leave any mode that is not a power flow."""
    mode, name = dss.Solution.Mode(), dss.Solution.ModeID().lower()
    if mode == SolveModes.SnapShot:
        return []
    if mode in TIME_MODES:
        hour = dss.Solution.DblHour()
        return [f"the circuit is left in {name} mode: the operating point is hour {hour:g}"]
    dss.Text.Command("set mode=snapshot")
    return [f"the circuit is left in {name} mode, which has no operating point: used a snapshot"]


def _check_frequency(dss: Any) -> None:
    """A source at another frequency than the solution's is a short circuit to the engine."""
    hertz = dss.Solution.Frequency()
    for name in enabled(dss, "vsource"):
        own = float(query(dss, "frequency"))
        if abs(own - hertz) > 1e-3:
            raise InputError(
                f"{name} runs at {own:g} Hz, but the circuit is solved at {hertz:g} Hz, where it "
                "gives no voltage. Make them agree in the script, or set the base frequency "
                "with --frequency, or frequency=..."
            )


def _solve_with_bases(run: Playback) -> list[str]:
    """Solve tightly, with a voltage base at every energised bus."""
    dss = run.dss
    mended: bases.Kilovolts = {}
    doubted: bases.Kilovolts = {}
    if not (run.bases_computed and run.bases_listed):
        mended, doubted = bases.mend(dss, listed=run.bases_listed, fixed=run.bases_fixed)
    tighten(dss)
    _solve(run)
    if bases.look_wrong(dss):
        more, doubted = bases.mend(dss, listed=run.bases_listed, fixed=run.bases_fixed)
        mended |= more
        if more:
            _solve(run)
    if not mended and not doubted:
        return []
    dead = set(run.islands.dead)
    live = {node.rpartition(".")[0] for node in dss.Circuit.AllNodeNames() if node not in dead}
    notes = []
    for found, words in ((mended, _MENDED), (doubted, _DOUBTED)):
        if buses := [bus for bus in found if bus in live]:
            levels = dict.fromkeys(f"{found[bus]:.4g}" for bus in buses)
            notes.append(words.format(buses=listing(buses, 3), kv=listing(levels)))
    return notes


def _solve(run: Playback) -> None:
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
                run.notes.add("a fuse, relay or switch opened while solving, and cut off {}", node)
    raise NoSolutionError("the circuit's switches and protective devices never come to rest")
