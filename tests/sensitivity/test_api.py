import gc
import json
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest

import dsstools
from dsstools import io
from dsstools.sensitivity.inputs import INPUTS
from dsstools.sensitivity.outputs import OUTPUTS
from tests.circuits import assert_exact, feeder_of, line_with

SIX = ["dvm_dp", "dvm_dq", "dvm_dtap", "dva_dp", "dva_dq", "dva_dtap"]

FOUR_WIRE = """
    New Transformer.t buses=[end lv.1.2.3.4] conns=[delta wye] kVs=[12.47 0.48] kVAs=[300 300]
    New Reactor.earth phases=1 bus1=lv.4 r=2 x=0
    New Line.lv phases=4 bus1=lv.1.2.3.4 bus2=house.1.2.3.4 r1=0.02 r0=0.04 x1=0.01 x0=0.03
    New Reactor.rod phases=1 bus1=house.4 r=25 x=0
    New Load.a phases=1 bus1=house.1.4 kV=0.277 kW=30 vminpu=0.8
    New Load.b phases=1 bus1=house.2.4 kV=0.277 kW=10 vmaxpu=1.2"""


@pytest.fixture(scope="module")
def ieee13():
    return dsstools.load("ieee13")


def test_the_default_is_six_labelled_matrices(ieee13):
    result = dsstools.sensitivities(ieee13)
    assert list(result) == SIX
    assert result.dvm_dp.shape == (41, 41)
    assert list(result.dva_dtap.columns) == ["reg1", "reg2", "reg3"]
    assert result.dvm_dp.at["675.1", "675.1"] > 0
    assert result.units["dva_dq"] == "deg/kvar"
    assert "dvm_dp" in repr(result)
    assert pickle.loads(pickle.dumps(result)).dvm_dp.equals(result.dvm_dp)
    with pytest.raises(AttributeError, match="it has dvm_dp"):
        _ = result.dim_dp


def test_si_units_are_volts_and_radians_per_watt(ieee13):
    usual, si = (dsstools.sensitivities(ieee13, units=units) for units in ("pu", "si"))
    base_kv = usual.nodes.base_kv
    np.testing.assert_allclose(si.dvm_dp, usual.dvm_dp.mul(base_kv, axis=0), rtol=1e-9)
    np.testing.assert_allclose(si.dvm_dtap, usual.dvm_dtap.mul(1000 * base_kv, axis=0), atol=1e-9)
    np.testing.assert_allclose(si.dva_dq, np.radians(usual.dva_dq) / 1000, rtol=1e-9)


def test_no_regulator_gives_no_tap_columns_and_a_note():
    with pytest.warns(dsstools.FeederWarning, match="no regulator"):
        result = dsstools.sensitivities(feeder_of(line_with()))
    assert result.dvm_dtap.shape == (9, 0)
    assert any("no regulator" in line for line in result.warnings)


@pytest.mark.parametrize("name", ["ieee13-c", "four-wire"])
def test_every_output_against_every_input_is_exact(name):
    feeder = feeder_of(line_with(FOUR_WIRE)) if name == "four-wire" else dsstools.load(name)
    taps = "t" if name == "four-wire" else None
    validation = dsstools.validate(feeder, of="all", wrt="all", taps=taps, sample=3)
    assert len(validation.table) == len(OUTPUTS) * len(INPUTS)
    assert validation.passed, validation
    assert (validation.table["columns"] > 0).mean() > 0.95


def test_a_balanced_injection_on_four_wires_returns_by_the_neutral():
    feeder = feeder_of(line_with(FOUR_WIRE))
    result = dsstools.sensitivities(feeder, of="vln", wrt="pbus,ppair", inject="house")
    to_neutral = result.dvln_dppair[["house.1.4", "house.2.4", "house.3.4"]].mean(axis=1)
    np.testing.assert_allclose(result.dvln_dpbus["house"], to_neutral, atol=1e-14)
    assert_exact(feeder, of="vln", wrt="pbus", inject="house")


def test_losses_and_source_power_account_for_an_injection():
    result = dsstools.sensitivities(feeder_of(line_with()), of="loss,psource", wrt="p")
    balance = result.dpsource_dp.iloc[0] + 1 - result.dloss_dp.loc["total"]
    assert balance.abs().max() < 1e-9  # The loads are of constant power.


def test_a_current_of_zero_has_no_derivative(ieee13):
    with pytest.warns(dsstools.FeederWarning, match="im is NaN at line.671680"):
        matrix = dsstools.sensitivities(ieee13, of="im", wrt="p").dim_dp
    assert matrix.loc["line.671680.2.1"].isna().all()
    assert matrix.loc["line.650632.1.1"].notna().all()


def test_a_neutral_at_zero_volts_has_no_derivative():
    body = "Disable Load.*\nNew Capacitor.c bus1=end bus2=end.4.4.4 kV=12.47 kvar=300"
    result = dsstools.sensitivities(feeder_of(line_with(body)), of="vm,va,vuf")
    assert result.dva_dp.loc["end.4"].isna().all()
    assert result.dvm_dp["end.4"].isna().all()
    assert result.dvuf_dq.isna().all().all()
    assert result.dvm_dp.drop(index="end.4", columns="end.4").notna().all().all()


@pytest.mark.parametrize(("of", "wrt"), [("vm", "p"), ("im", "tap"), ("psource", "vphase")])
def test_an_operator_and_its_adjoint_are_the_matrix(ieee13, of, wrt):
    operator = dsstools.linear_operator(ieee13, of=of, wrt=wrt)
    matrix = dsstools.sensitivities(ieee13, of=of, wrt=wrt)[f"d{of}_d{wrt}"].dropna()
    assert operator.rows.equals(matrix.index)
    assert operator.columns.equals(matrix.columns)
    close = {"rtol": 0, "atol": 1e-6 * matrix.abs().max().max()}
    rows, columns = (np.eye(size) for size in matrix.shape)
    np.testing.assert_allclose(operator @ columns, matrix, **close)
    np.testing.assert_allclose(operator.T @ rows, matrix.T, **close)
    np.testing.assert_allclose(operator.matvec(columns[0]), matrix.iloc[:, 0], **close)
    np.testing.assert_allclose(operator.rmatvec(rows[0]), matrix.iloc[0], **close)


@pytest.mark.parametrize("format", ["csv", "parquet", "npz", "mat"])
def test_a_saved_result_comes_back_whole(ieee13, tmp_path, format):
    result = dsstools.sensitivities(ieee13, of="vm,im,loss")
    result.save(tmp_path, format=format)
    back = dsstools.read(tmp_path)
    assert list(back) == list(result)
    for name in result:
        pd.testing.assert_frame_equal(back[name], result[name], check_exact=True)
    pd.testing.assert_frame_equal(back.nodes, result.nodes)
    pd.testing.assert_frame_equal(back.predict(p={"671.1": 5}), result.predict(p={"671.1": 5}))
    assert back.warnings == result.warnings


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_an_export_in_blocks_equals_the_whole(ieee13, tmp_path, monkeypatch, format):
    monkeypatch.setattr(io, "rows_per_block", lambda *_: 9)
    seen = []
    options = {"of": "vm,im,loss"}
    dsstools.export(ieee13, tmp_path, format=format, progress=lambda *a: seen.append(a), **options)
    back = dsstools.read(tmp_path)
    for name, matrix in dsstools.sensitivities(ieee13, **options).items():
        scale = matrix.abs().max().max()
        pd.testing.assert_frame_equal(back[name], matrix, rtol=0, atol=1e-6 * scale)
    assert len(seen) > 10
    assert seen[-1][0] == seen[-1][1]


def test_the_manifest_describes_the_operating_point(ieee13, tmp_path):
    dsstools.export(ieee13, tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text(encoding="utf-8"))
    assert manifest["format_version"] == 1
    assert manifest["tap_positions"] == ieee13.taps.position.to_dict()
    assert manifest["operating_point"]["frequency_hz"] == 60
    assert "0.14.5" in manifest["versions"]["opendss"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"p": {"nope": 1}}, "no column nope"),
        ({"pbus": {}}, "no input"),
        ({"q": {"671.1": "x"}}, "finite"),
    ],
)
def test_a_bad_change_is_named(ieee13, changes, words):
    with pytest.raises(dsstools.InputError, match=words):
        dsstools.sensitivities(ieee13).predict(**changes)


def test_a_result_keeps_no_network_and_gives_its_tables_after_pickling():
    feeder = dsstools.update(dsstools.load("ieee13"), load_scale=0.5, taps={"reg1": 2})
    nodes, network = feeder.nodes, weakref.ref(feeder.network)
    result = dsstools.sensitivities(feeder, of="vm,loss")
    del feeder
    gc.collect()
    assert network() is None
    for each in pickle.loads(pickle.dumps(result)), result:
        assert each.nodes.equals(nodes) and each.nodes is each.nodes
        np.testing.assert_allclose(each.operating_point.value["vm"], nodes.vm_pu)
