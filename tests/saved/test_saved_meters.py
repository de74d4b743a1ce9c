"""Saved results of the estimators open whole. Their folders are never written again."""

from pathlib import Path

import pytest

import dsstools

V2 = Path(__file__).parent / "v2"


def test_a_state_opens():
    state = dsstools.read(V2 / "state")
    assert (state.time, state.vm_pu.shape) == ("1", (2, 6))
    assert state.nodes.at["b.1", "vm_pu"] == pytest.approx(0.99056549)
    assert state.meters.at["b.2", "status"] == "dead"


def test_a_model_free_estimate_opens():
    found = dsstools.read(V2 / "model-free")
    assert found.dvm_dp.at["b.1", "b.1"] == pytest.approx(0.0031845825)
    assert found.dvm_dp_pf_stderr.shape == (2, 2)
