"""Users are shown what is theirs to use, and no more."""

import pickle
import pydoc
import re

import pytest

import dsstools

INTERNAL = ["network", "point", "script", "origin", "equations", "provenance", "warn", "warned"]


@pytest.fixture(scope="module")
def feeder():
    return dsstools.load("ieee13")


def test_a_feeder_shows_only_its_public_attributes(feeder):
    assert all(hasattr(pickle.loads(pickle.dumps(feeder)), name) for name in INTERNAL)
    assert feeder.equations.network is feeder.network  # It is now among the instance's own.
    assert {name for name in dir(feeder) if not name.startswith("__")} == {
        *("name", "warnings", "conditions", "dead_nodes", "nodes", "taps", "devices"),
        *("admittance", "jacobian", "summary"),
    }


def test_help_names_no_internal(feeder):
    text = pydoc.plaintext.document(type(feeder))
    assert "admittance(self)" in text
    assert re.findall(rf"\b(?:{'|'.join(INTERNAL)})(?:\(|:| =|\n)", text) == []


def test_a_result_shows_its_matrices_and_not_how_it_is_saved(feeder):
    result = dsstools.sensitivities(feeder, wrt="tap")
    assert {"dvm_dtap", "nodes", "save"} <= set(dir(result))
    assert "TABLES" not in dir(result) and result.TABLES
    assert re.findall("TABLES|_write|_matrices", pydoc.plaintext.document(type(result))) == []
