"""The report is complete, self-contained and safe to send on."""

import json
from dataclasses import replace
from functools import partial
from html.parser import HTMLParser
from pathlib import Path

import pytest

import dsstools
from dsstools.report import files, page
from dsstools.report.conclusions import assess, conclude
from dsstools.report.matrix import short_name
from dsstools.report.profile import voltage_profile
from dsstools.report.ranking import most_sensitive


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def undrawn(monkeypatch):
    """Turning figures into pixels is most of a small report's time."""
    monkeypatch.setattr(page.files, "render", lambda figure, format: b"")


def test_the_page_is_self_contained_and_names_stay_text(circuit, tmp_path):
    feeder, steps = circuit("hostile names"), []
    facts = page.write_report(feeder, tmp_path / "a.html", progress=lambda *s: steps.append(s))
    written = Page(tmp_path / "a.html")
    assert facts["passed"] is True
    assert steps[-1][0] == steps[-1][1]
    assert not {"b", "script"} & set(written.tags)
    assert all(link.startswith("data:") for link in written.links)
    assert written.tags.count("img") == written.tags.count("figure") >= 6
    assert feeder.warnings
    for text in ("<b>$x^$&amp: voltage", "<b>$x^$&amp.1", "dva_dtap", *feeder.warnings):
        assert text in written.text
    assert files.usual_page(short_name(feeder), "report").name == "b-x-amp-report.html"


@pytest.mark.usefixtures("undrawn")
def test_a_part_that_cannot_be_made_gives_its_reason(circuit, tmp_path):
    feeder = replace(
        circuit("ungrounded"), script=None, origin=None, name=str(tmp_path / "Master.dss")
    )
    with pytest.warns(dsstools.FeederWarning, match="the report has no"):
        facts = page.write_report(feeder, tmp_path / "a.html")
    text = Page(tmp_path / "a.html").text
    assert facts["passed"] is None
    assert "Not validated" in text
    assert "did not come from a script" in text
    assert "Most sensitive pairs" in text
    assert tmp_path.name not in text


@pytest.mark.usefixtures("undrawn")
def test_a_failed_validation_heads_the_page_and_sets_the_status(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "validate", partial(page.validate, limit_percent=0))
    run = cli("report", "ieee13", "--sample", 2, "--inject", "675.2", "--json")
    assert (run.status, json.loads(run.out)["passed"]) == (1, False)
    text = Page(tmp_path / "ieee13-report.html").text
    assert "Validation failed" in text
    assert "injected at 675.2" in text


@pytest.mark.usefixtures("undrawn")
@pytest.mark.filterwarnings("ignore::dsstools.errors.FeederWarning")
def test_what_opendss_cannot_measure_is_not_called_a_failure(cli, tmp_path):
    master = Path(__file__).parents[1] / "cases" / "engine" / "wye-behind-delta.dss"
    run = cli("report", master, "--sample", 1, "--out", tmp_path / "a.html")
    assert (run.status, run.out.splitlines()[-2]) == (1, "Validation: NOT PROVED")
    text = Page(tmp_path / "a.html").text
    assert "NOT PROVED" in text
    assert "FAILED" not in text
    assert "Validation failed" not in text


@pytest.mark.usefixtures("undrawn")
@pytest.mark.filterwarnings("always::dsstools.errors.FeederWarning")
def test_the_page_opens_with_findings_and_has_every_warning_of_the_terminal(cli, tmp_path):
    run = cli("report", "ieee13", "--sample", 1, "--vmin", 0.98, "--out", tmp_path / "a.html")
    text = " ".join(Page(tmp_path / "a.html").text.split())
    vm = dsstools.load("ieee13").nodes.vm_pu
    outside = vm[(vm < 0.98) | (vm > 1.05)]
    findings = text[text.index("Findings") : text.index("Warnings")]
    assert f"{len(outside)} voltages are outside 0.98 to 1.05 pu" in findings
    for words in ("overloaded", "weakest point", "kW of new generation", "kW of new load"):
        assert words in findings
        assert words in " ".join(run.out.split())
    for node, value in outside.items():
        assert f"{node}{value:.4f}" in text
    warned = [line.removeprefix("warning: ") for line in run.err.splitlines()]
    assert any("already has violations" in line for line in warned)
    assert all(line in text for line in warned)


def test_the_weakest_point_of_a_four_wire_feeder_is_injected_from_phase_to_neutral():
    feeder = dsstools.load(Path(__file__).parents[1] / "cases/devices/four-wire.dss")
    table = most_sensitive(feeder, 1)[-1].table
    (node,) = table.index
    slopes = dsstools.sensitivities(feeder, of="vln", wrt="ppair,qpair")
    expected = [slopes[f"dvln_d{wrt}pair"].loc[node, f"{node}.4"] for wrt in "pq"]
    assert table.loc[node, ["dvm_dp", "dvm_dq"]].tolist() == pytest.approx(expected)


def test_findings_are_of_the_voltage_to_neutral():
    feeder = dsstools.load(Path(__file__).parents[1] / "cases/devices/four-wire.dss")
    first, *_ = conclude(feeder, assess(feeder, dsstools.Criteria()), [], [])
    assert feeder.nodes.vm_pu["house.1"] > 0.95
    assert first.is_bad
    assert "lowest is 0.939" in first.detail


def test_any_feeder_has_findings_and_a_voltage_profile(awkward):
    rooms = [dsstools.hosting_capacity(awkward, regulators="ideal")]
    standings = assess(awkward, dsstools.Criteria())
    said = conclude(awkward, standings, most_sensitive(awkward, 3), rooms)
    assert "can take" in said[-1].headline
    assert not any("nan" in each.headline + each.detail for each in said)
    lines = voltage_profile(awkward, standings["voltage"].limit).axes[0].lines[:-2]
    drawn = sorted(y for line in lines for y in line.get_ydata())
    assert drawn == pytest.approx(sorted(standings["voltage"].table.pu))


def test_an_unknown_node_leaves_no_page(circuit, tmp_path):
    with pytest.raises(dsstools.InputError, match="unknown node"):
        page.write_report(circuit("fork"), tmp_path / "a.html", inject="nowhere")
    assert not list(tmp_path.iterdir())
