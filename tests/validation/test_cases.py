"""Circuits that are hard on the reference."""

from pathlib import Path

import pytest

import dsstools
from tests.circuits import assert_exact, feeder_of, line_with, wired

CASES = Path(__file__).parents[1] / "cases" / "devices"


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("corner-at-night", {"wrt": "p,q,pset,vsource"}),
        ("gfm-amplimit", {"wrt": "p"}),
        ("idle-neutral", {"of": "im", "wrt": "all"}),
        ("wye-load-on-delta", {}),
        ("wye-storage-on-delta", {}),
    ],
)
def test_every_column_is_resolved_and_right(case, options):
    assert_exact(dsstools.load(CASES / f"{case}.dss"), sample="all", **options)


def test_our_own_solver_never_stands_in_for_opendss():
    with pytest.raises(dsstools.NoSolutionError, match="cannot prove"):
        dsstools.validate(dsstools.load(CASES / "later-ncim.dss"))


@pytest.mark.parametrize("unit", ["irradiance=1", "irradiance=0.6 EffCurve=eff"])
def test_the_watts_of_a_controlled_pv_system_at_pmpp_or_with_losses(unit):
    body = f"""
        New XYCurve.eff npts=2 xarray=[0 1] yarray=[0.7 0.97]
        New PVSystem.u {wired("3-phase wye")} Pmpp=300 kVA=400 {unit}
        New InvControl.c mode=voltvar vvc_curve1=vv"""
    assert_exact(feeder_of(line_with(body)), of="vm,loss", wrt="pset", inject="pvsystem.u")
