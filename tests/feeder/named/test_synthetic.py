import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dsstools.errors import InputError
from dsstools.feeder.catalog import locate


@given(nodes=st.integers(30, 120) | st.integers(30, 4500), seed=st.integers(0, 2**32))
@example(nodes=30, seed=0)
@example(nodes=12_500, seed=0)  # four feeders, on two substation transformers
def test_any_size_and_seed_solves_within_its_limits_by_day_and_night(run, nodes, seed):
    dss = run(f"synthetic:{nodes}:{seed}")
    assert dss.Circuit.NumNodes() == pytest.approx(nodes, rel=0.01, abs=5)
    peak_kw = -dss.Circuit.TotalPower()[0]
    for command in ("Solve", "Solve mode=daily number=1 hour=3"):
        dss.Text.Command(command)
        magnitudes = dss.Circuit.AllBusMagPu()
        assert dss.Solution.Converged()
        assert 0.95 < min(magnitudes) < max(magnitudes) < 1.05
        assert max(dss.PDElements.AllPctNorm()) < 100
    assert -dss.Circuit.TotalPower()[0] < 0.5 * peak_kw


def test_a_feeder_has_every_kind_of_part(run, unplaced):
    dss = run("synthetic:3000")
    windings = {(each.NumWindings(), dss.CktElement.NumPhases()) for each in dss.Transformers}
    assert windings == {(2, 1), (2, 3), (3, 1)}
    assert {line.Phases() for line in dss.Lines} == {1, 2, 3}
    assert {load.Model() for load in dss.Loads} == {1, 2, 4, 5, 8}
    assert {load.IsDelta() for load in dss.Loads} == {True, False}
    assert dss.RegControls.Count() == 6
    assert dss.Capacitors.Count() > 0
    assert unplaced(dss) == []

    dss.Circuit.SetActiveElement("line.f1_1")
    amps = dss.CktElement.CurrentsMagAng()[:6:2]
    assert 1.01 < max(amps) / min(amps) < 1.5


def test_the_seed_decides_the_feeder():
    assert locate("synthetic:200").text == locate("Synthetic:200:0").text
    assert locate("synthetic:200").text != locate("synthetic:200:1").text


@pytest.mark.parametrize("rest", ["", ":", ":29", ":3e3", ":-50", ":50:x", ":50:1:2", ":2000001"])
def test_a_bad_size_or_seed_is_explained(rest):
    with pytest.raises(InputError, match="synthetic:NODES:SEED"):
        locate(f"synthetic{rest}")
