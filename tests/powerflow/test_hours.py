"""Hours give what OpenDSS's own daily and yearly runs give."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dss import dss as engine

import dsstools
from dsstools import Conditions, InputError
from dsstools.feeder import shapes
from dsstools.powerflow import base_cases as module
from dsstools.powerflow.base_cases import base_case_blocks, base_cases
from tests.circuits import feeder_of

pytestmark = pytest.mark.filterwarnings("ignore::dsstools.FeederWarning")

ACTING = {"regulators": "control", "capacitors": "control"}
STORAGE = (
    "dispmode=follow {mode}=charge",
    "dischargetrigger=0.7 chargetrigger=0.45 timechargetrig=-1 {mode}=use",
    "\nNew StorageController.s element=Line.a kWTarget=1500 modecharge=time timechargetrigger=2",
)


def timed_circuit(seed, mode="daily", minutes=60):
    """A regulator, a switched bank, PV, a small battery and a source that all follow the time."""
    rng = np.random.default_rng(seed)

    def shape(name, low, high):
        values = np.round(np.interp(range(24), range(0, 25, 3), rng.uniform(low, high, 9)), 3)
        return f"New Loadshape.{name} npts=24 minterval={minutes} mult={values.tolist()}"

    return f"""
    New Circuit.c basekv=12.47 bus1=s pu=1.01
    {shape("use", 0.2, 1.1)}
    {shape("sun", 0.2, 1)}
    {shape("charge", -1, 1)}
    {shape("supply", 0.98, 1.04)}
    Edit Vsource.source {mode}=supply
    New Line.a bus1=s bus2=a r1=0.3 x1=0.6 r0=0.6 x0=1.5 length=3
    New Transformer.r buses=[a r] kVs=[12.47 12.47] kVAs=[9e3 9e3] xhl=0.1
    New RegControl.r transformer=r winding=2 vreg=122 band={rng.uniform(2, 4):.2f} ptratio=60
    New Line.b bus1=r bus2=b r1=0.3 x1=0.6 r0=0.6 x0=1.5 length=4
    New Load.b bus1=b kV=12.47 kW=2200 kvar=1100 {mode}=use
    New Load.one bus1=b.2 phases=1 kV=7.2 kW=200 {mode}=sun
    New Capacitor.c bus1=b kV=12.47 kvar=600
    New CapControl.c capacitor=c element=Line.b type=kvar on=750 off=-150 delay=40
    New PVSystem.v bus1=b kV=12.47 kVA=500 Pmpp=450 {mode}=sun
    New Storage.s bus1=b kV=12.47 kVA=400 kWrated=400 kWhrated=900 %stored=60 {
        STORAGE[seed % 3].format(mode=mode)
    }
    Set VoltageBases=[12.47] Tolerance=1e-10 MaxIterations=200 MaxControlIter=100
    CalcVoltageBases
    Solve
    """


@pytest.mark.parametrize(
    ("shapes", "mode", "words"),
    [
        ("daily", "daily", "of the daily shapes"),
        ("yearly", "yearly", "of the yearly shapes"),
        ("duty", "duty", "of the duty shapes"),
        ("daily", "peakday", "in peakday mode"),
        ("daily", "time LoadShapeClass=daily", "in time mode"),
    ],
)
def test_a_study_says_which_hour_a_load_scale_multiplies(shapes, mode, words):
    def study(feeder, **given):
        found = dsstools.violations(feeder, conditions=Conditions(load_scale=0.5, **given))
        return " ".join(str(found).split()), {text.code for text in found.warnings}

    script = timed_circuit(0, shapes)
    stopped = feeder_of(f"{script}\nSet mode={mode} stepsize=1h number=3\nSolve")
    printed, codes = study(stopped)
    assert f"load_scale 0.5, at hour 3 {words}" in printed
    assert "scaled-hour" in codes
    for printed, codes in study(stopped, hours=12), study(feeder_of(script)):
        assert "shapes" not in printed
        assert words not in printed
        assert "scaled-hour" not in codes


def opendss_run(text, feeder, mode, hours, step, *commands):
    """The voltages in pu from the engine's own `Solve` at each step."""
    dss = engine.NewContext()
    first = round(3600 * (hours[0] - step))
    clock = (
        f"Set Mode={mode} Number=1 StepSize={3600 * step} Hour={first // 3600} Sec={first % 3600}"
    )
    for line in [*text.splitlines(), *commands, clock]:
        dss.Text.Command = line.strip()
    circuit, rows = dss.ActiveCircuit, []
    for _ in hours:
        circuit.Solution.Solve()
        rows.append(pd.Series(circuit.AllBusVmagPu, circuit.AllNodeNames))
    dss.ClearAll()
    return pd.DataFrame(rows)[feeder.nodes.index].to_numpy()


def magnitudes(cases):
    return np.abs(cases.solved.voltage) / cases.network.nodes.base_v


@pytest.mark.parametrize(
    ("seed", "mode", "minutes", "hours"),
    [
        (0, "daily", 60, np.arange(1, 25)),
        (1, "yearly", 60, np.arange(1, 37)),
        (2, "daily", 60, np.arange(1, 25)),
        (3, "yearly", 15, np.arange(9, 33) / 4),
        (4, "daily", 15, np.arange(2, 12)),
    ],
)
def test_consecutive_hours_are_an_opendss_run(seed, mode, minutes, hours):
    feeder = feeder_of(text := timed_circuit(seed, mode, minutes))
    cases = base_cases(feeder, Conditions(hours=hours, mode=mode), **ACTING)
    truth = opendss_run(text, feeder, mode, hours, hours[1] - hours[0])
    np.testing.assert_allclose(magnitudes(cases), truth, atol=2e-6)
    assert not cases.warnings
    assert np.ptp(cases.solved.point.power.real[:, -1]) > 1e5  # The battery has worked.
    assert np.ptp(cases.solved.ratio) > 0


@pytest.fixture(scope="module")
def text():
    return timed_circuit(0)


@pytest.fixture(scope="module")
def feeder(text):
    return feeder_of(text)


@pytest.fixture(scope="module")
def day(feeder):
    return base_cases(feeder, Conditions(hours="all"), **ACTING)


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_each_run_of_hours_starts_from_the_script(seed):
    feeder = feeder_of(text := timed_circuit(seed))
    cases = base_cases(feeder, Conditions(hours=[14, 15, 16, 3, 4, 9]), **ACTING)
    runs = [opendss_run(text, feeder, "daily", run, 1) for run in ([14, 15, 16], [3, 4], [9])]
    np.testing.assert_allclose(magnitudes(cases), np.vstack(runs), atol=2e-6)


def test_other_changes_apply_on_top_and_one_tap_is_where_the_run_starts(text, feeder):
    conditions = Conditions(hours=range(1, 9), load_scale=0.8, taps={"r": -3}, p={"b": 100})
    added = "New Generator.g bus1=b kV=12.47 kW=100 pf=1"
    edits = "Set LoadMult=0.8", "Transformer.r.wdg=2 tap=0.98125", added
    truth = opendss_run(text, feeder, "daily", range(1, 9), 1, *edits)
    np.testing.assert_allclose(
        magnitudes(base_cases(feeder, conditions, **ACTING)), truth, atol=2e-6
    )


def test_blocks_carry_the_state_on_and_look_their_powers_up_one_by_one(feeder, day, monkeypatch):
    monkeypatch.setattr(module, "_MOST_BLOCK", 8)
    monkeypatch.setattr(shapes, "_ENTRIES_AT_ONCE", 20)
    stream = base_case_blocks(feeder, Conditions(hours="all"), **ACTING)
    assert stream.changes.timetable.power is None
    blocks = list(stream)
    assert [block.labels[0] for block in blocks] == [1, 9, 17]
    np.testing.assert_allclose(np.vstack([*map(magnitudes, blocks)]), magnitudes(day), atol=1e-8)


def test_scenarios_follow_the_hours_in_memory_and_in_a_folder(feeder, day, tmp_path):
    asked = {"conditions": Conditions(hours="all"), **ACTING}
    runs = dsstools.scenarios(feeder, **asked)
    assert runs.vm.index.equals(day.labels)
    np.testing.assert_allclose(runs.vm, magnitudes(day), atol=1e-8)
    np.testing.assert_allclose(runs.feeder(17).nodes.vm_pu, runs.vm.loc[17], atol=1e-8)
    with pytest.warns(dsstools.FeederWarning, match="solved in this process"):
        saved = dsstools.scenarios(feeder, **asked, path=tmp_path / "day", jobs=2)
    assert saved.vm.index.equals(day.labels)
    np.testing.assert_allclose(saved.vm, runs.vm, atol=1e-8)


def test_the_feeder_at_an_hour_is_one_that_opendss_confirms(day):
    assert dsstools.validate(day.feeder_at(13), of="vm", wrt="p", inject="b.1").passed


def test_an_updated_feeder_follows_the_hours_unless_a_power_was_set(feeder):
    changes = {"load_scale": 0.7, "taps": {"r": 2}, "capacitor_steps": {"c": 0}}
    updated = base_cases(dsstools.update(feeder, **changes), Conditions(hours=[5, 6]))
    on_top = base_cases(feeder, Conditions(hours=[5, 6], **changes))
    np.testing.assert_allclose(magnitudes(updated), magnitudes(on_top), atol=1e-8)
    with pytest.raises(InputError, match=r"power of load\.b has been changed"):
        base_cases(dsstools.update(feeder, load_kw={"b": 9}), Conditions(hours=5))


@pytest.mark.parametrize(
    "device",
    [
        "IndMach012.m bus1=b kV=12.47 kW=300 kVA=400 daily=use",
        "Generator.g bus1=b kV=12.47 kW=300 UseFuel=yes FuelkWh=900 daily=sun",
        "Generator.g bus1=b kV=12.47 kW=300 DispValue=0.6",
        "Vsource.two bus1=a basekv=12.47 mvasc3=20 mvasc1=20 daily=supply",
    ],
)
def test_other_kinds_of_device_follow_the_hours_too(text, device):
    feeder = feeder_of(text := text.replace("Set VoltageBases", f"New {device}\nSet VoltageBases"))
    cases = base_cases(feeder, Conditions(hours=range(1, 13)), **ACTING)
    truth = opendss_run(text, feeder, "daily", range(1, 13), 1)
    np.testing.assert_allclose(magnitudes(cases), truth, atol=2e-6)


def test_what_cannot_follow_the_hours_is_called_unsafe():
    source = "New Isource.i bus1=b amps=1 daily=use\nSet VoltageBases"
    feeder = feeder_of(timed_circuit(2).replace("Set VoltageBases", source))
    warnings = base_cases(feeder, Conditions(hours=1, load_scale=2), **ACTING).warnings
    assert [text.partition(":")[0] for text in warnings] == ["isource.i", "storagecontroller.s"]
    assert all(text.endswith("may be unsafe") for text in warnings)


def test_controls_that_would_wait_or_that_do_not_act_are_called_unsafe(text, feeder):
    def codes(feeder, hours, **options):
        warnings = base_cases(feeder, Conditions(hours=hours), **options).warnings
        return [(text.code, text.partition(":")[0]) for text in warnings if "unsafe" in text]

    assert codes(feeder, [1, 2]) == [("capacitors-held", "capcontrol.c")]
    assert codes(feeder, [1, 1.01], **ACTING) == [("delays-ignored", "capcontrol.c")]
    curve = "New XYCurve.vv npts=2 xarray=[0.9 1.1] yarray=[0.2 -0.2]"
    volt_var = feeder_of(f"{text}\n{curve}\nNew InvControl.i mode=voltvar vvc_curve1=vv\nSolve")
    assert codes(volt_var, [1, 2], **ACTING) == [("stale-control", "storage.s")]
    timed = feeder_of(f"{text}\nSet ControlMode=Time")
    assert codes(timed, [1, 2], **ACTING) == [("delays-ignored", "regcontrol.r, capcontrol.c")]


def test_a_sources_shape_replaces_its_voltage():
    feeder = dsstools.load(Path(__file__).parents[1] / "cases" / "studies" / "source-shape.dss")
    cases = base_cases(feeder, Conditions(hours=[1, 2]))
    np.testing.assert_allclose(cases.solved.source_pu[:, 0], [1, 1.04], rtol=1e-9)
    fixed = base_cases(feeder, Conditions(hours=[1, 2], source_pu=1.02))
    np.testing.assert_allclose(fixed.solved.source_pu, 1.02)


def test_the_critical_days_include_those_of_the_highest_source_voltage():
    feeder = feeder_of("""
    New Circuit.c basekv=11 bus1=s
    New Loadshape.use npts=4 interval=24 mult=[0.2 0.5 0.6 1]
    New Loadshape.supply npts=4 interval=24 mult=[1 1.01 1.04 1.02]
    Edit Vsource.source yearly=supply
    New Load.s bus1=s kv=11 kw=200 yearly=use
    """)
    assert list(base_cases(feeder, Conditions(hours="critical")).labels) == [24, 72, 96]
