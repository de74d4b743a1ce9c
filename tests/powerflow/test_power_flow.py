import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dsstools
from dsstools import InputError, NoSolutionError
from dsstools.model.newton import _relax, flat_start
from dsstools.model.steps import share_vars
from dsstools.powerflow.api import power_flow
from dsstools.powerflow.regulation import restless
from dsstools.powerflow.updating import update
from tests.circuits import feeder_of, line_with, random_circuit, wired
from tests.powerflow.agreement import apart_pu
from tests.references import suresh_cases
from tests.references.power_newton import power_newton

PUBLISHED = [
    "EPRITestCircuits/ckt5/Master_ckt5.dss",
    "IEEETestCases/13Bus/IEEE13Nodeckt.dss",
    "IEEETestCases/34Bus/ieee34Mod1.dss",
    "IEEETestCases/34Bus/ieee34Mod2.dss",
    "IEEETestCases/37Bus/ieee37.dss",
    "IEEETestCases/123Bus/IEEE123Master.dss",
    "IEEETestCases/4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "IEEETestCases/4Bus-GrdYD-Bal/4Bus-GrdYD-Bal.DSS",
    "IEEETestCases/4Bus-OYOD-Bal/4Bus-OYOD-Bal.DSS",
    "IEEETestCases/4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
    "IEEETestCases/4Bus-YD-Bal/4Bus-YD-Bal.DSS",
    "IEEETestCases/4Bus-YY-Bal/4Bus-YY-Bal.DSS",
    "IEEETestCases/8500-Node/Master.dss",
    "IEEETestCases/8500-Node/Master-unbal.dss",
    "IEEETestCases/LVTestCase/Master.dss",
    "IEEETestCases/NEVTestCase/NEVMASTER.DSS",
]


@pytest.fixture(scope="module")
def ieee13():
    return dsstools.load("ieee13")


def pv_bus(name, target, limit, wiring="3-phase wye", bus="end"):
    held = f"model=3 Vpu={target} maxkvar={limit} minkvar=-{limit}"
    return f"New Generator.{name} {wired(wiring, bus)} kW=100 {held}\n"


def solved_like_opendss(feeder, most_iterations=10):
    flow = power_flow(feeder)
    assert apart_pu(flow.feeder, feeder) < 1e-6
    assert flow.iterations <= most_iterations
    return flow


@pytest.mark.parametrize("seed", range(20))
def test_random_circuits_agree_with_opendss(seed):
    feeder = feeder_of(random_circuit(seed))
    flow = solved_like_opendss(feeder)
    assert (flow.feeder.point.regulating == feeder.point.regulating).all()
    assert not restless(feeder.equations).size


@pytest.mark.parametrize("name", ["ieee34", "ieee123", "ieee13-a", "ieee13-b", "ieee123-c"])
def test_bundled_feeders_agree_with_opendss(name):
    feeder = dsstools.load(name)
    flow = solved_like_opendss(feeder)
    assert flow.taps.equals(feeder.taps)
    assert flow.feeder.script is feeder.script


@pytest.mark.published
@pytest.mark.parametrize("master", PUBLISHED)
def test_published_feeders_agree_with_opendss_and_find_its_taps(published, master):
    feeder = dsstools.load(published / master)
    solved_like_opendss(feeder)
    controlled = power_flow(feeder, regulators="control")
    assert controlled.taps["position"].equals(feeder.taps["position"])
    assert apart_pu(controlled.feeder, feeder) < 1e-6


@pytest.mark.parametrize("connection", suresh_cases.CONNECTIONS)
def test_every_transformer_connection_agrees_with_opendss(connection):
    solved_like_opendss(suresh_cases.four_bus(connection, "unbalanced"))


@pytest.mark.parametrize("stress", [{"resistance": 5}, {"loading": 4}])
def test_it_converges_at_the_papers_hardest_factors(stress):
    ratios = {"reg1a": 1.0375, "reg4a": 1.0625, "reg4b": 1.025, "reg4c": 1.0375}
    feeder = suresh_cases.stressed_123(ratios, bands=False, **stress)
    assert solved_like_opendss(feeder).nodes["vm_pu"].min() < 0.85


def test_nothing_of_opendss_answer_is_used():
    feeder = feeder_of(line_with(pv_bus("g", 1.01, 900)))
    power = feeder.point.power.copy()
    power.imag[feeder.network.pv_buses.device] = np.nan
    blank = replace(feeder.point, voltage=feeder.point.voltage * np.nan, power=power)
    blank = replace(blank, regulating=~blank.regulating)
    flow = power_flow(replace(feeder, point=blank, script=None))
    assert np.array_equal(flow.feeder.point.voltage, power_flow(feeder).feeder.point.voltage)


@pytest.mark.parametrize(
    ("machines", "regulating"),
    [
        (pv_bus("a", 1.03, 50), [False]),
        (pv_bus("a", 0.97, 50) + pv_bus("b", 1.01, 2000, bus="mid"), [False, True]),
        (pv_bus("a", 1.015, 900) + pv_bus("b", 1.015, 900), [True, True]),
        (pv_bus("a", 1.0, 200) + pv_bus("b", 1.015, 2000), [False, True]),
        (
            pv_bus("a", 1.01, 500, "1-phase wye") + pv_bus("b", 1.015, 900, "3-phase delta"),
            [True] * 2,
        ),
    ],
    ids=["at a limit", "one relieves another", "same target", "rival targets", "mixed phases"],
)
def test_pv_buses_hold_their_voltage_while_their_vars_last(machines, regulating):
    feeder = feeder_of(line_with(machines))
    solved = solved_like_opendss(feeder).feeder
    assert solved.point.regulating.tolist() == regulating
    ours, theirs = (dsstools.sensitivities(each).dvm_dp.to_numpy() for each in (solved, feeder))
    assert np.abs(ours - theirs).max() < 1e-5 * np.abs(theirs).max()


@pytest.mark.parametrize("seed", range(20))
def test_shared_vars_meet_each_target_or_a_limit(seed):
    rng = np.random.default_rng(seed)
    root, error = rng.normal(size=(8, 8)), 3 * rng.normal(size=8)
    sensitivity, low = root @ root.T + 1e-6 * np.eye(8), -rng.uniform(size=8)
    x, free = share_vars(sensitivity, error, low, low + 1)
    left = error + sensitivity @ x
    assert ((low <= x) & (x <= low + 1)).all()
    assert np.abs(left[free]).max(initial=0) < 1e-8
    assert (x == np.where(left > 0, low, low + 1))[~free].all()


def steep_inverters(width):
    units = "".join(
        f"New PVSystem.{bus} {wired('3-phase wye', bus)} Pmpp=500 kVA=3000 %cutin=0 %cutout=0\n"
        for bus in ("mid", "end")
    )
    curve = (
        f"New XYCurve.steep npts=4 xarray=[0.5 {1 - width} {1 + width} 1.5] yarray=[1 1 -1 -1]\n"
    )
    control = "New InvControl.c mode=voltvar vvc_curve1=steep RefReactivePower=varmax"
    return feeder_of(line_with(f"{units}{curve}{control} deltaQ_factor=0.02"))


def test_a_steep_volt_var_curve_does_not_make_it_cycle():
    solved_like_opendss(steep_inverters(0.004), 20)


def test_the_fallback_iteration_reaches_the_same_solution():
    feeder = steep_inverters(0.02)
    start = replace(feeder.equations, point=flat_start(feeder.network, feeder.point))
    steps = zip(range(500), _relax(start), strict=False)
    end = next(each.equations for _, each in steps if each.step.largest < 1e-9)
    assert apart_pu(replace(feeder, point=end.point), feeder) < 1e-6


@pytest.mark.parametrize("model", [1, 3, 4, 5, 6, 7])
def test_loads_that_cross_their_bands_agree_with_opendss(model):
    load = f"New Load.big {wired('3-phase wye')} kW=9000 kvar=4000 model={model}"
    solved_like_opendss(feeder_of(line_with(load)))


def test_a_floating_neutral_agrees_with_opendss():
    loads = (f"New Load.n{k} bus1=end.{k}.4 phases=1 kV=7.2 kW={80 + 15 * k}\n" for k in (1, 2, 3))
    solved_like_opendss(feeder_of(line_with("".join(loads))), 100)


def test_too_much_load_is_an_error_that_names_the_worst_mismatch():
    feeder = feeder_of(line_with("New Load.big bus1=end.1 phases=1 kV=7.2 vminpu=0 vlowpu=0"))
    with pytest.raises(NoSolutionError, match=r"worst mismatch is .* A, at end\.1 \(load\.big\)"):
        update(feeder, load_kw={"big": 50_000}, max_iterations=100)


def test_another_solution_than_opendss_is_told(ieee13):
    elsewhere = replace(ieee13, point=replace(ieee13.point, voltage=ieee13.point.voltage * 0.99))
    with pytest.warns(dsstools.FeederWarning, match="OpenDSS's voltages differ by up to 0.01"):
        assert power_flow(elsewhere).feeder.script is None


def test_the_baseline_of_the_benchmarks_agrees_with_opendss(ieee13):
    point, iterations = power_newton(ieee13.network, flat_start(ieee13.network, ieee13.point), 1e-7)
    assert apart_pu(replace(ieee13, point=point), ieee13) < 1e-6
    assert iterations <= 6


@pytest.mark.parametrize(
    "option",
    [{"regulators": True}, {"tolerance": 0}, {"tolerance": np.nan}, {"max_iterations": 2.5}],
)
def test_a_bad_option_is_named(ieee13, option):
    with pytest.raises(InputError, match=next(iter(option))):
        power_flow(ieee13, **option)


def test_the_command_saves_what_python_reads_back(cli, tmp_path, ieee13):
    run = cli("powerflow", "ieee13", "--out", tmp_path, "--regulators", "control", "--json")
    assert run.status == 0
    assert json.loads(run.out)["tap_positions"] == ieee13.taps["position"].to_dict()
    saved, flow = dsstools.read(tmp_path), power_flow(ieee13, regulators="control")
    for table in ("nodes", "taps", "devices"):
        pd.testing.assert_frame_equal(
            getattr(saved, table), getattr(flow, table), check_dtype=False
        )
    assert repr(saved) == repr(flow)
    with pytest.raises(InputError, match="not its feeder"):
        _ = saved.feeder


def test_the_command_exits_with_3_if_it_does_not_converge(cli, tmp_path):
    run = cli("powerflow", "ieee13", "--out", tmp_path / "out", "--max-iterations", 2)
    assert (run.status, "worst mismatch" in run.err) == (3, True)
    assert not (tmp_path / "out").exists()
