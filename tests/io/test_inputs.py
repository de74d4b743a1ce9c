"""A run never deletes or overwrites a file that it has read."""

import pytest

import dsstools
from dsstools.errors import InputError
from dsstools.io import result_folder
from dsstools.io.inputs import made_from, note_input, one_run
from dsstools.report.files import PAGES, checked_path
from tests.opendss.scripting import CASES, contents

MASTER = CASES / "clean" / "Master.dss"


@pytest.fixture
def earlier(tmp_path):
    """A result that holds a script and a data file."""
    with result_folder(tmp_path / "res", {"kind": "test"}) as folder:
        folder.path("setpoints.dss").write_text("Load.shop.kW=9", encoding="utf-8")
        folder.path("day.csv").write_text("0.5\n0.25\n", encoding="utf-8")
    return tmp_path / "res"


@pytest.mark.parametrize(
    "line",
    ['Redirect "{}/setpoints.dss"', 'New Loadshape.s npts=2 csvfile="{}/../res/DAY.csv"'],
)
@pytest.mark.parametrize("command", ["sens", "powerflow"])
def test_a_command_spares_what_its_script_reads(command, line, earlier, cli):
    before = contents(earlier)
    run = cli(command, MASTER, "-c", line.format(earlier), "--out", earlier)
    assert (run.status, contents(earlier)) == (2, before)
    assert "which this run has read" in run.err


def test_control_spares_the_estimate_that_it_runs_on(cli, tmp_path):
    meters = dsstools.simulate_readings(steps=3)
    found = dsstools.estimate(
        meters.readings, meters.lines, source=meters.source, base_kv=meters.base_kv
    )
    found.save(tmp_path)
    before, unit = contents(tmp_path), "New Generator.g bus1=76 kV=4.16 kW=1 kVA=200"
    options = ["--controller", "xu", "--estimate", tmp_path, "--out", tmp_path]
    run = cli("control", "xu123", "-c", unit, *options)
    assert (run.status, contents(tmp_path)) == (2, before)
    assert "which this run has read" in run.err
    feeder = dsstools.load("xu123", commands=unit)
    result = dsstools.control_voltages(feeder, controller="xu", estimate=dsstools.read(tmp_path))
    with pytest.raises(InputError, match="which this run has read"):
        result.save(tmp_path)


def test_in_python_a_result_spares_what_it_was_made_from_and_nothing_else(earlier, tmp_path):
    feeder = dsstools.load(MASTER, commands=f'Redirect "{earlier}/setpoints.dss"')
    result = dsstools.sensitivities(dsstools.update(feeder, load_kw={"house": 3}))
    with pytest.raises(InputError, match=r"would replace setpoints\.dss"):
        result.save(earlier)
    result.save(tmp_path / "other")
    assert "made_from" not in dsstools.read(tmp_path / "other").manifest
    dsstools.sensitivities(dsstools.load(MASTER)).save(earlier)
    assert not (earlier / "setpoints.dss").exists()


def test_an_opened_result_may_be_saved_over_unless_it_was_an_input(tmp_path):
    dsstools.sensitivities(dsstools.load(MASTER)).save(tmp_path)
    opened = dsstools.read(tmp_path)
    opened.save(tmp_path)
    with pytest.raises(InputError, match="has read"), result_folder(tmp_path, made_from(opened)):
        pass
    with one_run(), pytest.raises(InputError, match=r"dvm_dp\.csv"):
        dsstools.read(tmp_path).save(tmp_path)


def test_a_page_spares_a_file_that_the_command_read(tmp_path):
    (page := tmp_path / "empty.html").touch()
    with one_run(), pytest.raises(InputError, match="has read"):
        checked_path(note_input(page), PAGES)
