"""The validator fails faults planted in the model itself, since it takes nothing from there."""

from dataclasses import replace

import numpy as np
import pytest

import dsstools
from dsstools.model.algebra import diagonal
from dsstools.sensitivity.inputs import INPUTS
from dsstools.sensitivity.outputs import OUTPUTS
from dsstools.sensitivity.quantity import Unit
from tests.circuits import feeder_of, line_with, wired

pytestmark = pytest.mark.filterwarnings("ignore::dsstools.FeederWarning")


@pytest.fixture(scope="module")
def ieee13():
    return dsstools.load("ieee13")


def failed(validation):
    return [matrix for _, matrix in validation.table.index[~validation.table.passed]]


@pytest.mark.parametrize(
    ("table", "name", "unit", "fails"),
    [
        (OUTPUTS, "va", Unit("deg", "rad", 1.0), ["dva_dp", "dva_dvsource"]),  # radians
        (INPUTS, "p", Unit("kW", "W", -1e6), ["dvm_dp", "dva_dp"]),  # MW of load
        (OUTPUTS, "vm", Unit("pu", "V", 2400.0), ["dvm_dp", "dvm_dvsource"]),  # one base for all
        (INPUTS, "vsource", Unit("pu", "V", 115e3), ["dvm_dvsource", "dva_dvsource"]),  # kV as is
    ],
)
def test_a_wrong_unit_under_the_right_name_fails(ieee13, monkeypatch, table, name, unit, fails):
    monkeypatch.setitem(table, name, replace(table[name], unit=unit))
    assert failed(dsstools.validate(ieee13, wrt="p,vsource", sample=3)) == fails


def test_columns_that_are_far_too_small_fail_and_are_not_called_unresolved(ieee13, monkeypatch):
    right = INPUTS["p"]

    def shrunk(equations, sites):
        columns = right.derive(equations, sites)
        scale = diagonal(np.where(np.arange(len(sites)) < 21, 1e-7, 1))
        return columns._replace(injected=columns.injected @ scale)

    monkeypatch.setitem(INPUTS, "p", replace(right, derive=shrunk))
    (row,) = dsstools.validate(ieee13, of="vm", wrt="p").table.to_dict("records")
    assert (row["passed"], row["columns"], row["unresolved"]) == (False, 41, 0)


def test_a_control_that_the_model_misses_fails():
    unit = f"New PVSystem.u {wired('3-phase wye')} Pmpp=80 kVA=100 irradiance=0.8"
    flat = "New XYCurve.flat npts=2 xarray=[0 2] yarray=[0 0]"
    feeder = feeder_of(line_with(f"{unit}\n{flat}\nNew InvControl.c mode=voltvar vvc_curve1=flat"))
    blind = replace(feeder, network=replace(feeder.network, responses=()))
    asked = {"of": "vm", "wrt": "pset,qset", "inject": "pvsystem.u"}
    assert dsstools.validate(feeder, **asked)
    assert failed(dsstools.validate(blind, **asked)) == ["dvm_dqset"]


def test_a_saved_result_is_judged_in_the_units_that_it_names(ieee13):
    result = dsstools.sensitivities(ieee13, wrt="p", inject="671.1", units="si")
    result.manifest["matrix_units"]["dva_dp"] = "deg/W"
    with pytest.raises(dsstools.InputError, match="dva_dp in deg/W, but va in rad"):
        dsstools.validate(ieee13, result)
    result.manifest["outputs"]["va"] = "deg"
    assert failed(dsstools.validate(ieee13, result)) == ["dva_dp"]


def test_the_manifest_names_the_method_that_was_checked(ieee13):
    result = dsstools.sensitivities(ieee13, wrt="p", inject="671.1", method="christakou")
    validation = dsstools.validate(ieee13, result)
    assert (validation.manifest["method"], validation.passed) == ("christakou", False)
