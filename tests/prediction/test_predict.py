import json

import numpy as np
import pytest

import dsstools


@pytest.fixture(scope="module")
def ieee13():
    return dsstools.load("ieee13")


def test_the_check_is_the_circuit_with_the_changes_made(ieee13):
    table = dsstools.predict(ieee13, p={"675.1": 100}, tap={"REG1": -2}, check=True).table
    ratio = ieee13.taps.ratio["reg1"] - 2 * 0.00625
    changes = [
        "Set ControlMode=Off",
        "New Generator.g bus1=675.1 phases=1 kV=2.4 kW=100 kvar=0",
        f"Edit Transformer.reg1 wdg=2 tap={ratio}",
    ]
    truth = dsstools.load("ieee13", commands=changes).nodes
    np.testing.assert_allclose(table.opendss["vm"], truth.vm_pu, atol=1e-8)
    np.testing.assert_allclose(table.after["vm"], truth.vm_pu, atol=3e-4)


@pytest.mark.parametrize("place", ["675.1", "675", "675.1.2", "load.671"])
def test_the_error_falls_with_the_square_of_the_change(ieee13, place):
    def error(kw):
        table = dsstools.predict(ieee13, p={place: kw}, q={place: kw / 2}, check=True).table
        return table.error["vm"].abs().max()

    assert error(40) / error(20) == pytest.approx(4, rel=0.05)


def test_a_current_that_starts_from_zero_is_predicted(ieee13):
    row = dsstools.predict(ieee13, p={"680": 300}, check=True).table.loc["im", "line.671680.2.1"]
    assert row.after == pytest.approx(row.opendss, rel=0.02)
    assert row.after > 40


def test_a_result_predicts_the_same_voltages(ieee13):
    changes = {"p": {"671.1": 50}, "q": {"611.3": -20}, "tap": {"reg2": 1}}
    from_matrices = dsstools.sensitivities(ieee13).predict(**changes)
    direct = dsstools.predict(ieee13, of="vm,va", **changes).table
    np.testing.assert_allclose(from_matrices, direct, atol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ([], 2, "nothing was changed"),
        (["--p", "675.1"], 2, "not a change"),
        (["--p", "675.1=nan"], 2, "not a finite number"),
        (["--p", "675.9=1"], 2, "Did you mean"),
        (["--p", "67*=1"], 2, "no glob"),
        (["--tap", "rag1=1"], 2, "reg1"),
        (["--p", "675=-1e6", "--check"], 3, "no solution"),
    ],
)
def test_bad_changes_get_a_message(cli, arguments, status, words):
    run = cli("predict", "ieee13", *arguments)
    assert run.status == status
    assert words in run.err


def test_the_command_prints_and_saves(cli, tmp_path):
    arguments = ["predict", "ieee13", "--p", "675.1=100,680=30", "--check", "--out", tmp_path]
    assert "worst error" in cli(*arguments).out
    printed = json.loads(cli(*arguments, "--json").out)
    assert [row["after"] for row in printed["table"]] == list(dsstools.read(tmp_path).table.after)
