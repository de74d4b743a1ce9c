import pytest

from dsstools.errors import InputError, NoSolutionError
from tests.opendss.scripting import (
    CLEAN,
    FINISH,
    NETWORK,
    ask,
    assert_same_voltages,
    base_kv,
    opened,
    solved,
    voltages,
)

REGULATED = NETWORK + (
    "New RegControl.r transformer=kiosk winding=2 vreg=240 band=2 ptratio=1 maxtapchange=1\n"
)
SIXTY = CLEAN.replace("Set DefaultBaseFrequency=50\n", "")
BASES = {"grid": 11, "lv": 0.4, "mid": 0.4, "end": 0.4}


@pytest.mark.parametrize(
    "stray",
    [
        "New Load.x bus1=x kV=0.4 kW=0 kvar=0",
        "New Load.x bus1=x kV=0.4 kW=5 conn=delta",
        "New Isource.x bus1=x amps=5",
        "New Isource.x bus1=x amps=5\nNew Load.x bus1=x kV=0.4 kW=5 conn=delta",
        "New Generator.x bus1=x kV=0.4 kW=5 model=7",
        "New Reactor.x bus1=x bus2=y r=1 x=1\nNew Monitor.x Reactor.x",
        "New Transformer.x buses=[x y] ppm=0\nNew RegControl.x transformer=x winding=2",
        "New Capacitor.x bus1=x conn=delta\nNew Storage.x bus1=x kW=5",
        "New PVSystem.x bus1=x kV=0.4\nNew XYCurve.c npts=2 xarray=[0 2] yarray=[1 -1]\n"
        "New InvControl.x vvc_curve1=c",
    ],
)
def test_a_stray_element_spoils_neither_voltages_nor_bases_nor_taps(stray):
    room = "Set maxcontroliter=50\n"
    expected, _ = solved(REGULATED + room + FINISH)
    with opened(f"{REGULATED}{stray}\n{room}{FINISH}") as session:
        found = session.call(voltages)
        assert_same_voltages(found, expected)
        assert {"x.1", "x.2", "x.3"} <= set(session.dead_nodes) == set(found) - set(expected)
        assert all(found[node] == 0 for node in session.dead_nodes)
        assert session.call(base_kv).items() >= BASES.items()
        assert len(session.warnings) == 1


def test_a_section_closed_after_the_bases_were_computed_is_whole_and_has_its_base():
    section = "New Line.tie end far switch=yes\nNew Generator.g bus1=far kV=0.4 kW=5\n"
    expected, _ = solved(NETWORK + section + FINISH)
    with opened(f"{NETWORK}{section}Open Line.tie 1\n{FINISH}Close Line.tie 1") as session:
        assert_same_voltages(session.call(voltages), expected)
        assert (session.dead_nodes, session.call(base_kv)["far"]) == ((), 0.4)


def test_one_open_phase_is_dead_and_its_bus_keeps_its_base():
    tie = "New Line.tie end far switch=yes c1=0 c0=0\nOpen Line.tie 2 2\n"
    with opened(NETWORK + tie + FINISH) as session:
        assert (session.dead_nodes, len(session.warnings)) == (("far.2",), 1)


def test_a_fuse_that_blows_in_the_last_solve_is_reported():
    spur = "New Line.spur end.1 far.1 phases=1 switch=yes\nNew Load.far 1 far.1 0.231 5\n"
    with opened(f"{NETWORK}{spur}{FINISH}New Fuse.f Line.spur ratedcurrent=1") as session:
        assert (session.dead_nodes, session.call(voltages)["far.1"]) == (("far.1",), 0)
        assert "opened while solving, and cut off far.1" in session.warnings[0]


def test_an_island_with_a_grid_forming_inverter_is_energised():
    island = (
        "New Storage.s bus1=isle kV=0.48 kVA=50 kWrated=50 conn=delta state=discharging "
        "controlmode=gfm\nNew Load.isle bus1=isle kV=0.48 kW=5"
    )
    with opened(CLEAN + island) as session:
        assert (session.dead_nodes, session.call(base_kv)["isle"]) == ((), 0.48)


def test_a_circuit_with_no_live_source_has_no_solution():
    with pytest.raises(NoSolutionError, match="no node is energised"):
        opened(CLEAN + "Disable Vsource.source")


@pytest.mark.parametrize(
    "ending",
    ["", "CalcVoltageBases", "Set VoltageBases=[11]\nCalcV", "MakeBusList\nSetkVBase grid 11"],
)
def test_missing_bases_come_from_the_ratings_along_the_feeder(ending):
    more = """
        New Transformer.reg phases=1 buses=[grid.1 up.1] kVs=[6.35 6.35] taps=[1 1.1]
        New Transformer.pole phases=1 windings=3 buses=[up.1 home.1.0 home.0.2] kVs=[6.6 .12 .12]
        New Transformer.swer phases=1 buses=[grid.1.2 wire.1] kVs=[11 19.1]
        New Reactor.bond phases=1 bus1=grid.4 bus2=lv.4 r=0.1 x=0
        New Load.bonded phases=1 bus1=lv.1.4 kV=0.23 kW=0.1
        New Reactor.rod phases=1 bus1=grid.4 r=1 x=0
        New AutoTrans.auto buses=[grid low] conns=[series wye] kVs=[11 3.3]
    """
    with opened(NETWORK + more + ending) as session:
        extra = {"up": 11, "home": 0.208, "wire": 33.082, "low": 3.3}
        assert session.call(base_kv) == BASES | extra
        assert len(session.warnings) == 1


def test_a_base_set_by_name_stays():
    with opened(CLEAN + "SetkVBase bus=end kVLL=11") as session:
        assert (session.call(base_kv)["end"], session.warnings) == (11, ())


def test_low_iteration_limits_are_raised_for_the_scripts_own_solve():
    steps = "Set mode=daily number=3\nSolve"
    expected, _ = solved(f"{REGULATED}Set maxcontroliter=50\n{FINISH}{steps}")
    found, notes = solved(f"{REGULATED}Set maxcontroliter=2 maxiter=1\n{FINISH}{steps}")
    assert_same_voltages(found, expected)
    assert "2 control iterations" in notes[0]
    assert notes[1].endswith("hour 3")


def test_controls_that_the_script_switches_off_stay_off():
    found, notes = solved(f"{REGULATED}Set controlmode=off\n{FINISH}")
    assert_same_voltages(found, solved(CLEAN)[0])
    assert notes == ()


@pytest.mark.parametrize(
    "mode", ["faultstudy", "harmonics", "dynamics", "direct", "M1", "M3", "LD1"]
)
def test_a_mode_that_is_no_power_flow_gives_way_to_a_snapshot(mode):
    found, (note,) = solved(f"{CLEAN}Solve mode={mode}")
    assert_same_voltages(found, solved(CLEAN)[0])
    assert note.endswith("used a snapshot")


@pytest.mark.parametrize("option", ["DefaultBaseFreq", "basefreq"])
def test_a_late_base_frequency_applies_from_the_start(option):
    found, (note,) = solved(SIXTY.replace("New Transformer", f"Set {option}=50\nNew Transformer"))
    assert_same_voltages(found, solved(CLEAN)[0])
    assert "50 Hz from the start" in note


def test_a_forced_frequency_overrides_the_scripts():
    with opened(CLEAN, frequency=60) as session:
        assert session.call(ask, "get frequency") == "60"
        assert session.warnings == ("used 60 Hz, as asked, for the script's 50 Hz",)


def test_a_source_at_another_frequency_is_refused_until_the_frequency_is_given():
    text = SIXTY.replace("pu=1.02", "pu=1.02 frequency=50")
    with pytest.raises(InputError, match=r"(?s)runs at 50 Hz.*--frequency"):
        opened(text)
    assert_same_voltages(solved(text, frequency=50)[0], solved(CLEAN)[0])


def test_an_edit_of_a_missing_object_is_noted():
    _, (note,) = solved(CLEAN + "Edit Load.shpo kW=1\nDisable Line.typo\nEnable Load.*")
    assert note.endswith("to no effect: load.shpo, line.typo")


def test_a_script_with_no_circuit_is_refused():
    with pytest.raises(InputError, match="defines no circuit"):
        opened("! nothing\n")
