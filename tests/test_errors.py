import pickle

import pytest

import dsstools
from dsstools.errors import WarningText, did_you_mean


def test_a_warning_is_text_with_a_code_that_survives_processes_and_files(tmp_path):
    with pytest.warns(dsstools.FeederWarning, match="floating") as given:
        feeder = dsstools.load("ieee123")
    codes = [text.code for text in feeder.warnings]
    assert "floating" in codes
    assert [each.message.code for each in given] == codes
    assert [str(each.message) for each in given] == list(feeder.warnings)
    assert [text.code for text in pickle.loads(pickle.dumps(feeder)).warnings] == codes
    dsstools.power_flow(feeder).save(tmp_path)
    assert "floating" in [text.code for text in dsstools.read(tmp_path).warnings]


def test_words_before_a_warning_keep_its_code():
    text = WarningText("corner", "on a corner").after("north")
    assert (text, text.code) == ("north: on a corner", "corner")


def test_a_hint_names_what_is_near_and_nothing_else():
    assert did_you_mean("Reg", ["reg1", "load"]) == ". Did you mean reg1?"
    assert did_you_mean("zzz", ["reg1", "load"]) == ""
