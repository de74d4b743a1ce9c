"""Ideal regulators, against differences of the load flow with taps found by the secant method."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import root

import dsstools
from dsstools import FeederWarning, InputError
from dsstools.model.ideal import ideal_regulators
from dsstools.model.newton import solve
from dsstools.report.curve import tangents, trace
from dsstools.sensitivity.request import linearise
from tests.circuits import feeder_of, line_with
from tests.powerflow.test_regulation import AUTO, CASES, EXPORT, SECOND, UNIT, regulated

PARALLEL = """
New Transformer.s buses=[end reg] kVs=[12.47 12.47] kVAs=[3e3 3e3] xhl=0.7
New RegControl.s transformer=s winding=2 vreg=122 band=1.5 ptratio=60"""
BACKFED = """reversible=yes revvreg=123 revband=2 revr=1 revx=1 r=1 ptphase=2
New Vsource.back bus1=far basekv=12.47 pu=1.06 angle=4 mvasc3=300 mvasc1=280"""
RESPONDING = {
    **{k: v for k, v in CASES.items() if not k.startswith(("reversed", "at the last"))},
    "autotransformer": (AUTO, "ptratio=55 r=0.5 x=0.5 band=30"),
    "parallel": (UNIT, PARALLEL),
    "fed from behind": (UNIT, BACKFED),
    "with a PV bus": (
        UNIT,
        "r=1 x=2\nNew Generator.g bus1=mid kV=12.47 kW=90 model=3 vpu=1.04 "
        "maxkvar=5000 minkvar=-5000",
    ),
}
HELD = {
    "regulator-at-limit": "vreg=140",
    "regulator-locked": "maxtapchange=0",
    "regulator-parked": f"reversible=yes revneutral=yes {EXPORT}",
    "regulator-ineffective": "bus=grid band=20\nEdit Vsource.source mvasc3=1e6 mvasc1=1e6",
}
OF = ("vm", "im", "pflow", "loss")


def at_rest(feeder, ideal, device, watts):
    """The outputs and the responding taps, once the regulators have answered a change."""
    power = feeder.point.power.copy()
    power[device] += watts

    def state(steps):
        ratio = feeder.network.taps.ratio.copy()
        ratio[ideal.tap] += steps * ideal.step
        start = replace(feeder.point, power=power)
        return solve(feeder.network.with_taps(ratio), start, 1e-12, 100).equations

    def error(steps):
        now = state(steps)
        return ideal.error(now.point.voltage, now.conductor_currents, now.network.taps.ratio)

    steps = root(error, np.zeros(len(ideal)), options={"eps": 1e-4, "xtol": 1e-9}).x
    now = state(steps)
    moved = replace(feeder, network=now.network, point=now.point)
    return {of: each.value for of, each in linearise(moved, of=OF).outputs.items()} | {"tap": steps}


@pytest.mark.parametrize("case", RESPONDING)
def test_matrices_match_differences(case):
    feeder = regulated(*RESPONDING[case], pu=1.09)
    linear = linearise(feeder, of=[*OF, "tap"], wrt="pset", inject="load.one", regulators="ideal")
    assert len(linear.ideal) == len(feeder.taps)
    (device,) = linear.inputs["pset"].sites.index
    up, down = (at_rest(feeder, linear.ideal, device, watts) for watts in (200, -200))
    up["tap"], down["tap"] = (x["tap"][np.argsort(linear.ideal.tap)] for x in (up, down))
    for of, ours in zip(linear.outputs, linear.matrices().values(), strict=True):
        theirs, known = (up[of] - down[of]) / 0.4, ~np.isnan(ours[:, 0])
        assert ours[known, 0] == pytest.approx(theirs[known], abs=1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("code", HELD)
def test_a_regulator_that_cannot_respond_is_held_with_a_warning(code):
    feeder = regulated(UNIT, HELD[code])
    with pytest.warns(FeederWarning) as caught:
        ideal = dsstools.sensitivities(feeder, of=["vm", "tap"], regulators="ideal")
    assert [each.message.code for each in caught] == [code]
    held = dsstools.sensitivities(feeder)
    assert np.allclose(ideal.dvm_dp, held.dvm_dp, rtol=1e-9, atol=0)
    assert np.allclose(ideal.dvm_dtap, held.dvm_dtap)
    assert not ideal.dtap_dp.to_numpy().any()
    assert ideal.dtap_dtap.loc["r", "r"] == 1


def test_regulators_in_parallel_move_together():
    with pytest.warns(FeederWarning, match="s: moved in step"):
        result = dsstools.sensitivities(regulated(UNIT, PARALLEL), of="tap", regulators="ideal")
    assert np.allclose(result.dtap_dp.loc["r"], result.dtap_dp.loc["s"], rtol=1e-6)


def test_the_first_of_two_controls_on_a_tap_holds_its_voltage():
    feeder = regulated(UNIT, "\nNew RegControl.two like=r ptphase=2 band=20")
    with pytest.warns(FeederWarning, match="two: ignored"):
        result = dsstools.sensitivities(feeder, regulators="ideal")
    assert (
        np.abs(result.dvm_dp.loc["reg.1"]).max() < 1e-14 < np.abs(result.dvm_dp.loc["reg.2"]).max()
    )


def test_a_regulator_over_its_limit_holds_its_own_terminal():
    feeder = regulated(UNIT, "bus=far vreg=118 band=20")
    controls = replace(feeder.network.regulators, limit=np.array([100.0]))
    capped = replace(feeder, network=replace(feeder.network, regulators=controls))
    for each, node in ((feeder, "far.1"), (capped, "reg.1")):
        result = dsstools.sensitivities(each, regulators="ideal")
        assert np.abs(result.dvm_dp.loc[node]).max() < 1e-14


def test_a_named_tap_is_the_users_and_the_next_regulator_undoes_it():
    feeder = regulated(UNIT, SECOND)
    assert dsstools.sensitivities(feeder, regulators="ideal").dvm_dtap.empty
    result = dsstools.sensitivities(feeder, of=["vm", "tap"], taps="r", regulators="ideal")
    assert result.dtap_dtap["r"].tolist() == pytest.approx([1, -1], abs=0.2)
    assert abs(result.dvm_dtap.loc["last.1", "r"]) < 1e-12


def test_the_error_takes_scenarios_as_a_first_axis():
    feeder = regulated(*CASES["highest phase"])
    ideal, elements = ideal_regulators(feeder.equations), feeder.network.elements
    voltage = feeder.point.voltage * np.random.default_rng(0).uniform(
        0.9, 1.1, (6, feeder.network.size)
    )
    currents, ratio = np.array([elements.currents(v) for v in voltage]), feeder.network.taps.ratio
    each = [ideal.error(v, i, ratio) for v, i in zip(voltage, currents, strict=True)]
    assert np.allclose(ideal.error(voltage, currents, np.tile(ratio, (6, 1))), each)


def test_the_operator_and_a_saved_result_agree(tmp_path):
    feeder, options = dsstools.load("ieee13"), {"of": "tap", "wrt": "q", "regulators": "ideal"}
    dsstools.export(feeder, tmp_path / "out", **options)
    saved, operator = dsstools.read(tmp_path / "out"), dsstools.linear_operator(feeder, **options)
    assert saved.manifest["regulators"] == "ideal"
    assert np.allclose(operator @ np.eye(operator.shape[1]), saved.dtap_dq)


def test_a_feeder_with_no_regulator_is_as_if_held():
    feeder = feeder_of(line_with())
    with warnings.catch_warnings(action="ignore"):
        held, ideal = (
            dsstools.sensitivities(feeder, wrt="p", regulators=x) for x in ("hold", "ideal")
        )
    assert not len(feeder.taps)
    assert np.allclose(held.dvm_dp, ideal.dvm_dp)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"of": "tap"}, "only where regulators respond"),
        ({"regulators": "control"}, "hold or ideal"),
        ({"regulators": "ideal", "method": "maharjan"}, "only the default method"),
    ],
)
def test_what_cannot_be_done_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        dsstools.sensitivities(regulated(), **options)


@pytest.mark.parametrize("of", ["vm", "tap"])
def test_tangents_lie_along_the_curve_with_regulators_acting(of):
    linear = linearise(
        regulated(UNIT, "r=1 x=2"), of=of, wrt="p", inject="far.1", regulators="ideal"
    )
    curve, (_, slopes) = trace(linear, np.array([49, 51])), tangents(linear, np.array([50]))
    chord = (curve.values[1] - curve.values[0]) / 2
    assert slopes[0] == pytest.approx(chord, abs=1e-4 * np.abs(chord).max())


def test_a_tie_between_phases_is_named():
    feeder = regulated(UNIT, "ptphase=max\nDisable Load.one\nDisable Load.mid\nDisable Load.end")
    with pytest.warns(FeederWarning, match="two phases tie"):
        dsstools.sensitivities(feeder, regulators="ideal")


def test_the_tap_as_the_only_input_says_why_it_is_empty():
    with pytest.warns(FeederWarning, match="regulators move their own taps"):
        dsstools.sensitivities(regulated(), wrt="tap", regulators="ideal")
