"""Adoption, against a street that is small enough to enumerate in OpenDSS."""

from itertools import combinations
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import dsstools
from tests.circuits import feeder_of

# Split phase at 240 V and on one leg, three-phase wye, phase to neutral, and delta.
HOMES = {
    "a": "bus1=h1.1.2 phases=1 kV=0.24",
    "b": "bus1=h2.1.2 phases=1 kV=0.24",
    "c": "bus1=h2.1 phases=1 kV=0.12",
    "d": "bus1=shop.1.2.3.4 phases=3 kV=0.416",
    "e": "bus1=shop.2.4 phases=1 kV=0.24",
    "f": "bus1=shop.1.2.3 phases=3 conn=delta kV=0.416",
}
WIRE = "r1=0.3 x1=0.08 r0=0.3 x0=0.08 c1=0 c0=0 units=km"
LOADS = "\n".join(f"New Load.{name} {at} kW=2 pf=0.95 vmaxpu=2" for name, at in HOMES.items())
STREET = f"""
    New Circuit.street basekv=12.47 pu=1.02 bus1=pole
    New Transformer.can phases=1 windings=3 buses=[pole.1 h1.1.0 h1.0.2] kVs=[7.2 0.12 0.12]
    ~ kVAs=[25 25 25] %Rs=[0.6 1.2 1.2] XHL=2 XHT=2 XLT=1.4
    New Line.drop bus1=h1.1.2 bus2=h2.1.2 phases=2 length=0.12 {WIRE}
    New Transformer.pad buses=[pole pad] conns=[delta wye] kVs=[12.47 0.416] kVAs=[75 75] XHL=4
    New Line.main bus1=pad.1.2.3.0 bus2=shop.1.2.3.4 phases=4 length=0.4 {WIRE}
    {LOADS}
    Set VoltageBases=[12.47 0.416 0.208]
    CalcVoltageBases
"""
AS_IT_IS = dsstools.Conditions()


@pytest.fixture(scope="module")
def street():
    return feeder_of(STREET)


@pytest.fixture(scope="module")
def engine():
    return opendssdirect.NewContext()


def highest_pu(engine, adopters, kw, more=""):
    """The highest voltage to neutral in OpenDSS, with a PV system at each adopter."""
    law = f"Pmpp={kw} kVA={2 * kw} kvarMax={kw} kvarMaxAbs={kw} vmaxpu=2 %cutin=0 %cutout=0"
    new = "\n".join(f"New PVSystem.{name} {HOMES[name]} {law}" for name in adopters)
    engine.Text.Commands(f"Clear\n{STREET}\n{new}\n{more}\nSet tolerance=1e-10 maxiter=99\nSolve")
    highest = []
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        pu = np.array(engine.Bus.PuVoltage()).view(complex)
        by_node = dict(zip(engine.Bus.Nodes(), pu, strict=True))
        highest.append(np.abs(pu[:3] - by_node.get(4, 0)).max())
    return max(highest)


def test_the_probability_is_that_of_every_set_of_adopters_in_opendss(street, engine):
    options = {"conditions": AS_IT_IS, "criteria": dsstools.Criteria(thermal=False), "replay": 2}
    result = dsstools.adoption(street, kw=12, levels=[0, 1 / 3, 0.5, 1], samples=1600, **options)
    assert result.replay.confirmed.all() and set(result.replay.violated) == {False, True}
    for level, row in result.table.iterrows():
        sets = combinations(HOMES, row.customers)
        truth = {frozenset(each): highest_pu(engine, each, 12) for each in sets}
        exact = np.mean([pu > 1.05 for pu in truth.values()])
        assert row.probability_low <= exact <= row.probability_high
        assert row.probability_high - row.probability_low < 0.05
        for sample in range(20):
            adopters = frozenset(name[5:] for name in result.adopters(level, sample))
            found = result.samples.loc[level, sample]
            assert found.vmax_pu == pytest.approx(truth[adopters], abs=1e-6)
            assert found.violated == (truth[adopters] > 1.05)
    assert 0.1 < result.table.probability[1 / 3] < result.table.probability[0.5] < 1


def test_volt_var_reads_a_split_phase_service_on_its_own_base(street, engine):
    options = {"kw": {"b": 30}, "levels": [1], "conditions": AS_IT_IS, "replay": 1}
    result = dsstools.adoption(street, volt_var=True, **options)
    control = """
        New XYCurve.b npts=4 xarray=[0.92 0.98 1.02 1.08] yarray=[0.44 0 0 -0.44]
        New InvControl.b mode=voltvar vvc_curve1=b RefReactivePower=VARMAX monBus=[h2.1.2]
        ~ monBusesVbase=[240.18] VarChangeTolerance=1e-7 VoltageChangeTolerance=1e-7
        Set maxcontroliter=200"""
    truth = highest_pu(engine, "b", 30, control)
    assert truth < highest_pu(engine, "b", 30) - 0.003
    assert result.table.vmax_pu_p50[1] == pytest.approx(truth, abs=1e-5)
    assert result.replay.confirmed.all()


def test_full_adoption_through_a_day_agrees_with_violations():
    day = "BatchEdit Load..* daily=default"
    feeder, hours = dsstools.load("ieee13", commands=day), dsstools.Conditions(hours="all")
    options = {"kw": 400, "add": "load", "customers": "load.671,load.611", "levels": [1]}
    result = dsstools.adoption(feeder, conditions=hours, replay=1, **options)
    proposed = dsstools.Conditions(
        hours="all",
        p={"671.1.2": -400 / 3, "671.2.3": -400 / 3, "671.3.1": -400 / 3, "611.3": -400},
    )
    found = dsstools.violations(feeder, conditions=proposed, base=hours)
    new = found.table.reset_index().query("new")
    assert {*zip(new.limit, new.element, strict=True)} == {
        *zip(result.elements.limit, result.elements.element, strict=True)
    }
    assert result.table.vmin_pu_p50[1] == pytest.approx(found.by_condition.vmin_pu.min(), abs=1e-6)
    assert result.replay.confirmed.all()


def test_with_no_conditions_light_load_is_studied_and_peak_load_alone_is_named(street):
    options = {"kw": 3, "levels": [1], "replay": 0}
    usual = dsstools.adoption(street, **options)
    peak = dsstools.adoption(street, conditions=AS_IT_IS, **options)
    assert "30 % and 100 % of the load" in usual.studied
    assert usual.table.vmax_pu_p50[1] > peak.table.vmax_pu_p50[1] + 0.005
    assert "no-light-load" in [text.code for text in peak.warnings]


def test_a_sample_must_hold_in_every_topology(street):
    def study(*states):
        conditions = dsstools.Conditions(switches={"line.main": list(states)})
        options = {"kw": 12, "levels": [0.5], "samples": 12, "replay": len(states) - 1}
        return dsstools.adoption(street, conditions=conditions, **options)

    both, closed = study("open", "closed"), study("closed")
    assert both.samples.violated.equals(closed.samples.violated) and both.replay.confirmed.all()
    assert set(both.samples.query("element.str.startswith('shop')").condition) == {1}


def test_a_power_flow_with_no_solution_is_a_violation(street):
    result = dsstools.adoption(street, kw={"c": 500}, add="load", levels=[1], conditions=AS_IT_IS)
    assert result.table.loc[1, ["probability", "limit"]].tolist() == [1, "no solution"]
    assert "100 at 100 %" in {text.code: text for text in result.warnings}["samples-unsolved"]


def test_the_command_saves_what_python_gives_and_is_drawn(cli, tmp_path):
    options = "--kw", 200, "--levels", "0.1,0.6", "--samples", 5, "--replay", 0
    run = cli("adoption", "ieee13", *options, "--out", tmp_path / "out")
    assert run.status == 0 and max(map(len, run.out.splitlines()[:-1])) <= 100
    result = dsstools.adoption(
        dsstools.load("ieee13"), kw=200, levels=[0.1, 0.6], samples=5, replay=0
    )
    saved = dsstools.read(tmp_path / "out")
    for name in ("table", "samples", "elements", "ranks"):
        pd.testing.assert_frame_equal(getattr(saved, name), getattr(result, name))
    drawn = cli("plot", "adoption", tmp_path / "out", "--out", tmp_path / "levels.svg")
    assert "adoption of new generation" in drawn.out


def test_a_saved_result_opens_whole():
    result = dsstools.read(Path(__file__).parents[2] / "saved/v3/adoption")
    assert result.table.customers.tolist() == [2, 9]
    assert len(result.adopters(0.6, 4)) == 9 and "confirms 1 of 1" in result.terms


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"levels": [10, 50]}, "0.1 for 10 %"),
        ({"kw": -5}, "add chooses"),
        ({"kw": {"z": 5}}, "no energised load"),
        ({"kw": {"a": 5}, "customers": "load.a"}, "leave out customers"),
        ({"samples": 0}, "from 1 up"),
        ({"samples": 10**12}, "fewer samples"),
    ],
)
def test_bad_options_are_refused_by_name(street, options, words):
    with pytest.raises(dsstools.InputError, match=words):
        dsstools.adoption(street, conditions=AS_IT_IS, **options)
