import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dsstools
from dsstools.feeder.loading import read_session
from dsstools.feeder.replay import driver_at
from tests.circuits import assert_exact, feeder_of, line_with, random_circuit, wired
from tests.opendss.scripting import has_imported

pytestmark = pytest.mark.filterwarnings("ignore::dsstools.FeederWarning")

SHAPED = f"""
New LoadShape.day npts=3 interval=1 mult=[0.5 0 0.7]
New LoadShape.kw npts=3 interval=1 mult=[50 60 70] useactual=yes
New XYCurve.eff npts=2 xarray=[0 1] yarray=[0.85 0.97]
New Load.shaped {wired("3-phase wye")} kW=100 kvar=30 model=6 daily=day
New Load.actual {wired("1-phase wye")} kW=100 kvar=30 daily=kw
New Generator.g {wired("3-phase wye")} kW=100 kvar=10 daily=kw
New PVSystem.dark {wired("3-phase wye")} Pmpp=100 kVA=100 daily=day EffCurve=eff kvarMax=10
New Storage.empty {wired("3-phase wye")} kWrated=50 kVA=50 %stored=20 %reserve=20
New Capacitor.c bus1=end kV=12.47 kvar=300
New CapControl.c element=line.b capacitor=c type=voltage ptratio=60 on=119 off=126
"""


def changed_at_random(feeder, seed):
    rng, taps = np.random.default_rng(seed), feeder.taps
    asked = dict(zip(feeder.network.devices.names, feeder.point.power / 1000, strict=True))
    ders = [name for name in asked if name.startswith(("generator", "pvsystem", "storage"))]
    return dsstools.update(
        feeder,
        load_scale=rng.uniform(0.5, 1.2),
        load_kw={name: rng.uniform(50, 150) for name in asked if name.startswith("indmach")},
        der_kw={name: asked[name].real * rng.uniform(0.1, 1.05) for name in ders},
        taps=(taps.position + rng.integers(-2, 3, len(taps))).clip(-16, 16),
    )


@pytest.mark.parametrize("seed", range(8))
def test_opendss_comes_to_a_changed_feeders_point(seed):
    changed = changed_at_random(feeder_of(random_circuit(seed)), seed)
    with driver_at(changed) as driver:
        theirs = read_session(driver, "test")
    np.testing.assert_allclose(theirs.nodes.vm_pu, changed.nodes.vm_pu, atol=1e-7)
    np.testing.assert_allclose(theirs.taps.position, changed.taps.position, atol=1e-9)


@pytest.mark.parametrize("end", ["Set LoadMult=0.8 GenMult=0.5 Year=3", "Set Mode=Daily Number=2"])
def test_multipliers_shapes_and_ratings_do_not_bend_what_is_asked(end):
    changed = dsstools.update(
        feeder_of(line_with(SHAPED, end=f"{end}\nSolve")),
        load_kw={"shaped": 700, "actual": 5},
        load_kvar={"shaped": 900},
        der_kw={"g": 80, "dark": 130, "empty": 70},
        der_kvar={"g": -40, "dark": 60, "empty": -20},
    )
    with driver_at(changed) as driver:
        theirs = read_session(driver, "test").devices
    columns = ["p_kw", "q_kvar"]
    np.testing.assert_allclose(theirs[columns], changed.devices[columns], atol=1e-5)


def test_another_source_voltage_is_carried_over():
    feeder, raised = (feeder_of(line_with(pu=pu)) for pu in (1.02, 1.04))
    with driver_at(replace(raised, script=None, origin=feeder.script)) as driver:
        assert read_session(driver, "test").nodes.vm_pu["grid.1"] > 1.03


def test_a_changed_feeder_is_validated():
    changed = dsstools.update(dsstools.load("ieee13-c"), load_scale=0.6, taps={"reg1": 3})
    assert_exact(pickle.loads(pickle.dumps(changed)))


@pytest.mark.parametrize("regulators", ["hold", "ideal"])
def test_a_scenario_with_an_injection_is_validated_and_controlled(regulators):
    changes = pd.DataFrame({"675": [0.0, 1500.0]})
    runs = dsstools.scenarios(dsstools.load("ieee13"), p=changes, regulators=regulators)
    assert_exact(runs.feeder(1), wrt="p,pset", inject="675", sample="all")
    assert dsstools.control_voltages(runs.feeder(1), vmax=1.04, vmin=0.9).met


def test_a_changed_feeder_is_controlled_and_its_script_holds_the_changes():
    changed = dsstools.update(dsstools.load("ieee13"), load_scale=0.3)
    result = dsstools.control_voltages(changed)
    assert changed.nodes.vm_pu.max() > 1.05
    assert result.met
    again = dsstools.load("ieee13", commands=result.script).nodes.vm_pu
    after = result.nodes.vm_pu
    np.testing.assert_allclose(again[after.index], after, atol=1e-6)


def test_given_voltages_that_are_no_solution_are_refused():
    feeder = feeder_of(line_with())
    with pytest.raises(dsstools.InputError, match="voltages were given"):
        driver_at(dsstools.update(feeder, load_scale=2, voltages=feeder.nodes))


def test_the_engines_process_does_not_wait_for_pandas(separate_engines):
    with driver_at(dsstools.load("ieee13")) as driver:
        assert driver.call(has_imported, "numpy")
        assert not driver.call(has_imported, "pandas")
