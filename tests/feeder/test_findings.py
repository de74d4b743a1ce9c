"""`check` finds the mistakes of hand-written and converted models."""

import pytest

import dsstools
from dsstools.errors import DssToolsError, InputError
from tests.opendss.scripting import CASES, FINISH, NETWORK, write

CASE_SAYS = {
    "dotted-bus": (0, "pole.north and pole.south have become one bus", "line.l4: both ends"),
    "linecode-4x4": (0, "linecode.four has 4 rows", "the fourth row is dropped"),
    "load-without-kv": (0, "load.home has no kV, and draws 0.007 of its 20 kW"),
    "negative-length": (0, "line.l1: a negative impedance"),
    "duplicate-monitor": (0, "defined twice", "monitor.watch"),
    "delta-cmatrix": (2, "line 7: capacitor.k is in delta"),
    "later-names": (2, "line 4", "WindGen needs a later OpenDSS"),
    "gic-advice": (2, "this is a GIC study", "not a power flow"),
}


def load(tmp_path, lines):
    return dsstools.load(write(tmp_path, {"M.dss": f"{NETWORK}{lines}\n{FINISH}"}))


@pytest.mark.parametrize("case", sorted(path.stem for path in (CASES / "findings").iterdir()))
def test_each_case_is_told(case, cli):
    status, *phrases = CASE_SAYS[case]
    run = cli("check", CASES / "findings" / f"{case}.dss")
    assert run.status == status
    printed = " ".join((run.out + run.err).split())
    assert [phrase for phrase in phrases if phrase not in printed] == []


SPUR = "New Line.spur bus1=end bus2=far "


@pytest.mark.parametrize(
    ("lines", "code", "words"),
    [
        (SPUR + "linecode=cable length=0.02 units=Meters", "unknown-unit", "units=meters in M.dss"),
        ("New Line.x bus1=end bus1=far", "bus-twice", "bus1= in M.dss, line"),
        ("New Load.x bus1=end kV=0.4 kW=2,1", "decimal-comma", "kw=2,1 in M.dss, line"),
        ("New Linecode.c rmatrix=[1 0 0 | 1 0 | 1]", "matrix-size", "too few values in rmatrix"),
        ("New Linecode.c rmatrix=[1|0 1|0 0 1]\n~ nphases=2", "matrix-size", "after its matrices"),
        (SPUR + "length=0.01", "no-impedance", "line.spur"),
        (SPUR + "r1=-0.01 x1=0.1 r0=-0.01 x0=0.1", "negative-impedance", "line.spur"),
        ("New Line.x end end linecode=cable", "shorted-line", "line.x"),
        ("New Line.x end no.5b linecode=cable", "dotted-bus", "no.5b is the bus no"),
        ("New Transformer.x buses=[end end.lv] kvs=[.4 .4]", "dotted-bus", "end and end.lv"),
        ("New Load.x bus1=end.2 kV=0.4 kW=1", "nodes-and-phases", "load.x has phases=3 at end.2"),
        ("New Load.x bus1=end kV=0.4", "no-kw", "load.x"),
        ("New Capacitor.x bus1=end kvar=10", "no-kv", "capacitor.x has no kV"),
        ("New PVSystem.x bus1=end kVA=5 Pmpp=4", "no-kv", "pvsystem.x has no kV"),
        ("New Load.x bus1=end kV=400 kW=1", "rating-far", "load.x"),
        ("MakeBusList\nSetBusXY nowhere 1 2", "no-coordinates", "no such bus"),
    ],
)
def test_their_kin_are_told_too(lines, code, words, tmp_path):
    assert words in {text.code: text for text in load(tmp_path, lines).warnings}[code]


def test_an_earthed_neutral_beside_floating_phases_is_not_far_from_its_base(tmp_path):
    lines = """
        New Transformer.x buses=[end far] conns=[delta delta] kVs=[0.4 0.4] kVAs=[100 100]
        New Line.neutral phases=1 bus1=end.4 bus2=far.4 r1=0.1 x1=0.1 r0=0.1 x0=0.1
        New Reactor.earth phases=1 bus1=end.4 R=5 X=0
        New Load.home phases=1 bus1=end.1.4 kV=0.23 kW=0.01
    """
    codes = [text.code for text in load(tmp_path, lines).warnings]
    assert "floating" in codes
    assert "far-from-base" not in codes


def test_what_only_looks_like_a_mistake_is_not_told(tmp_path):
    lines = """
        New Linecode.four nphases=4 rmatrix=[1|0 1|0 0 1|0 0 0 1] xmatrix=[1|0 1|0 0 1|0 0 0 1]
        ~ kron=yes units=Miles ! units=yards kW=1,5
        New Line.tie bus1=end bus2=far switch=yes
        New Line.copy like=tie bus1=far bus2=farther
        New Load.twin like=shop bus1=far
        New Load.billed bus1=end.1.2.3.0,kV=0.4,kWh=300
        New Reactor.series bus1=far bus2=behind R=0 X=-0.001
    """
    assert load(tmp_path, lines).warnings == ()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("Edit Line.first EpsRMedium=2", "EpsRMedium needs a later OpenDSS"),
        ("Set IgnoreGenQLimits=yes", "IgnoreGenQLimits needs a later OpenDSS"),
        ("AggregateProfiles", "AggregateProfiles needs a later OpenDSS"),
        ("New Load.x bus1=end kV=0.4 kW=1 pf=95", "load.x: the power factor"),
        (SPUR + "rmatrix=[1] xmatrix=[1]", "may be why: .* line.spur has too few values"),
    ],
)
def test_a_refusal_says_what_may_be_behind_it(lines, message, tmp_path):
    with pytest.raises(DssToolsError, match=message):
        load(tmp_path, lines)


def test_a_crash_names_the_element_that_causes_it(tmp_path):
    lines = """New Loadshape.empty npts=24
        New Load.culprit bus1=end kV=0.4 kW=1
        ~ daily=empty
        New Load.innocent bus1=end kV=0.4 kW=1
        Set mode=daily number=1"""
    line = NETWORK.count("\n") + 2
    with pytest.raises(InputError, match=f"M.dss, line {line}: load.culprit makes OpenDSS crash"):
        load(tmp_path, lines)
