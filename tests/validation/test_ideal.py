"""Ideal regulators, against fractional taps in OpenDSS."""

import numpy as np
import pytest

import dsstools
from dsstools.sensitivity.request import linearise
from dsstools.validation.reference import Reference
from tests.circuits import assert_exact, feeder_of, line_with, random_circuit

IDEAL = {"regulators": "ideal", "of": "vm,va,tap", "limit_percent": 0.001}
GANGED = """
New Transformer.r buses=[end reg] kVs=[12.47 12.47] kVAs=[5e3 5e3] xhl=0.5 {wound}
New RegControl.r transformer=r winding=2 vreg=121 band=2 ptratio=60 ctprim=100 {control}
New Line.c bus1=reg bus2=far linecode=oh length=2 units=km
New Load.far bus1=far.2 phases=1 kV=7.2 kW=250 kvar=80
{more}"""
EXPORT = "New Generator.g bus1=far kV=12.47 kW=1200 pf=1"
REVERSE = "revvreg=122 revband=20 revr=1 revx=2"
TWIN = """New Transformer.s buses=[end reg] kVs=[12.47 12.47] kVAs=[5e3 5e3] xhl=0.7
New RegControl.s transformer=s winding=2 vreg=121 band=2 ptratio=60"""


def ganged(control="", wound="", more=""):
    return feeder_of(line_with(GANGED.format(control=control, wound=wound, more=more)))


@pytest.mark.parametrize(
    "settings",
    [
        {"control": "r=2 x=4 ptphase=2"},
        {"control": "ldc_z=3 ptphase=max"},
        {"control": "bus=far.2"},
        {"control": "r=3 x=5 ptphase=min ptratio=104", "wound": "conns=[delta delta]"},
        {"control": "tapwinding=1"},
        {"control": f"r=2 x=4 cogen=yes {REVERSE}", "more": EXPORT},
        {"control": f"r=2 x=4 reversible=yes {REVERSE}", "more": EXPORT},
        {"control": "reversible=yes revneutral=yes", "more": EXPORT},
        {"control": "vreg=140"},
        {"control": "maxtapchange=0"},
        {"more": TWIN},
    ],
    ids=str,
)
def test_each_kind_of_regulator(settings):
    assert_exact(ganged(**settings), wrt="pbus,qbus,tap,vsource", inject="mid,far", **IDEAL)


@pytest.mark.parametrize("seed", range(6))
def test_random_circuits(seed):
    assert_exact(feeder_of(random_circuit(seed)), sample=2, **IDEAL)


def test_the_set_point_of_a_pv_bus():
    held = "New Generator.g bus1=mid kV=12.47 conn=delta kW=100 model=3 Vpu=1.1 maxkvar=50"
    assert_exact(ganged(more=held), wrt="p,pset,qset", inject="generator.g", **IDEAL)


def test_every_pair_with_one_tap_moved_by_hand():
    options = {"regulators": "ideal", "of": "all", "wrt": "all", "taps": "reg2"}
    assert_exact(dsstools.load("ieee13"), sample=1, **options)


def test_matrices_of_held_taps_fail_as_those_of_ideal_regulators():
    feeder = ganged()
    result = dsstools.sensitivities(feeder, of="vm", wrt="q", inject="far.1")
    result.manifest["regulators"] = "ideal"
    assert not dsstools.validate(feeder, result)


def test_a_large_change_holds_the_voltage_until_the_tap_runs_out():
    linear = linearise(ganged(), of="vm,tap", wrt="qbus", inject="far", regulators="ideal")
    regulated = linear.outputs["vm"].sites.pandas.get_loc("reg.1")
    with Reference(linear) as reference:
        (readings,) = reference.sweep([("qbus", 0)], [np.array([0, 2000, 7000])])
        vm = [reference.values("vm", reading)[regulated] for reading in readings]
        taps = [reference.values("tap", reading)[0] for reading in readings]
    assert vm[1] == pytest.approx(vm[0], abs=1e-8)
    assert taps[0] - 5 > taps[1] > taps[2] == pytest.approx(-16)
    assert vm[2] > vm[0] + 0.005


@pytest.mark.published
@pytest.mark.parametrize("name", ["ieee34", "ieee123", "IEEETestCases/37Bus/ieee37.dss"])
def test_public_feeders(published, name):
    assert_exact(dsstools.load(published / name if "/" in name else name), **IDEAL)
