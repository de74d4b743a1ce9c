import errno
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsstools.errors import InputError
from dsstools.io import Layout, read_manifest, result_folder
from dsstools.version import __version__


def save(path, text, *names):
    with result_folder(path, {"kind": text}) as folder:
        for name in names:
            folder.path(name).write_text(text, encoding="utf-8")


def snapshot(path):
    return {str(p.relative_to(path)): p.is_file() and p.read_bytes() for p in path.rglob("*")}


def test_a_result_replaces_the_earlier_one_and_nothing_else(tmp_path):
    save(tmp_path, "old", "a.csv", "b.png")
    (tmp_path / "mine.csv").write_bytes(b"mine")
    save(tmp_path, "new", "a.csv", "c.npz")
    files = snapshot(tmp_path)
    del files["manifest.json"]
    assert files == {"a.csv": b"new", "c.npz": b"new", "mine.csv": b"mine"}


def test_the_manifest_is_strict_json_with_versions_and_files(tmp_path):
    given = {"versions": {"engine": "1"}, "worst": np.nan, "taps": np.array([1.5, np.inf])}
    with result_folder(tmp_path, given) as folder:
        folder.path("plot.png").touch()
        folder.path("never written.png")
        folder.manifest |= {"count": np.int64(3), "master": Path("é.dss")}
    assert "count" not in given
    assert read_manifest(tmp_path) == {
        "format_version": 1,
        "versions": {"dsstools": __version__, "engine": "1"},
        "worst": None,
        "taps": [1.5, None],
        "count": 3,
        "master": "é.dss",
        "files": ["plot.png"],
        "contents": {"tables": {}, "matrices": {}},
    }


@pytest.mark.parametrize("name", ["lines.csv", "manifest.json"])
def test_a_file_of_the_users_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text('{"files": ["lines.csv"]}', encoding="utf-8")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=f"not part of an earlier result: {name}"):
        save(tmp_path, "new", "lines.csv")
    assert snapshot(tmp_path) == before


def test_a_taken_name_is_refused_before_the_work(tmp_path):
    (tmp_path / "m.csv").touch()
    with pytest.raises(InputError), result_folder(tmp_path, {}, names=["m.csv"]):
        pytest.fail("the work started")
    blocks = (pytest.fail("the work started") for _ in range(1))
    with pytest.raises(InputError), result_folder(tmp_path, {}) as folder:
        folder.matrices("csv", {"m": Layout(pd.Index(["a"]), pd.Index(["b"]))}, blocks)


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    with pytest.raises(InputError), result_folder(tmp_path, {}) as folder:
        folder.path("a.csv").touch()
        (tmp_path / "a.csv").write_bytes(b"mine")
    assert snapshot(tmp_path) == {"a.csv": b"mine"}


def test_a_manifest_cannot_claim_a_folder_or_a_file_outside(tmp_path):
    out = tmp_path / "out"
    save(out, "old")
    (out / "sub").mkdir()
    kept = [tmp_path / "mine", out / "sub" / "mine"]
    for file in kept:
        file.touch()
    claims = ["../mine", str(kept[0]), "sub", "sub/mine", "..", "", 7, ["x"]]
    manifest = json.dumps(read_manifest(out) | {"files": claims})
    (out / "manifest.json").write_text(manifest, encoding="utf-8")
    save(out, "new", "a.csv")
    assert all(file.exists() for file in kept)


@pytest.mark.parametrize("name", ["../a.csv", "a\\b", "c:a", "", "..", "manifest.json"])
def test_a_file_cannot_be_staged_outside_the_folder(tmp_path, name):
    with pytest.raises(InputError, match="cannot be the name"):
        save(tmp_path / "out", "new", name)


def test_a_failed_run_leaves_no_new_folder(tmp_path):
    with pytest.raises(KeyboardInterrupt), result_folder(tmp_path / "a" / "b", {}) as folder:
        folder.path("a.csv").touch()
        raise KeyboardInterrupt
    assert snapshot(tmp_path) == {}


@pytest.mark.parametrize("moves", range(6))
def test_an_interrupt_at_any_move_leaves_the_earlier_result_whole(tmp_path, monkeypatch, moves):
    save(tmp_path, "old", "a.csv", "b.csv")
    before, rename, count = snapshot(tmp_path), Path.rename, iter(range(99))

    def interrupted(source, target):
        if next(count) == moves:
            raise KeyboardInterrupt
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(tmp_path, "new", "a.csv", "z.csv")
    assert snapshot(tmp_path) == before


KILLED = """
import os, pathlib, sys
from dsstools.io import result_folder
rename = pathlib.Path.rename
pathlib.Path.rename = lambda a, b: os._exit(9) if a.name == "z.csv" else rename(a, b)
with result_folder(sys.argv[1], {}) as folder:
    folder.path("a.csv").touch(), folder.path("z.csv").touch()
"""


def test_the_next_run_undoes_one_that_was_killed_while_publishing(tmp_path):
    save(tmp_path, "old", "a.csv", "b.csv")
    before = snapshot(tmp_path)
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path], check=False).returncode == 9
    assert snapshot(tmp_path) != before
    with pytest.raises(KeyboardInterrupt), result_folder(tmp_path, {}):
        raise KeyboardInterrupt
    assert snapshot(tmp_path) == before


def test_two_runs_cannot_save_to_one_folder_at_once(tmp_path):
    with result_folder(tmp_path, {"kind": "first"}), pytest.raises(InputError, match="Another run"):
        save(tmp_path, "second")
    assert read_manifest(tmp_path)["kind"] == "first"


def test_a_place_that_cannot_hold_a_folder_is_an_input_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"):
        save(tmp_path / "file", "new")
    with pytest.raises(InputError, match="Cannot save"):
        save(tmp_path / "file" / "out", "new")
    with pytest.raises(InputError, match="Free some space"), result_folder(tmp_path, {}):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_a_missing_foreign_or_newer_result_is_explained(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_manifest(tmp_path / "out")
    with pytest.raises(InputError, match="holds no result"):
        read_manifest(tmp_path)
    save(tmp_path, "old")
    newer = json.dumps(read_manifest(tmp_path) | {"format_version": 2})
    for text, message in (newer, "Upgrade"), (newer[:40], "cut short"), ("[]", "not a manifest"):
        (tmp_path / "manifest.json").write_text(text, encoding="utf-8")
        with pytest.raises(InputError, match=message):
            read_manifest(tmp_path)
