"""Controls that remember earlier time steps, and those that follow their watts, against OpenDSS."""

import numpy as np
import opendssdirect
import pytest

import dsstools
from tests.circuits import assert_exact, feeder_of, line_with, wired
from tests.model.test_controls import BOTH, PV, STORAGE, VARMAX, VOLT_VAR, VOLT_WATT, loop_gain

SUN = "New LoadShape.sun npts=8 sinterval=10 mult=[0.3 0.5 0.7 0.9 0.8 0.6 0.5 0.4]\n"
SUNNY = f"{SUN}{PV} {wired('3-phase wye')} daily=sun"
STORED = f"{SUN}{STORAGE} {wired('3-phase wye')} daily=sun DispMode=follow"
DRC = "DbVMin=1 DbVMax=1 ArGraLowV=20 ArGraHiV=10 DynReacAvgWindowLen=30s deltaQ_factor=0.3"
FILTER = "RateofChangeMode=LPF LPFtau=15"


def after_steps(unit, control, steps=4, kind="InvControl", mode="Static"):
    end = f"Set Mode=Daily StepSize=10s Number={steps} ControlMode={mode}\nSolve"
    return line_with(f"{unit}\nNew {kind}.c {control}", end=end)


# The script, and whether the unit responds to voltage within the step.
HISTORIES = {
    "DRC": (after_steps(SUNNY, f"mode=dynamicreaccurr {DRC}"), True),
    "DRC in its deadband": (
        after_steps(SUNNY, "mode=dynamicreaccurr DbVMin=0.8 DbVMax=1.2"),
        False,
    ),
    "DRC of storage": (after_steps(STORED, f"mode=dynamicreaccurr {DRC} {VARMAX}"), True),
    "volt-var with DRC": (after_steps(SUNNY, f"combimode=vv_drc vvc_curve1=vv {DRC}"), True),
    "over its average": (
        after_steps(SUNNY, f"{VOLT_VAR} voltage_curvex_ref=avg avgwindowlen=30s"),
        True,
    ),
    "of its average": (
        after_steps(SUNNY, f"{BOTH} voltage_curvex_ref=ravg avgwindowlen=30s"),
        False,
    ),
    "filtered vars": (after_steps(SUNNY, f"{VOLT_VAR} {FILTER}"), True),
    "filtered in a snapshot": (
        line_with(f"{SUNNY}\nNew InvControl.c {VOLT_VAR} RateofChangeMode=LPF"),
        True,
    ),
    "filtered watts": (after_steps(SUNNY, f"{VOLT_WATT} {FILTER}"), True),
    "both filtered": (after_steps(SUNNY, f"{BOTH} {FILTER}"), True),
    "within its rate limit": (
        after_steps(SUNNY, f"{VOLT_VAR} RateofChangeMode=RiseFall RiseFallLimit=0.05"),
        True,
    ),
    "at its rate limit": (
        after_steps(SUNNY, f"{BOTH} RateofChangeMode=RiseFall RiseFallLimit=0.001"),
        False,
    ),
    "hysteresis, rising": (after_steps(SUNNY, f"{VOLT_VAR} hysteresis_offset=-0.02"), True),
    "hysteresis, turning": (after_steps(SUNNY, f"{VOLT_VAR} hysteresis_offset=-0.02", 5), True),
    "hysteresis, falling": (after_steps(SUNNY, f"{VOLT_VAR} hysteresis_offset=-0.02", 8), True),
    "a drifting Vreg": (after_steps(SUNNY, "Slope=10 VregTau=30", kind="ExpControl"), True),
    "a response time": (
        after_steps(SUNNY, "Slope=10 VregTau=300 Tresponse=40", kind="ExpControl", mode="Time"),
        True,
    ),
}


@pytest.mark.parametrize("case", HISTORIES)
def test_a_control_is_exact_with_its_history_held(case):
    text, responds = HISTORIES[case]
    feeder = feeder_of(text)
    assert (loop_gain(feeder) > 0.002) == responds
    assert_exact(feeder, inject="end.1", wrt="p,q")


@pytest.mark.filterwarnings("ignore::dsstools.FeederWarning")
@pytest.mark.parametrize(
    "case",
    [
        "DRC of storage",
        "over its average",
        "both filtered",
        "hysteresis, falling",
        "a response time",
    ],
)
def test_a_live_circuit_is_copied_with_its_history(case):
    dss = opendssdirect.NewContext()
    dss.Text.Commands(HISTORIES[case][0])
    live, loaded = dsstools.from_opendss(dss), feeder_of(HISTORIES[case][0])
    dss.Basic.ClearAll()
    assert live.point.voltage == pytest.approx(loaded.point.voltage, rel=1e-8)
    theirs, ours = (dsstools.sensitivities(feeder).dvm_dq.to_numpy() for feeder in (loaded, live))
    assert np.abs(ours - theirs).max() < 1e-7 * np.abs(theirs).max()


PF = "New XYCurve.c npts=3 xarray=[0 0.4 1.2] yarray=[-1 -0.99 -0.8]\n"
VARS = "New XYCurve.c npts=3 xarray=[0 0.4 1.2] yarray=[0 0 -0.8]\n"
UNIT = f"{PV} {wired('3-phase wye')} irradiance=0.95"
WATT_PF, WATT_VAR = "mode=wattpf wattpf_curve=c", "mode=wattvar wattvar_curve=c"
BY_WATTS = {
    "watt-pf": (PF + UNIT, WATT_PF),
    "watt-pf, capped": (f"{PF}{UNIT} %Pmpp=80", WATT_PF),
    "watt-pf on the circle": (f"{PF}{UNIT} kVA=800", WATT_PF),
    "watt-pf, watts first": (f"{PF}{UNIT} kVA=800 WattPriority=yes", WATT_PF),
    "watt-pf, power factor first": (f"{PF}{UNIT} kVA=800 PFPriority=yes", WATT_PF),
    "watt-pf at its var limit": (f"{PF}{UNIT} kvarMaxAbs=100", WATT_PF),
    "watt-var": (VARS + UNIT, WATT_VAR),
    "watt-var of the limit": (VARS + UNIT, f"{WATT_VAR} {VARMAX}"),
    "watt-var on the circle": (f"{VARS}{UNIT} kVA=820", f"{WATT_VAR} {VARMAX}"),
    "watt-pf of storage": (
        f"{PF.replace('[-1', '[-0.95')}{STORAGE} {wired('3-phase wye')} kW=-500 WattPriority=yes",
        WATT_PF,
    ),
}


@pytest.mark.parametrize("case", BY_WATTS)
def test_watts_that_are_asked_pass_through_the_curve_of_watts(case):
    unit, control = BY_WATTS[case]
    feeder = feeder_of(line_with(f"{unit}\nNew InvControl.c {control}"))
    assert_exact(feeder, wrt="pset", inject="ders,load.mid")


@pytest.mark.parametrize(
    ("unit", "control"),
    [
        (f"{PF}{UNIT} irradiance=0.1", WATT_PF),
        (f"{VARS}{UNIT} kVA=300 irradiance=1.5", f"{WATT_VAR} {VARMAX}"),
        (f"{UNIT} pf=0.4 PFPriority=yes kvarMax=300", VOLT_WATT),
        (f"{UNIT} kvar=900 WattPriority=yes", VOLT_WATT),
    ],
    ids=["cut out", "far over its rating", "power factor first", "watts first"],
)
def test_a_unit_at_an_odd_limit_is_exact(unit, control):
    assert_exact(feeder_of(line_with(f"{unit}\nNew InvControl.c {control}")), inject="end.1")


def test_a_control_with_a_mode_and_a_combined_mode_is_idle_and_named():
    feeder = feeder_of(line_with(f"{UNIT}\nNew InvControl.c mode=voltvar {BOTH}"))
    assert "idle-control" in [line.code for line in feeder.warnings]
    assert loop_gain(feeder) == 0
    assert_exact(feeder, inject="end.1")


@pytest.mark.parametrize("case", ["DRC", "both filtered", "hysteresis, rising"])
def test_a_series_takes_the_steps_that_opendss_takes(case, tmp_path):
    text = HISTORIES[case][0].partition("Set Mode=Daily")[0]
    series = dsstools.time_series(
        feeder_of(text), tmp_path, mode="daily", steps=8, step_seconds=10, start_hour=10 / 3600
    )
    dss = opendssdirect.NewContext()
    dss.Text.Commands(
        f"{text}Edit InvControl.c VoltageChangeTolerance=1e-9 VarChangeTolerance=1e-8 "
        "ActivePChangeTolerance=1e-8\nSet Tolerance=1e-10\nSolve\n"
        "Set Mode=Daily StepSize=10s Number=1"
    )
    for lowest in series.steps.vm_min_pu:
        dss.Solution.Solve()
        assert lowest == pytest.approx(min(dss.Circuit.AllBusMagPu()), abs=1e-7)
    dss.Basic.ClearAll()


def test_more_watts_take_vars_from_a_unit_that_cannot_hold_its_voltage():
    control = "New InvControl.c mode=avr Vsetpoint=1.1"
    less, feeder, more = (
        feeder_of(line_with(f"{UNIT} irradiance={sun}\n{control}")) for sun in (0.94, 0.95, 0.96)
    )
    difference = (more.nodes.vm_pu - less.nodes.vm_pu)["end.1"] / 16
    ours = dsstools.sensitivities(feeder, wrt="pset").dvm_dpset.loc["end.1", "pvsystem.u"]
    assert ours == pytest.approx(difference, 1e-3)
    assert_exact(feeder, of="vm", wrt="pset", inject="ders")


def test_two_controls_that_undo_each_other_are_named_as_the_cause():
    controls = f"New InvControl.c {VOLT_VAR}\nNew InvControl.d {VOLT_WATT}"
    with pytest.raises(dsstools.NoSolutionError, match=r"two of them act on pvsystem\.u"):
        feeder_of(line_with(f"{UNIT}\n{controls}"))
