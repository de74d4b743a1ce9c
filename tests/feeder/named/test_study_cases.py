import math

import numpy as np
import pytest

every_feeder = pytest.mark.parametrize(
    "base", ["ieee13", "ieee123", pytest.param("ckt5", marks=pytest.mark.published)]
)
NODES = {"ieee13": 41, "ieee123": 275, "ckt5": 3440}
INVERTERS = {"ieee13": 2, "ieee123": 8, "ckt5": 25}
DELTA_LOADS = {"ieee13": 3, "ieee123": 7, "ckt5": 50}
TIGHTLY = (
    "BatchEdit InvControl..* VoltageChangeTolerance=1e-11 VarChangeTolerance=1e-11 "
    "ActivePChangeTolerance=1e-11",
    "Set Tolerance=1e-12 MaxIterations=300 MaxControlIter=1000",
    "Solve",
)


def drawn_kva(dss):
    return np.array(dss.CktElement.Powers()).view(complex).sum()


@every_feeder
@pytest.mark.parametrize("case", "abc")
def test_a_case_converges_tightly_with_loads_at_constant_power(run, base, case):
    dss = run(f"{base}-{case}", *TIGHTLY)
    magnitudes = dss.Circuit.AllBusMagPu()
    assert dss.Solution.Converged()
    assert len(magnitudes) == NODES[base]
    assert 0.95 < min(magnitudes) < max(magnitudes) < 1.06
    assert dss.PVsystems.Count() == INVERTERS[base]
    assert dss.RegControls.Count() >= 3
    assert all(abs(control.TapNumber()) < 16 for control in dss.RegControls)
    for load in dss.Loads:
        assert drawn_kva(dss) == pytest.approx(complex(load.kW(), load.kvar()), rel=1e-8)


@every_feeder
def test_case_a_has_the_same_loads_as_case_b_but_all_to_ground(run, base):
    def loads(case):
        dss = run(f"{base}-{case}")
        across = sum(0 not in dss.CktElement.NodeOrder() for _ in dss.Loads)
        return across, {load.Name(): (load.kW(), load.kvar()) for load in dss.Loads}

    across, powers = loads("b")
    assert across == DELTA_LOADS[base]
    assert loads("a") == (0, powers)


@every_feeder
@pytest.mark.parametrize("case", "ab")
def test_inverters_hold_their_power_factor_in_cases_a_and_b(run, base, case):
    dss = run(f"{base}-{case}", *TIGHTLY)
    for inverter in dss.PVsystems:
        expected = inverter.Pmpp() * complex(-1, math.tan(math.acos(0.95)))
        assert drawn_kva(dss) == pytest.approx(expected, rel=1e-8)


@every_feeder
def test_inverters_are_well_inside_their_slope_in_case_c(run, base):
    dss = run(f"{base}-c", *TIGHTLY)
    for inverter in dss.PVsystems:
        phases = dss.CktElement.NumPhases()
        base_volts = 1000 * float(dss.Properties.Value("kv")) / math.sqrt(phases)
        pu = np.mean(dss.CktElement.VoltagesMagAng()[: 2 * phases : 2]) / base_volts
        assert 0.95 < pu < 1.05
        expected = inverter.Pmpp() * complex(1, -7.5 * (pu - 1))
        assert -drawn_kva(dss) == pytest.approx(expected, rel=1e-8)


def test_the_ring_of_ieee123_is_closed(run, volts):
    nodes = volts(run("ieee123-b"))
    for phase in "123":
        assert nodes[f"151.{phase}"] == pytest.approx(nodes[f"300.{phase}"], rel=1e-6)


def test_the_transformer_of_ieee13_is_delta_wye(run, volts):
    nodes = volts(run("ieee13-b"))
    assert np.angle(nodes["633.1"] / nodes["634.1"], deg=True) == pytest.approx(30, abs=3)
