from pathlib import Path

import numpy as np
import pytest

import dsstools
from dsstools.limits import Watched
from dsstools.powerflow.scenarios import ScenarioSolver

FOUR_WIRE = Path(__file__).parent / "cases/devices/four-wire.dss"


def test_a_customer_is_watched_from_phase_to_neutral():
    feeder = dsstools.load(FOUR_WIRE)
    watched = Watched.of(feeder, "house.1")
    assert feeder.nodes.loc["house.1", "vm_pu"] == pytest.approx(0.959, abs=1e-3)
    assert watched.read(feeder.equations) == pytest.approx([0.939], abs=1e-3)


@pytest.mark.parametrize("name", [FOUR_WIRE, "ieee123"])
@pytest.mark.parametrize("rated", ["none", "branches"])
def test_many_scenarios_read_as_each_does_alone(name, rated):
    feeder = dsstools.load(name)
    watched = Watched.of(feeder, rated=rated)
    solver = ScenarioSolver(feeder.network, feeder.point, regulators="control")
    solved = solver.solve(np.outer([0.2, 1.1], feeder.point.power))
    alone = [watched.read(solved.equations(k)) for k in range(2)]
    np.testing.assert_allclose(watched.read_many(solved), alone, atol=1e-7)


def test_control_acts_on_the_voltage_to_neutral():
    result = dsstools.control_voltages(dsstools.load(FOUR_WIRE), vmin=0.95)
    before, after = result.nodes.loc["house.1", ["vm_pu_before", "vm_pu"]]
    assert before < 0.94
    assert after > before + 1e-3
    assert result.met == (after >= 0.95)


@pytest.mark.parametrize("study", [dsstools.hosting_capacity, dsstools.control_voltages])
def test_limits_in_percent_are_refused(study):
    with pytest.raises(dsstools.InputError, match="in pu"):
        study(dsstools.load(FOUR_WIRE), vmin=95, vmax=105)
