"""The studies take the same names, and give the same labels, signs and units."""

import numpy as np
import pandas as pd
import pytest

import dsstools

WHEN = ["noon", "night"]


@pytest.fixture(scope="module")
def feeder():
    return dsstools.load("ieee13", commands="New Generator.g bus1=680 kV=4.16 kW=100 kvar=0")


def table(name, *values):
    return pd.DataFrame({name: values}, index=WHEN)


def test_scenarios_take_their_changes_as_update_and_predict_do(feeder):
    changes = {
        "load_kw": table("671", 900, 400),
        "load_kvar": table("load.671", 500, 200),
        "der_kw": table("g", 300, 0),
        "der_kvar": table("generator.g", -50, 0),
        "taps": table("reg1", 7, 3),
    }
    runs = dsstools.scenarios(
        feeder,
        **changes,
        load_scale=table("load_scale", 1.0, 0.5),
        p=table("675", 200, 30),
        q=table("611.3", 0, 40),
        regulators="hold",
        of="vm",
        wrt="p",
        inject="675.1",
        observe="611,675",
        tolerance=1e-8,
    )
    assert runs.converged.to_dict() == dict.fromkeys(WHEN, True)
    assert runs.dvm_dp.shape == (2, 4, 1)
    assert list(runs.labels["dvm_dp"].rows) == list(runs.vm.columns)
    assert runs.gradient(vm=1)["p"].to_numpy() == pytest.approx(runs.dvm_dp.sum(axis=1))

    night = {name: each.loc["night"] for name, each in changes.items()}
    there = dsstools.update(feeder, **night, load_scale=0.5)
    after = dsstools.predict(there, p={"675": 30}, q={"611.3": 40}, exact=True).table.after["vm"]
    np.testing.assert_allclose(runs.vm.loc["night"], after[runs.vm.columns], atol=1e-7)
