from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsstools
from tests.circuits import feeder_of, line_with


@pytest.fixture(scope="module")
def feeder():
    return dsstools.load("ieee13-b")


@pytest.fixture(scope="module")
def whole(feeder):
    return dsstools.sensitivities(feeder)


@pytest.mark.parametrize(
    ("selection", "nodes"),
    [
        ("675.2,671.1", ["675.2", "671.1"]),
        (["RG60.1", " 611 "], ["rg60.1", "611.3"]),
        ([652], ["652.1"]),
        ("684,684.1", ["684.1", "684.3"]),
        ("64?.2", ["645.2", "646.2"]),
        ("source*", ["sourcebus.1", "sourcebus.2", "sourcebus.3"]),
        ("Load.646", ["646.3", "646.2"]),
        ("ders", ["632.1", "680.1", "680.2", "680.3"]),
    ],
)
def test_a_selection_names_nodes(feeder, selection, nodes):
    matrix = dsstools.sensitivities(feeder, inject=selection, observe=selection).dvm_dp
    same = list if isinstance(selection, list) or "," in selection else sorted
    assert same(matrix.columns) == same(matrix.index) == same(nodes)


def test_loads_are_the_nodes_that_have_one(feeder):
    columns = dsstools.sensitivities(feeder, inject="loads").dvm_dp.columns
    assert {"671.2", "634.1", "611.3"} < set(columns)
    assert not {"680.1", "692.2"} & set(columns)


@given(st.data())
def test_any_part_equals_that_part_of_the_whole(feeder, whole, data):
    some = st.lists(st.sampled_from(list(whole.dvm_dp.index)), min_size=1, unique=True)
    rows, columns = data.draw(some), data.draw(some)
    part = dsstools.sensitivities(feeder, observe=rows, inject=columns)
    for name, matrix in part.items():
        expected = whole[name].loc[rows, matrix.columns]
        scale = whole[name].abs().max().max()
        pd.testing.assert_frame_equal(matrix, expected, rtol=0, atol=1e-8 * scale)


def test_each_quantity_takes_what_a_name_means_for_it(feeder):
    options = {"of": "vm,vll,im,loss", "wrt": "pbus,ppair,pset,vsource"}
    result = dsstools.sensitivities(feeder, observe="684,line.684611", inject="646", **options)
    assert list(result.dvll_dpbus.index) == ["684.3.1"]
    assert {"line.671684.2.1", "line.684611.2.1"} < set(result.dim_dpbus.index)
    assert list(result.dloss_dppair.columns) == ["646.2.3"]
    assert list(result.dvm_dpset.columns) == ["load.646"]
    assert result.dloss_dvsource.shape == (1, 1)


def test_any_two_nodes_of_a_bus_are_a_pair(feeder):
    matrix = dsstools.sensitivities(feeder, wrt="ppair", inject="671.1.2,671.2.1").dvm_dppair
    np.testing.assert_allclose(matrix["671.1.2"], matrix["671.2.1"], atol=1e-15)


@pytest.mark.parametrize(
    ("taps", "labels"),
    [
        (None, ["reg1", "reg2", "reg3"]),
        ("Transformer.XFM1,regulators", ["xfm1", "reg1", "reg2", "reg3"]),
        ("sub:1,sub:2", ["sub:1", "sub"]),
        ("*", ["sub", "reg1", "reg2", "reg3", "xfm1"]),
        ([], []),
    ],
)
def test_taps_are_named_by_transformer(feeder, taps, labels):
    columns = dsstools.sensitivities(feeder, taps=taps).dvm_dtap.columns
    assert sorted(columns) == sorted(labels)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"inject": "671.4"}, r"'671\.4'\. Did you mean .*671\.1"),
        ({"observe": "nope,nada"}, r"(?s)'nope'.*'nada'"),
        ({"observe": "zz*"}, "unknown node"),
        ({"inject": []}, "empty"),
        ({"inject": [671.1]}, "as text"),
        ({"taps": "rg1"}, "Did you mean reg1"),
        ({"taps": "reg1", "wrt": "p"}, "not among the inputs"),
        ({"of": "volts"}, "no output 'volts'"),
        ({"of": "vuf", "observe": "611"}, "none of what was asked"),
        ({"units": "kw"}, "pu or si"),
        ({"controls": "off"}, "hold or active or frozen"),
    ],
)
def test_a_bad_choice_is_named(feeder, options, words):
    with pytest.raises(dsstools.InputError, match=words):
        dsstools.sensitivities(feeder, **options)


def test_a_dead_node_is_listed_and_cannot_be_chosen():
    feeder = feeder_of(line_with(end="Open Line.b 1\nSolve"))
    result = dsstools.sensitivities(feeder)
    assert "end.1" not in result.dvm_dp.index
    assert not result.nodes.energised["end.1"]
    with pytest.raises(dsstools.InputError, match="de-energised"):
        dsstools.sensitivities(feeder, inject="end")


def test_the_same_names_follow_a_node_that_becomes_a_neutral(feeder):
    voltage = feeder.point.voltage.copy()
    voltage[feeder.network.nodes.place["675.2"]] *= 0.1
    sunk = replace(feeder, point=replace(feeder.point, voltage=voltage))
    for each, count in (feeder, 3), (sunk, 2), (feeder, 3):
        result = dsstools.sensitivities(each, of="vln", wrt="p", observe="675", inject="grounded")
        assert len(result.dvln_dp) == result.dvln_dp.columns.str.startswith("675").sum() == count
        assert result.dvln_dp.index.name == "node"
        result.dvln_dp.index.name = "renamed"
