from pathlib import Path

import pytest

import dsstools
from dsstools.limits import Watched

FOUR_WIRE = Path(__file__).parent / "cases/devices/four-wire.dss"


def test_a_customer_is_watched_from_phase_to_neutral():
    feeder = dsstools.load(FOUR_WIRE)
    watched = Watched.of(feeder, "house.1")
    assert feeder.nodes.loc["house.1", "vm_pu"] == pytest.approx(0.959, abs=1e-3)
    assert watched.read(feeder.equations) == pytest.approx([0.939], abs=1e-3)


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
