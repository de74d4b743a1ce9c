"""The pictures show the right numbers in the right places, on any feeder."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection

import dsstools
from dsstools.report import files, heatmap, matrix, plot, style
from dsstools.report.ranking import most_sensitive
from dsstools.studies.hosting.result import Hosting


def dots(axes):
    (scatter,) = (each for each in axes.collections if isinstance(each, PathCollection))
    return scatter


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def capacities(kw):
    terms = {"add": "load", "per": "node", "power_factor": 1, "vmin": 0.9, "vmax": 1.1}
    table = pd.DataFrame(
        {"capacity_kw": kw, "limit": "vmax", "element": "c.1", "already_broken": False}
    )
    return Hosting(table, terms | {"thermal": True, "refined": False, "warnings": []})


def test_every_picture_can_be_made_of_an_awkward_feeder(awkward):
    for draw in (plot.heatmap, plot.feeder_map, plot.profile):
        assert "against active injection" in draw(awkward).get_label()
    assert "hosting capacity for generation" in plot.hosting(awkward).get_label()


def test_a_heatmap_is_the_matrix_by_phase_and_along_the_feeder(circuit):
    figure = plot.heatmap(circuit("fork"), wrt="q")
    axes, bar = figure.axes
    rows = ticks(axes.yaxis)
    assert rows == [f"{bus}.{phase}" for phase in (1, 2, 3) for bus in "sadbc"]
    matrix = dsstools.sensitivities(circuit("fork")).dvm_dq.loc[rows, ticks(axes.xaxis)]
    assert "10⁻⁶ pu/kvar" in bar.get_ylabel()
    np.testing.assert_allclose(axes.images[0].get_array(), 1e6 * matrix, atol=1e-9)


def test_a_large_heatmap_is_a_sample_and_says_so(circuit, monkeypatch):
    monkeypatch.setattr(heatmap, "_MOST_CELLS", 10)
    figure = plot.heatmap(circuit("ieee13"))
    assert figure.axes[0].images[0].get_array().shape == (10, 10)
    assert "10 of 41 rows and 10 of 41 columns" in figure.get_supxlabel()


def test_neutrals_are_left_out_unless_named(circuit):
    usual = plot.heatmap(circuit("neutrals"))
    assert "a.4" not in ticks(usual.axes[0].yaxis)
    assert "Left out: neutrals" in usual.get_supxlabel()
    assert "a.4" in ticks(plot.heatmap(circuit("neutrals"), observe="a").axes[0].yaxis)


@pytest.mark.parametrize("draw", [plot.heatmap, plot.feeder_map, plot.profile])
def test_what_has_no_derivative_is_explained(circuit, draw):
    figure = draw(circuit("fork"), of="vuf")  # zero everywhere, since the circuit is balanced
    assert "no derivative" in figure.get_supxlabel()
    assert files.render(figure, "svg")


def test_a_profile_is_the_column_against_ohms(circuit):
    axes = plot.profile(circuit("fork"), inject="b.2").axes[0]
    (line,) = (line for line in axes.lines if line.get_label() == "Phase 2")
    column = dsstools.sensitivities(circuit("fork")).dvm_dp["b.2"].filter(like=".2")
    np.testing.assert_allclose(line.get_xdata(), [0, 1, 3, 6, 1.5])
    np.testing.assert_allclose(line.get_ydata(), 1e6 * column)


def test_a_map_colours_each_bus_by_its_entry(circuit):
    feeder = circuit("ieee13")
    figure = plot.feeder_map(feeder, inject="671.1")
    column = dsstools.sensitivities(feeder).dvm_dp["671.1"]
    xy = feeder.network.buses.xy[list(feeder.network.buses.names).index("675")]
    for axes, node in zip(figure.axes, ["675.1", "675.2"], strict=False):
        (at,) = np.flatnonzero((dots(axes).get_offsets() == xy).all(axis=1))
        red, _, blue, _ = dots(axes).get_facecolors()[at]
        assert np.sign(red - blue) == np.sign(column[node])
    assert column["675.1"] > 0 > column["675.2"]


def test_the_usual_column_is_the_most_sensitive_of_the_primary_or_of_those_named(circuit):
    assert plot.profile(circuit("ieee13")).get_label().endswith("at 652.1")
    assert " at 634." in plot.profile(circuit("ieee13"), inject="*").get_label()
    assert " at b." in plot.profile(circuit("low voltage")).get_label()


def test_an_ungrounded_feeder_is_drawn_between_phases(circuit):
    assert "line-to-line" in plot.profile(circuit("ungrounded")).get_label()


def test_the_ranking_is_the_diagonal(circuit):
    result = dsstools.sensitivities(circuit("ieee13"))
    primary, secondary = (each.table for each in most_sensitive(circuit("ieee13"), 4))
    own = pd.Series(np.diag(result.dvm_dp), result.dvm_dp.index)
    assert list(primary.index) == list(own.drop(secondary.index).nlargest(4).index)
    assert sorted(secondary.index) == ["634.1", "634.2", "634.3"]
    np.testing.assert_allclose(primary["dvm_dp"], own[primary.index])
    np.testing.assert_allclose(primary["dvm_dq"], [result.dvm_dq.at[n, n] for n in primary.index])


def test_a_huge_feeder_is_searched_at_its_far_ends(circuit, monkeypatch):
    monkeypatch.setattr(matrix, "MOST_SEARCHED_ENTRIES", 3 * 15)
    (ranking,) = most_sensitive(circuit("fork"), 10)
    assert (ranking.searched, ranking.total) == (3, 15)
    assert sorted(ranking.table.index) == ["c.1", "c.2", "c.3"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ieee13", {"inject": "671.1", "observe": "675,634", "span": 300}),
        ("ieee13", {"of": "va", "taps": "reg1", "span": 2}),
        ("ieee13-c", {"of": "loss", "wrt": "q", "inject": "675.2", "span": 50}),
        ("ungrounded", {"units": "si", "span": 1e5}),
        ("one bus", {}),
    ],
)
def test_our_slopes_lie_on_those_of_opendss(circuit, name, options):
    top, bottom = plot.tangent(circuit(name), points=3, **options).axes
    for axes in (top, bottom):
        *lines, _ = axes.lines
        for theirs, ours in zip(lines[::2], lines[1::2], strict=True):
            at, values = ours.get_data()
            assert np.ptp(values) > 0
            np.testing.assert_allclose(np.interp(at, *theirs.get_data()), values, 1e-3, 1e-6)


def test_a_curve_stops_where_there_is_no_solution(circuit):
    figure = plot.tangent(circuit("fork"), inject="c.1", observe="c.1", span=3000, points=2)
    curve, ours = (line.get_ydata() for line in figure.axes[0].lines[:2])
    assert np.isnan(curve[0])
    assert np.isfinite(ours).all()
    assert "no solution" in figure.get_supxlabel()


def test_hosting_marks_no_room_and_no_limit_and_takes_a_bus_s_least(circuit):
    kw = {"s": np.inf, "a.1": 900.0, "a.2": 0.0, "b": 500.0, "c": 100.0, "d": np.nan}
    axes = plot.hosting(circuit("partly placed"), capacities(kw)).axes[0]
    marks = {line.get_label(): line.get_xydata().tolist() for line in axes.lines}
    assert marks["No limit"] == [[0, 0]]
    assert marks["No headroom"] == [[1, 0]]
    np.testing.assert_allclose(dots(axes).get_offsets(), [[3, 1], [5, 2]])
    roomy, tight = dots(axes).get_facecolors()[:, :3].sum(axis=1)
    assert roomy > tight
    assert "c.1 (vmax, 6 of 6)" in axes.figure.get_supxlabel()


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (plot.heatmap, {"of": "vm,va"}, "one output and one input"),
        (plot.heatmap, {"wrt": "tap"}, "no regulator"),
        (plot.feeder_map, {"of": "loss"}, "does not belong to a bus"),
        (plot.profile, {"inject": "c.4"}, "unknown node"),
        (plot.tangent, {"span": float("nan")}, "span must be a number"),
        (plot.tangent, {"points": 0}, "1 or more"),
        (plot.tangent, {"observe": "*"}, "up to 12"),
        (plot.hosting, {"result": capacities({"z": 1.0})}, "another feeder"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_the_reason(circuit, draw, options, message):
    with pytest.raises(dsstools.InputError, match=message):
        draw(circuit("fork"), **options)


def test_names_are_never_formulas_and_stay_in_legends(circuit):
    figure = plot.tangent(circuit("hostile names"), wrt="tap", observe="_s.1,<b>*.1", points=1)
    assert figure._repr_png_().startswith(b"\x89PNG")  # as a formula, the name is an error
    assert "<b>$x^$&amp" in figure.get_label()
    assert figure.axes[0].get_legend().get_texts()[0].get_text().endswith("_s.1")


def test_a_figure_for_a_file_never_imports_pyplot():
    code = (
        "import sys, dsstools.report.page as page\n"
        "from dsstools.report.style import new_figure\n"
        "with page.off_screen(): new_figure()[0]._repr_png_()\n"
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.published
def test_the_services_of_ckt5_are_placed_and_drawn(published):
    figure = plot.feeder_map(dsstools.load("ckt5"))
    assert sum(len(dots(axes).get_offsets()) for axes in figure.axes[:3]) == 3437
    assert len(files.render(figure, "svg")) < 3e6


def test_pyplot_shows_our_figures_but_not_those_of_a_command(cli, tmp_path):
    from matplotlib import pyplot

    pyplot.close("all")
    assert cli("plot", "profile", "ieee13", "--out", tmp_path / "profile.png").status == 0
    assert pyplot.get_fignums() == []
    figure = dsstools.plot.profile(dsstools.load("ieee13"))
    assert [pyplot.figure(number) for number in pyplot.get_fignums()] == [figure]


def test_a_long_loop_leaves_few_figures_open_and_the_first_can_still_be_saved(tmp_path):
    from matplotlib import pyplot

    first, *_ = (style.new_figure(size=(1, 1))[0] for _ in range(25))
    assert len(pyplot.get_fignums()) < 20
    first.savefig(tmp_path / "first.png")
    assert (tmp_path / "first.png").stat().st_size
