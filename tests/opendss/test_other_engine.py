"""Where EPRI's OpenDSS differs from our engine, the user is told, and the cause is the true one."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import dsstools
from dsstools.opendss.process.worker import require_tested_engine
from tests.circuits import feeder_of
from tests.references.epri import compare_with_epri, solve_with_epri

CASES = Path(__file__).parents[1] / "cases" / "devices"
MONITORED = ("vvc_curve1=vv", "vvc_curve1=vv monBus=[b.1.2] monBusesVbase=[12470]")
BY_SPACING = (
    "New Line.l2 bus1=b bus2=c geometry=g",
    "New LineSpacing.s nconds=3 nphases=3 x=[-.5 0 .5] h=[-4 -4 -4] units=ft\n"
    "New Line.l2 bus1=b bus2=c spacing=s cncables=[n n n]",
)


def case(name, old="", new=""):
    return feeder_of((CASES / f"{name}.dss").read_text().replace(old, new))


@pytest.mark.parametrize(
    ("name", "edit", "named"),
    [
        ("delta-volt-var", (), "pvsystem.g:"),
        ("delta-volt-var", MONITORED, None),
        ("delta-volt-var", ("conn=delta", ""), None),
        ("concentric-cable", (), "line.l2:"),
        ("concentric-cable", BY_SPACING, "line.l2:"),
        ("concentric-cable", ("geometry=g length", "length"), None),
        ("rolling-average", (), "the script, line 6:"),
        ("rolling-average", ("=3h", "=10800s"), None),
    ],
)
def test_the_user_is_warned_where_it_applies(name, edit, named):
    found = [text for text in case(name, *edit).warnings if text.code.startswith("engines-differ")]
    assert [text[: len(named or "")] for text in found] == [named] * bool(named)


def test_an_engine_that_was_never_tested_is_refused():
    require_tested_engine(f"{dsstools.load('ieee13').conditions['engine']} revision 1")
    for version in ("0.14.50", "0.15.0b4", "0.14.5a1"):
        with pytest.raises(dsstools.InputError, match=r"pip install.*dss-python"):
            require_tested_engine(f"DSS C-API Library version {version} revision 1")


@pytest.mark.published
class TestWithEpri:
    @pytest.fixture(autouse=True)
    def installed(self):
        if not find_spec("py_dss_interface"):
            pytest.skip("py-dss-interface is not installed")

    def test_the_engines_agree_on_ieee13(self):
        volts_pu, percent = compare_with_epri(dsstools.load("ieee13"), 2)
        assert volts_pu < 1e-9
        assert percent < 1e-3

    @pytest.mark.parametrize(
        ("name", "edit"),
        [
            ("delta-volt-var", MONITORED),
            ("rolling-average", ("=3h", "=3s")),
            # Kersting's formula, over the engine's, for this cable's dimensions
            ("concentric-cable", ("epsr=2.3", "epsr=(2.3 0.536305 * 0.711407 /)")),
        ],
    )
    def test_our_engine_gives_what_epris_does_once_the_cause_is_imitated(self, name, edit):
        theirs, _ = solve_with_epri(case(name))
        assert np.abs(theirs / case(name).point.voltage - 1).max() > 1e-4
        assert np.abs(theirs / case(name, *edit).point.voltage - 1).max() < 1e-6
