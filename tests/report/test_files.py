"""A picture is written whole, and over nothing but a picture."""

import json
from pathlib import Path

import pytest

from dsstools.errors import InputError
from dsstools.report.files import save_figure, write_whole
from dsstools.report.style import new_figure

SCRIPT = "new circuit.c basekv=12.47 bus1=s\nset voltagebases=[12.47]\ncalcvoltagebases\n"


@pytest.mark.parametrize("suffix", [".png", ".SVG", ".pdf"])
def test_a_picture_replaces_an_earlier_one(tmp_path, suffix):
    path, contents = tmp_path / "new" / f"a{suffix}", set()
    for width in (1, 2):
        save_figure(new_figure(size=(width, 1))[0], path)
        contents.add(path.read_bytes())
    assert len(contents) == 2
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("half", encoding="utf-8")
        raise OSError(28, "No space left on device")

    path = tmp_path / "a.png"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(InputError, match="No space"):
        write_whole(path, b"later")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


@pytest.mark.parametrize("name", ["Master.dss", "master.png", "master.html"])
@pytest.mark.parametrize("command", [("plot", "map"), ("report",)])
def test_no_command_writes_over_a_script_whatever_its_name(cli, tmp_path, command, name):
    script = tmp_path / name
    script.write_text(SCRIPT, encoding="utf-8")
    run = cli(*command, script, "--out", script)
    assert (run.status, name in run.err) == (2, True)
    assert script.read_text(encoding="utf-8") == SCRIPT


def test_the_command_draws_what_was_asked(cli, tmp_path):
    out = tmp_path / "a.png"
    run = cli("plot", "profile", "ieee13", "--wrt", "q", "--inject", "675.2", "-o", out, "--json")
    assert json.loads(run.out)["title"].endswith("reactive injection at 675.2")
    assert out.read_bytes().startswith(b"\x89PNG")


def test_the_command_draws_saved_envelopes(cli, tmp_path):
    saved, out = Path(__file__).parents[1] / "saved/v2/envelopes", tmp_path / "a.png"
    assert "operating envelopes" in cli("plot", "envelopes", saved, "-o", out).out
    assert out.read_bytes().startswith(b"\x89PNG")
    assert "Name the folder" in cli("plot", "envelopes", "ieee13", "-o", out).err


def test_an_option_of_another_picture_is_refused(cli, tmp_path):
    run = cli("plot", "heatmap", "ieee13", "--span", 5, "-o", tmp_path / "a.png")
    assert (run.status, "does not take --span" in run.err) == (2, True)
