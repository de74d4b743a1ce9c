"""Each script starts its taps at neutral, so OpenDSS and we must end on the very same ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dsstools
from dsstools import NoSolutionError
from dsstools.powerflow.api import power_flow
from dsstools.powerflow.updating import update
from tests.circuits import feeder_of, line_with
from tests.powerflow.agreement import apart_pu

BEYOND = """
New Line.c bus1=reg bus2=far linecode=oh length=4 units=km
New Load.far bus1=far kV=12.47 conn=delta kW=1500 kvar=700
New Load.one bus1=far.2.3 phases=1 conn=delta kV=12.47 kW=700 kvar=200
"""
UNIT = "New Transformer.r buses=[end reg] kVs=[12.47 12.47] kVAs=[5e3 5e3] xhl=0.5"
CONTROL = "New RegControl.r transformer=r winding=2 vreg=122 band=1.5 ptratio=60 ctprim=100"
EXPORT = "\nNew Generator.g bus1=far kV=12.47 kW=4000 kvar=0"
AUTO = "New AutoTrans.r buses=[end reg] conns=[s w] kVs=[12.47 11.5] kVAs=[5e3 5e3] xhx=1"
OPEN_DELTA = """
New Transformer.r phases=1 buses=[end.1.2 reg.1.2] conns=[d d] kVs=[12.47 12.47]
~ kVAs=[3e3 3e3] xhl=1
New Transformer.s like=r buses=[end.3.2 reg.3.2]
New Line.jumper phases=1 bus1=end.2 bus2=reg.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0
New RegControl.s transformer=s winding=2 vreg=124 band=1.5 ptratio=104 ctprim=100 r=2 x=1
"""
SECOND = """
New Transformer.s buses=[far last] kVs=[12.47 12.47] kVAs=[5e3 5e3] xhl=0.5
New Load.last bus1=last kV=12.47 kW=300
New RegControl.s transformer=s winding=2 vreg=121 band=4 ptratio=60"""

CASES = {
    "band": (UNIT, ""),
    "line drop": (UNIT, "r=2 x=4"),
    "line drop by size": (UNIT, "ldc_z=3"),
    "second phase": (UNIT, "ptphase=2 r=1 x=2"),
    "highest phase": (UNIT, "ptphase=max r=1 x=2"),
    "lowest phase": (UNIT, "ptphase=min r=1 x=1"),
    "remote bus": (UNIT, "bus=far.2 remoteptratio=62 r=9"),
    "remote bus, first node": (UNIT, "bus=far"),
    "remote bus, delta winding": (f"{UNIT} conns=[wye delta]", "bus=far.2.3 ptratio=104"),
    "at the last tap": (UNIT, "vreg=140"),
    "one step a move": (UNIT, "maxtapchange=1 band=5"),
    "taps the other winding": (UNIT, "tapwinding=1"),
    "own range": (f"{UNIT} wdg=2 mintap=0.95 maxtap=1.25 numtaps=30", "band=2"),
    "fractional tap": (f"{UNIT} wdg=2 tap=1.002", ""),
    "delta winding": (f"{UNIT} conns=[wye delta]", "ptratio=104 r=2 x=3"),
    "leading delta": (f"{UNIT} conns=[wye delta] leadlag=lead", "ptratio=104 r=2 x=3"),
    "open delta": (OPEN_DELTA, "ptratio=104 r=1 x=2"),
    "autotransformer": (AUTO, "ptratio=55 r=0.5 x=0.5 band=0.8 vreg=118"),
    "reversed": (UNIT, f"reversible=yes revvreg=117 revband=2 {EXPORT}"),
    "reversed to neutral": (UNIT, f"vreg=127 reversible=yes revneutral=yes {EXPORT}"),
    "cogeneration": (UNIT, f"cogen=yes r=1 revvreg=119 revband=1.5 revr=2 revx=1 {EXPORT}"),
    "in series, first ahead": (UNIT, f"delay=10 {SECOND} delay=30"),
    "in series, second ahead": (UNIT, f"delay=30 {SECOND} delay=10"),
    "in series, inverse time": (UNIT, f"delay=30 inversetime=yes {SECOND} delay=20"),
}


def regulated(unit=UNIT, settings="", **options):
    return feeder_of(line_with(f"{unit}{BEYOND}{CONTROL} {settings}", **options))


@pytest.mark.parametrize("case", CASES)
def test_taps_end_where_opendss_puts_them(case):
    feeder = regulated(*CASES[case])
    flow = power_flow(feeder, regulators="control")
    assert flow.taps["position"].to_dict() == feeder.taps["position"].to_dict()
    assert apart_pu(flow.feeder, feeder) < 1e-6
    assert flow.taps["position"].any() or case == "reversed to neutral"


@pytest.mark.parametrize("settings", ["r=1 x=1", "bus=far.1"])
def test_a_voltage_limit_brings_the_tap_down_as_in_opendss(settings):
    feeder = regulated(UNIT, f"vreg=118 band=20 vlimit=114 {settings}")
    flow = power_flow(feeder, regulators="control")
    assert flow.taps["position"]["r"] == feeder.taps["position"]["r"] < 0


def test_control_forgets_the_feeders_taps():
    feeder = regulated(UNIT, "band=6")
    higher = update(feeder, taps={"r": feeder.taps["position"]["r"] + 2})
    assert update(higher, regulators="control").taps.equals(higher.taps)
    flow = power_flow(higher, regulators="control")
    assert flow.taps["position"].equals(feeder.taps["position"])


@pytest.mark.parametrize(
    ("settings", "end"), [("maxtapchange=0", "Solve"), ("", "Set ControlMode=Off\nSolve")]
)
def test_a_regulator_that_is_switched_off_keeps_its_tap(settings, end):
    feeder = regulated(f"{UNIT} wdg=2 tap=0.975", settings, end=end)
    with pytest.warns(dsstools.FeederWarning, match="regcontrol.r: locked"):
        assert power_flow(feeder, regulators="control").taps["position"]["r"] == -4


def test_a_band_narrower_than_a_step_is_an_error_that_names_the_regulator():
    feeder = regulated()
    regulators = feeder.network.regulators
    narrow = regulators.forward._replace(band=np.array([0.01]))
    eager = replace(
        regulators,
        forward=narrow,
        volts_per_step=regulators.volts_per_step / 100,
        most_steps=np.ones(1),
    )
    with pytest.raises(NoSolutionError, match=r"do not settle: regcontrol\.r"):
        power_flow(
            replace(feeder, network=replace(feeder.network, regulators=eager)), regulators="control"
        )


def test_a_reversed_regulator_turns_back_when_the_flow_does():
    settings = CASES["cogeneration"][1]
    ours = update(regulated(UNIT, settings), der_kw={"g": 1}, regulators="control")
    theirs = regulated(UNIT, settings, end="Solve\nEdit Generator.g kW=1 kvar=0\nSolve")
    assert ours.taps["position"].equals(theirs.taps["position"])
    assert apart_pu(ours, theirs) < 1e-6


@pytest.mark.parametrize(
    ("name", "expected"),
    [("capacitor-timer", [1.0174, 1.0568, 1.0174, 1.0174]), ("twenty-taps", [1, 1.0795, 1.0795])],
)
def test_a_day_follows_the_engines_quirks(name, expected, tmp_path):
    feeder = dsstools.load(Path(__file__).parents[1] / f"cases/engine/{name}.dss")
    hours = dsstools.Conditions(hours=range(1, len(expected) + 1))
    runs = dsstools.scenarios(feeder, conditions=hours, regulators="control", capacitors="control")
    day = dsstools.time_series(feeder, tmp_path / "day", steps=len(expected), observe="a.1")
    point = day.scan("operating_point").filter(output="vm").collect()
    for found in (runs.vm["a.1"], point["value"]):
        assert list(found) == pytest.approx(expected, abs=5e-5)
