import json
import shutil

import pandas as pd
import pytest


@pytest.fixture
def meters(cli, tmp_path):
    folder = tmp_path / "meters"
    made = cli("simulate", "--steps", 12, "--switching", "6:s3,S5", "--out", folder, "--json")
    assert json.loads(made.out)["source"] == "150"
    return folder


def estimate(cli, folder, out, *options):
    files = (folder / "readings.csv", "--lines", folder / "lines.csv")
    return cli("estimate", *files, "--source", 150, "--base-kv", 4.16, "--out", out, *options)


def test_simulated_files_give_back_the_true_lines(cli, meters, tmp_path):
    run = estimate(cli, meters, tmp_path / "fit")
    assert run.status == 0
    assert "Open switches: s3, s5" in run.out
    found = pd.read_csv(tmp_path / "fit/lines.csv", index_col="line")
    truth = pd.read_csv(meters / "true_lines.csv", index_col="line")
    assert found["closed"].equals(truth["closed"])
    assert abs(found["r_ohm"] / truth["r_ohm"] - 1).max() < 1e-6
    assert pd.read_csv(tmp_path / "fit/dvm_dq.csv", index_col="node").shape == (122, 122)

    options = ("--model", "lindistflow", "--window", 6, "--json")
    summary = json.loads(estimate(cli, meters, tmp_path / "fit", *options).out)
    assert (summary["readings_used"], len(summary["candidates"])) == (6, 9)
    assert sorted(summary["unidentified_lines"]) == ["l117", "l32", "l60", "l99"]


def test_the_inputs_are_never_replaced(cli, meters, tmp_path):
    own = shutil.copytree(meters, tmp_path / "own", ignore=shutil.ignore_patterns("*.json"))
    for folder in (meters, own):
        before = {file.name: file.read_bytes() for file in folder.iterdir()}
        run = estimate(cli, folder, folder)
        assert run.status == 2
        assert "another folder" in run.err
        assert {file.name: file.read_bytes() for file in folder.iterdir()} == before


def test_bad_input_is_a_plain_error(cli, tmp_path):
    missing = estimate(cli, tmp_path, tmp_path / "fit")
    assert (missing.status, "lines.csv cannot be read" in missing.err) == (2, True)
    malformed = cli("simulate", "--switching", "s3,s5", "--out", tmp_path)
    assert (malformed.status, "30:s3,s5" in malformed.err) == (2, True)
