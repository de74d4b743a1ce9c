"""A comma parts names, unless it belongs to one."""

import pytest

import dsstools
from dsstools.feeder.names import listed
from tests.opendss.scripting import write

SCRIPT = """
New Circuit.c basekV=11 bus1=grid
New "Line.l,1" bus1=grid bus2="Main St, 5" r1=0.3 x1=0.3 r0=0.6 x0=0.9 length=3
New Line.l2 bus1="Main St, 5" bus2="a,b" r1=0.3 x1=0.3 r0=0.6 x0=0.9 length=3
New "Load.shop,old" bus1="a,b" kV=11 kW=900
Set VoltageBases=[11]
CalcVoltageBases
Solve
"""


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    return write(tmp_path_factory.mktemp("commas"), {"Master.dss": SCRIPT})


def test_names_with_commas_work_in_a_list_and_in_one_text(master):
    feeder = dsstools.load(master)
    names = ["a,b.1", "grid", "main st, 5.2", "load.shop,old", "line.l,1", "a,b.*", "x", "y.1"]
    assert listed(", ".join(names), feeder.network) == listed(names, feeder.network) == names
    matrix = dsstools.sensitivities(feeder, inject=["a,b.1"], observe="Main St, 5.2,grid.1").dvm_dp
    assert (list(matrix.index), list(matrix.columns)) == (["main st, 5.2", "grid.1"], ["a,b.1"])


def test_the_report_and_a_prediction_take_them(master, cli, tmp_path):
    assert cli("report", master, "--out", tmp_path / "page.html").status == 0
    assert "main st, 5" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert cli("predict", master, "--p", "a,b.1=10,grid.1=5").status == 0
