"""Lines, transformers, taps and sources, against OpenDSS's own differences."""

import numpy as np
import pytest

import dsstools
from tests.circuits import assert_exact, feeder_of, line_with

LOW_LOAD = "New Load.low bus1=low kV=4.16 kW=500 kvar=200 conn=delta vminpu=0.7 vmaxpu=1.3"
RATINGS = "kVs=[12.47 4.16] kVAs=[2000 2000] xhl=5 %imag=1 %noloadloss=0.3"

TRANSFORMERS = {
    "wye-wye": f"New Transformer.t buses=[end low] {RATINGS} taps=[1.02 0.97]\n{LOW_LOAD}",
    "delta-wye": f"New Transformer.t buses=[end low] conns=[delta wye] {RATINGS}\n{LOW_LOAD}",
    "wye-delta": f"New Transformer.t buses=[end low] conns=[wye delta] {RATINGS}\n{LOW_LOAD}",
    "resistance grounded": f"""
        New Transformer.t buses=[end low.1.2.3.4] conns=[delta wye] {RATINGS} wdg=2 Rneut=5
        New Load.low bus1=low.1 phases=1 kV=2.4 kW=50 vminpu=0.7""",
    "three windings": f"""
        New Transformer.t windings=3 buses=[end low third] conns=[wye wye delta]
        ~ kVs=[12.47 4.16 0.48] kVAs=[2000 2000 500] xhl=5 xht=8 xlt=6
        {LOW_LOAD}""",
    "centre tap": """
        New Transformer.t phases=1 windings=3 buses=[end.1 low.1.0 low.0.2] kVs=[7.2 0.12 0.12]
        ~ kVAs=[50 50 50] xhl=2 xht=2 xlt=1.4 %imag=0.5
        New Load.one bus1=low.1 phases=1 kV=0.12 kW=8 vmaxpu=1.2
        New Load.both bus1=low.1.2 phases=1 kV=0.24 kW=15 vmaxpu=1.2""",
    "autotransformer": f"""
        New AutoTrans.t buses=[end low] kVs=[12.47 4.16] kVAs=[2e3 2e3]
        {LOW_LOAD}""",
    "uneven range": f"""
        New Transformer.t buses=[end low] {RATINGS} wdg=2 mintap=0.95 maxtap=1.1 numtaps=6
        {LOW_LOAD}""",
    "an open conductor": f"New Transformer.t buses=[end low] {RATINGS}\n{LOW_LOAD} model=2",
}

OPEN_DELTA = """
    New Transformer.ab phases=1 buses=[end.1.2 out.1.2] kVs=[12.47 12.47] kVAs=[2e3 2e3] xhl=1
    New Transformer.cb like=ab buses=[end.3.2 out.3.2]
    New Line.jumper phases=1 bus1=end.2 bus2=out.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0
    New RegControl.ab transformer=ab winding=2 vreg=125 band=2 ptratio=103.9
    New RegControl.cb like=ab transformer=cb
    New Load.out bus1=out conn=delta kV=12.47 kW=600 vmaxpu=1.2"""


@pytest.mark.parametrize("case", TRANSFORMERS)
def test_every_winding_has_an_exact_tap(case):
    end = "Open Transformer.t 2 1\nSolve" if case == "an open conductor" else "Solve"
    feeder = feeder_of(line_with(TRANSFORMERS[case], end=end))
    table = assert_exact(feeder, of="vm,va,im,loss", taps="t:1,t:2", inject="end.1,low.1").table
    assert table["columns"]["test", "dvm_dtap"] == 2


def test_open_delta_regulators_are_exact():
    feeder = feeder_of(line_with(OPEN_DELTA))
    assert list(feeder.taps.index) == ["ab", "cb"]
    assert (feeder.taps.position != 0).all()
    assert_exact(feeder)


@pytest.mark.parametrize("kind", ["Transformer", "AutoTrans"])
def test_a_regulator_may_move_another_winding_than_it_senses(kind):
    body = f"""
        New {kind}.t buses=[end low] kVs=[12.47 4.16] kVAs=[2e3 2e3]
        New RegControl.c transformer=t winding=2 tapwinding=1 vreg=124 band=2 ptratio=20
        {LOW_LOAD}"""
    feeder = feeder_of(line_with(body))
    assert feeder.taps.winding["t"] == 1
    assert dsstools.sensitivities(feeder).dvm_dtap.at["low.1", "t"] < 0
    assert_exact(feeder)


def test_moving_a_tap_gives_the_engines_admittance():
    body = TRANSFORMERS["resistance grounded"]
    network = feeder_of(line_with(body)).network
    moved = network.with_taps(np.array([1.05, 0.925])).elements.admittance.toarray()
    edited = feeder_of(line_with(f"{body}\nEdit Transformer.t taps=[1.05 0.925]"))
    np.testing.assert_allclose(moved, edited.admittance().matrix.toarray(), rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    "body",
    [
        "New Line.loop bus1=grid bus2=end linecode=oh length=8 units=km",
        "New Vsource.two bus1=end basekV=12.47 pu=1 angle=-1 mvasc3=30 mvasc1=25",
        "New Vsource.two bus1=end.1 phases=1 basekV=7.2 r1=5 x1=20 r0=5 x0=20",
        "Edit Vsource.source Z1=[0.2 0.8] Z2=[0.3 0.5] Z0=[0.4 1.5]",
        "New Reactor.r bus1=end kV=12.47 kvar=200\nNew Capacitor.c bus1=mid kV=12.47 conn=delta",
        "New Capacitor.c bus1=end bus2=end.4.4.4 kV=12.47 kvar=300",
        "New Capacitor.c bus1=end bus2=out kV=12.47 kvar=9e4\nNew Load.out bus1=out kW=300",
    ],
)
def test_loops_sources_and_shunts_are_exact(body):
    assert_exact(feeder_of(line_with(body)), of="vm,va,psource,loss", wrt="p,q,vsource,vphase")


@pytest.mark.parametrize(
    ("case", "floating"),
    [
        ("wye-delta", {"low"}),
        ("three windings", {"third"}),
        ("delta-wye", set()),
        ("resistance grounded", set()),
        ("centre tap", set()),
        ("autotransformer", set()),
    ],
)
def test_only_ungrounded_sections_float(case, floating):
    nodes = feeder_of(line_with(TRANSFORMERS[case])).nodes
    assert set(nodes.bus[nodes.floating]) == floating
