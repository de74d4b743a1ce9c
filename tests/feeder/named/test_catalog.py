import json
import subprocess
import sys
from pathlib import Path

import pytest

from dsstools.errors import InputError
from dsstools.feeder.catalog import bundled_folder, feeders, locate

EDITIONS = {
    "ieee13": "13Bus/IEEE13Nodeckt.dss",
    "ieee34": "34Bus/ieee34Mod1.dss",
    "ieee123": "123Bus/IEEE123Master.dss",
}


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(files, encoding="utf-8"):
        for name, text in files.items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(text, encoding=encoding)

    return write


@pytest.mark.parametrize(("name", "nodes"), [("ieee13", 41), ("ieee34", 95), ("ieee123", 278)])
def test_a_bundled_feeder_is_solved_with_bases_and_coordinates(run, unplaced, name, nodes):
    dss = run(name)
    magnitudes = dss.Circuit.AllBusMagPu()
    assert dss.Solution.Converged()
    assert len(magnitudes) == nodes
    assert 0.9 < min(magnitudes) < max(magnitudes) < 1.06
    assert unplaced(dss) == []


@pytest.mark.published
@pytest.mark.parametrize("name", EDITIONS)
def test_a_bundled_feeder_matches_its_public_edition(run, volts, published, name):
    def state(feeder):
        dss = run(feeder, "Set MaxControlIter=100", "Solve", "Set Tolerance=1e-10", "Solve")
        assert dss.Solution.Converged()
        taps = {control.Transformer(): control.TapNumber() for control in dss.RegControls}
        pu = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        return volts(dss), pu, taps, set(dss.Circuit.AllElementNames())

    our_volts, our_pu, *ours = state(name)
    their_volts, their_pu, *theirs = state(published / "IEEETestCases" / EDITIONS[name])
    assert ours == theirs
    assert our_volts == pytest.approx(their_volts, rel=5e-8)
    assert our_pu == pytest.approx(their_pu, rel=5e-8)


@pytest.mark.published
@pytest.mark.parametrize(("name", "nodes"), [("ckt5", 3437), ("ieee8500", 8531)])
def test_a_public_feeder_is_solved(run, name, nodes):
    dss = run(name)
    assert dss.Solution.Converged()
    assert dss.Circuit.NumNodes() == nodes
    assert min(dss.Circuit.AllBusMagPu()) < 0.95  # so it is under load


def test_names_ignore_case():
    assert locate("IEEE13") == locate("ieee13")
    assert locate("ieee13").master == bundled_folder() / "ieee13" / "Master.dss"


def test_a_file_wins_over_a_name(write, tmp_path):
    write({"ieee13": ""})
    assert locate("ieee13").master == tmp_path / "ieee13"


def test_a_folder_of_results_does_not_hide_a_name(write):
    write({"ieee13/nodes.csv": ""})
    assert locate("ieee13").master.parent.parent == bundled_folder()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "files",
    [
        {"only.DSS": ""},
        {"MASTER.dss": "", "Master-unbal.dss": "", "run.dss": "compile master.dss"},
        {"Master_ckt.dss": "", "Run_Master_ckt.dss": ""},
        {"main.dss": 'Redirect "Source.dss"\nredirect .\\loads', "source.dss": "", "loads.dss": ""},
        {"main.dss": "redirect lines.dss ! é", "lines.dss": "! redirect main.dss"},
        {"main.dss": "redirect léger.dss", "léger.dss": ""},
        {"a.dss": "redirect extra-a.dss", "extra-a.dss": "redirect ../extra-a.dss"},
    ],
)
def test_a_folder_gives_its_obvious_master(write, tmp_path, files, encoding):
    write(files, encoding)
    assert locate(Path()).master == tmp_path / next(iter(files))


@pytest.mark.parametrize(
    ("files", "asked", "message"),
    [
        ({"f/a.dss": "", "f/b.dss": ""}, "f", r"a\.dss, b\.dss"),
        ({"f/a.dss": "redirect b.dss", "f/b.dss": "redirect a.dss"}, "f", "no one obvious"),
        ({"f/notes.txt": ""}, "f", r"holds no \.dss file"),
        ({"f/Master.dss": ""}, "f/mastr.dss", r"Did you mean f.Master\.dss"),
        ({"f/Master.dss": ""}, "f/master", r"Did you mean f.Master\.dss"),
        ({}, "ieee-123", "Did you mean ieee123"),
        ({}, "synthetic3000", "Did you mean synthetic:3000"),
        ({}, "no/such/folder.dss", "no file or feeder named no/such/folder.dss"),
        ({}, "x" * 5000, "no file or feeder"),
        ({}, "a\0b/c", "no file or feeder"),
        ({"Master.dss": ""}, " ", "no feeder was given"),
    ],
    ids=range(11),
)
def test_a_feeder_that_is_not_found_is_explained(write, files, asked, message):
    write(files)
    with pytest.raises(InputError, match=message):
        locate(asked)


def test_the_list_says_what_can_be_used_now(monkeypatch):
    monkeypatch.delenv("DSSTOOLS_FEEDERS", raising=False)
    availability = feeders()["availability"]
    absent = availability == "not on disk"
    assert set(availability.index[absent]) == {"ckt5", "ckt5-a", "ckt5-b", "ckt5-c", "ieee8500"}
    for name in availability.index[~absent]:
        found = locate(name)
        assert found.text or found.master.is_file()


def test_the_command_lists_every_name(cli):
    names = list(feeders().index)
    assert [line.split()[0] for line in cli("feeders").out.splitlines()] == names
    assert [row["name"] for row in json.loads(cli("feeders", "--json").out)] == names


def test_finding_a_feeder_imports_nothing_heavy():
    code = (
        "import sys; from dsstools.feeder.catalog import locate; locate('ieee13');"
        "assert not {'numpy', 'pandas', 'pooch', 'dss'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
