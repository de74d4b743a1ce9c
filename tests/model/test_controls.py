"""Inverter controls and PV buses inside the Jacobian, against OpenDSS's real control loop."""

import numpy as np
import pytest

import dsstools
from dsstools.model.controls import clip
from tests.circuits import assert_exact, feeder_of, line_with, wired

PV = "New PVSystem.u Pmpp=800 kVA=1000"
STORAGE = "New Storage.u kWrated=800 kVA=1000 kWhrated=5000 %stored=50"
THREE = wired("3-phase wye")
VOLT_VAR = "mode=voltvar vvc_curve1=vv"
VOLT_WATT = "mode=voltwatt voltwatt_curve=vw"
BOTH = "combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw"
VARMAX = "RefReactivePower=varmax"
STEEP = "Edit XYCurve.vv xarray=[0.5 0.96 1.04 1.5]\n"


def controlled(unit, control, **options):
    return feeder_of(line_with(f"{unit}\nNew InvControl.c {control}", **options))


def loop_gain(feeder):
    """How much closing the loop changes the matrices, so that a case is known to test it."""
    closed, opened = (dsstools.sensitivities(feeder, controls=c) for c in ("active", "frozen"))
    return np.abs(closed.dvm_dq - opened.dvm_dq).max().max() / opened.dvm_dq.max().max()


RESPONSIVE = {
    "volt-var": (f"{PV} {THREE}", VOLT_VAR),
    "varmax": (f"{PV} {THREE} kvarMax=400 kvarMaxAbs=300", f"{VOLT_VAR} {VARMAX}"),
    "one phase": (f"{PV} {wired('1-phase wye')} Pmpp=300", VOLT_VAR),
    "delta": (f"{PV} {wired('3-phase delta')}", VOLT_VAR),
    "highest": (f"{PV} {THREE}", f"{VOLT_VAR} monVoltageCalc=max"),
    "lowest": (f"{PV} {THREE}", f"{VOLT_VAR} monVoltageCalc=min"),
    "one of its phases": (f"{PV} {THREE}", f"{VOLT_VAR} monVoltageCalc=2"),
    "remote": (f"{PV} {THREE}", f"{VOLT_VAR} monBus=[mid.1 mid.2.3] monBusesVbase=[7200 12470]"),
    "one of the remote": (
        f"{PV} {THREE}",
        f"{VOLT_VAR} monBus=[mid.1 mid.2.3] monBusesVbase=[7200 12470] monVoltageCalc=1",
    ),
    "remote, by place": (
        f"New Line.s bus1=end.3.1 bus2=side.3.1 phases=2 length=1\n{PV} {THREE}",
        f"{VOLT_VAR} monBus=[side.1] monBusesVbase=[7200]",
    ),
    "line to line": (
        f"{PV} {wired('1-phase delta')}",
        f"{VOLT_VAR} monBus=[end.3.1] monBusesVbase=[12470]",
    ),
    "outside its band": (f"{PV} {THREE} vmaxpu=0.95", VOLT_VAR),
    "on the circle": (f"{STEEP}{PV} {THREE} Pmpp=990", f"{VOLT_VAR} {VARMAX}"),
    "cut out": (f"{PV} {THREE} irradiance=0.1", VOLT_VAR),
    "with losses": (
        f"New XYCurve.eff npts=2 xarray=[0 1] yarray=[0.95 0.95]\n{PV} {THREE} EffCurve=eff",
        VOLT_VAR,
    ),
    "volt-watt": (f"{PV} {THREE}", VOLT_WATT),
    "volt-watt at a power factor": (f"{PV} {THREE} pf=0.9", VOLT_WATT),
    "volt-watt at set vars": (f"{PV} {THREE} kvar=100", VOLT_WATT),
    "volt-watt of what is there": (f"{PV} {THREE}", f"{VOLT_WATT} VoltwattYAxis=PAVAILABLEPU"),
    "volt-watt of the cap": (f"{PV} {THREE} %Pmpp=90", f"{VOLT_WATT} VoltwattYAxis=PCTPMPPPU"),
    "volt-watt of the rating": (f"{PV} {THREE}", f"{VOLT_WATT} VoltwattYAxis=KVARATINGPU"),
    "both": (f"{PV} {THREE}", BOTH),
    "both, varmax": (f"{PV} {THREE}", f"{BOTH} {VARMAX}"),
    "storage volt-var": (f"{STORAGE} {THREE} kW=600", VOLT_VAR),
    "storage charging": (f"{STORAGE} {THREE} kW=-600", VOLT_VAR),
    "storage idle": (f"{STORAGE} {THREE}", VOLT_VAR),
    "storage volt-watt": (f"{STORAGE} {THREE} kW=750", VOLT_WATT),
    "storage charging by volt-watt": (
        f"{STORAGE} {THREE} kW=-790",
        f"{VOLT_WATT} voltwattCH_curve=vw",
    ),
    "storage both": (f"{STORAGE} {THREE} kW=750", BOTH),
    "volt-var with DRC": (f"{PV} {THREE}", "combimode=vv_drc vvc_curve1=vv"),
    "holding a voltage": (f"{PV} {THREE}", "mode=avr Vsetpoint=1.01"),
}

UNRESPONSIVE = {
    "saturated": (f"{PV} {THREE} kvarMax=20 kvarMaxAbs=20", VOLT_VAR),
    "watt priority": (f"{STEEP}{PV} {THREE} Pmpp=995 WattPriority=yes", f"{VOLT_VAR} {VARMAX}"),
    "no vars to spare": (f"{PV} {THREE} Pmpp=1000", VOLT_VAR),
    "clipped, with no vars to spare": (f"{PV} {THREE} Pmpp=1200", VOLT_VAR),
    "no vars to spare, with volt-watt": (
        f"Edit XYCurve.vw xarray=[0.5 1.1 1.2 1.5]\n{PV} {THREE} Pmpp=1000",
        BOTH,
    ),
    "too few watts for vars": (f"{PV} {THREE} irradiance=0.3 %PminNoVars=40", VOLT_VAR),
    "on its var ramp": (f"{PV} {THREE} kvarMax=50 irradiance=0.3 %PminkvarMax=90", VOLT_VAR),
    "off": (f"{PV} {THREE} irradiance=0.1 VarFollowInverter=yes", VOLT_VAR),
    "line to line, read to ground": (f"{PV} {wired('1-phase delta')}", VOLT_VAR),
    "watt-pf": (
        f"New XYCurve.c npts=2 xarray=[0 1] yarray=[-1 -0.9]\n{PV} {THREE}",
        "mode=wattpf wattpf_curve=c",
    ),
    "watt-var": (
        f"New XYCurve.c npts=2 xarray=[0 1] yarray=[0 -0.4]\n{PV} {THREE}",
        "mode=wattvar wattvar_curve=c",
    ),
    "DRC with no history": (f"{PV} {THREE}", "mode=dynamicreaccurr"),
    "disabled": (f"{PV} {THREE}", f"{VOLT_VAR} enabled=no"),
}


@pytest.mark.parametrize("case", RESPONSIVE)
def test_inverters_that_follow_voltage_are_exact(case):
    feeder = controlled(*RESPONSIVE[case])
    assert loop_gain(feeder) > 0.005
    assert_exact(feeder, inject="end.1,mid.2")


@pytest.mark.parametrize("case", UNRESPONSIVE)
def test_inverters_that_cannot_follow_voltage_are_exact(case):
    feeder = controlled(*UNRESPONSIVE[case])
    assert loop_gain(feeder) < 1e-9
    assert_exact(feeder, inject="end.1,mid.2")


@pytest.mark.parametrize("case", ["volt-var", "on the circle", "volt-watt at set vars", "both"])
def test_set_points_pass_through_the_control(case):
    unit, control = RESPONSIVE[case]
    feeder = controlled(f"{unit} irradiance=0.99", control)  # at 1 it is on the corner of Pmpp
    assert_exact(feeder, wrt="pset,qset", inject="ders,load.mid")


@pytest.mark.parametrize("case", ["volt-var", "both", "storage both", "holding a voltage"])
def test_frozen_controls_give_the_open_loop(case):
    assert_exact(controlled(*RESPONSIVE[case]), controls="frozen")


def test_controls_that_the_script_switches_off_stay_off():
    feeder = controlled(*RESPONSIVE["volt-var"], end="Solve\nSet ControlMode=Off")
    assert loop_gain(feeder) == 0
    assert_exact(feeder)


def test_a_unit_that_is_full_in_a_snapshot_has_vars_at_a_later_hour():
    unit = f"New LoadShape.sun npts=2 interval=1 mult=[0.5 1]\n{PV} {THREE} Pmpp=1000 daily=sun"
    assert loop_gain(controlled(unit, VOLT_VAR, end="Solve\nSet Mode=Daily Hour=1")) > 0.005


def test_a_unit_with_no_vars_to_spare_is_named():
    feeder = controlled(*UNRESPONSIVE["no vars to spare"])
    assert any("pvsystem.u: no vars" in line for line in feeder.warnings)


@pytest.mark.parametrize(
    ("settings", "responds"),
    [
        ("Vreg=1.01 Slope=10", True),
        ("Vreg=1.02 Slope=50 Qbias=-0.1", True),
        ("Vreg=0.96 Slope=50", False),
        ("Vreg=0 Qbias=0.1", False),
        ("Vreg=0 VregMax=1 Slope=5", True),
    ],
)
def test_exp_control_is_exact(settings, responds):
    feeder = feeder_of(line_with(f"{PV} {THREE}\nNew ExpControl.c {settings}"))
    assert (loop_gain(feeder) > 0.005) == responds
    assert_exact(feeder, inject="end.1,mid.2")


@pytest.mark.parametrize("priority", ["yes", "no"])
def test_exp_control_is_exact_when_the_watts_fill_the_rating(priority):
    unit = f"{PV} {THREE} Pmpp=1000\nNew ExpControl.c Slope=10 PreferQ={priority}"
    assert_exact(feeder_of(line_with(unit)), inject="end.1,mid.2")


def test_a_unit_on_a_corner_is_named():
    plain = controlled(f"{PV} {THREE}", f"{VOLT_VAR} enabled=no")
    m = plain.nodes.vm_pu[["end.1", "end.2", "end.3"]].mean()
    corner = f"Edit XYCurve.vv xarray=[0.5 {m} 1.1 1.5] yarray=[0 0 -1 -1]\n"
    feeder = controlled(f"{corner}{PV} {THREE}", VOLT_VAR)
    assert any("pvsystem.u: on a corner" in line for line in feeder.warnings)
    assert not any("corner" in line for line in controlled(*RESPONSIVE["both"]).warnings)


def pv_bus(name, wiring="3-phase wye", limit=2000, target=1.02):
    limits = f"maxkvar={limit} minkvar=-{limit}"
    return f"New Generator.{name} {wired(wiring)} kW=300 model=3 Vpu={target} {limits}\n"


@pytest.mark.parametrize("wiring", ["1-phase wye", "2-phase wye", "3-phase wye", "3-phase delta"])
def test_a_pv_bus_is_exact(wiring):
    feeder = feeder_of(line_with(pv_bus("g", wiring)))
    assert loop_gain(feeder) > 0.1
    assert_exact(feeder, wrt="p,q,pset,qset,vsource")
    assert_exact(feeder, controls="frozen")


def test_a_pv_bus_holds_the_mean_of_its_voltages():
    rows = dsstools.sensitivities(feeder_of(line_with(pv_bus("g"))), observe="end").dvm_dq
    assert np.abs(rows.mean()).max() < 1e-8 * np.abs(rows).max().max()


def test_a_pv_bus_at_its_limit_is_a_pq_bus():
    feeder = feeder_of(line_with(pv_bus("g", limit=50, target=1.05)))
    assert feeder.devices.q_kvar["generator.g"] == pytest.approx(50)
    assert loop_gain(feeder) == 0
    assert_exact(feeder)


def test_two_machines_can_hold_the_same_bus():
    assert_exact(feeder_of(line_with(pv_bus("g") + pv_bus("h"))))


def test_a_pv_bus_beside_a_switch_converges():
    switch = "New Line.s bus1=end bus2=stub switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0\n"
    assert_exact(feeder_of(line_with(switch + pv_bus("g"))))


def test_a_pv_bus_added_after_a_solve_regulates():
    feeder = feeder_of(line_with(end=f"Solve\n{pv_bus('g')}"))
    assert feeder.nodes.vm_pu[["end.1", "end.2", "end.3"]].mean() == pytest.approx(1.02, abs=1e-8)


def test_a_value_has_no_slope_in_a_range_of_no_width():
    stepped = np.array([0.006, 0.007, 0.008]) + 1e-30j
    fixed = np.full(3, 0.007)
    assert clip(stepped, fixed, fixed).tolist() == [0.007] * 3
