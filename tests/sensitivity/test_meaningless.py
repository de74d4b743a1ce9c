"""Injections to ground that have no way back are marked, warned of, and ranked nowhere."""

from pathlib import Path

import pytest

import dsstools
from dsstools.report.ranking import most_sensitive
from tests.circuits import feeder_of, line_with

CASES = Path(__file__).parents[1] / "cases" / "devices"
WEAK = """
Edit Vsource.source isc3=3000 isc1=5
BatchEdit Line..* c1=0 c0=0 r1=0.3 x1=0.6 r0=0.7 x0=1.8
Edit Load.mid bus1=mid.1.2 kV=12.47
New Transformer.t buses=[end low] conns=[{} wye] kVs=[12.47 0.48] kVAs=[500 500] xhl=5
New Line.lv bus1=low bus2=home r1=0.01 x1=0.01 r0=0.02 x0=0.02 c1=0 c0=0
"""
EARTHING = "New Transformer.e buses=[mid idle] conns=[wye delta] kVs=[12.47 0.48] kVAs=[500 500]"


@pytest.mark.parametrize(
    ("body", "buses"),
    [
        ("", []),
        (WEAK.format("delta"), ["grid", "mid", "end"]),
        (WEAK.format("wye"), ["grid", "mid", "end", "low", "home"]),
        (WEAK.format("delta") + EARTHING, []),
    ],
    ids=["solid", "delta-wye", "wye-wye", "earthing transformer"],
)
def test_what_is_behind_a_source_with_no_zero_sequence_path_is_marked(body, buses):
    nodes = feeder_of(line_with(body)).nodes
    assert list(nodes.bus[nodes.weakly_grounded].unique()) == buses


@pytest.mark.parametrize(
    ("name", "mark", "node"),
    [
        ("ieee123", "floating", "610.1"),
        (CASES / "four-wire.dss", "neutral", "house.4"),
        (CASES / "wye-load-on-delta.dss", "weakly_grounded", "hall.1"),
    ],
)
def test_such_columns_are_warned_of_and_easily_left_out(name, mark, node):
    feeder = dsstools.load(name)
    marked = feeder.nodes.index[feeder.nodes[mark]]
    every, sound = (dsstools.sensitivities(feeder, wrt="p", inject=x) for x in (None, "grounded"))
    assert node in marked
    assert list(sound.dvm_dp.columns) == list(every.dvm_dp.columns.drop(marked))
    assert "meaningless-columns" in {text.code for text in every.warnings}
    assert "meaningless-columns" not in {text.code for text in sound.warnings}
    assert every.summary()["largest"].to_dict() == pytest.approx(
        sound.summary()["largest"].to_dict()
    )


def test_no_ranking_has_them():
    feeder = dsstools.load("ieee13", commands="Edit Vsource.source isc3=3000 isc1=5")
    assert feeder.nodes.weakly_grounded["sourcebus.1"]
    ranked = [label for each in most_sensitive(feeder, 50) for label in each.table.index]
    assert len(ranked) == 38
    assert not any(label.startswith("sourcebus") for label in ranked)
