"""On Windows, where no shell expands anything, paths are expanded and names are not."""

from pathlib import Path

from dsstools.cli.app import expand_paths


def test_a_glob_of_names_stays_although_files_fit_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("load.csv", "a.dss", "b.dss"):
        Path(name).touch()
    typed = ["*.dss", "--inject", "load.*", "--observe", "*", "-c", "Redirect x/*.dss", "~/out"]
    *expanded, out = expand_paths(typed)
    assert expanded == ["a.dss", "b.dss", *typed[1:-1]]
    assert Path(out) == Path.home() / "out"
