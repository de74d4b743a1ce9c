import contextlib

import opendssdirect
import pytest
from dss import DSSException
from hypothesis import given, settings
from hypothesis import strategies as st

from dsstools.script import policy
from dsstools.script.data.shapes import WHOLE_FILES
from dsstools.script.syntax import join, split
from dsstools.script.vocabulary import CLASSES, COMMANDS, OPTIONS, PROPERTIES

PIECES = [*"ab1.=,!/ \t\"'[](){}|~", " ", "=", "kw", "//", " = "]
lines = st.lists(st.sampled_from(PIECES), max_size=14).map("".join)


@pytest.fixture(scope="module")
def engine():
    changes_folder = opendssdirect.Basic.AllowChangeDir()
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    opendssdirect.Basic.AllowChangeDir(changes_folder)
    dss.Text.Commands(["new circuit.a", "new line.a"])
    return dss


def as_the_engine_splits(dss, line):
    dss.Parser.CmdString(line)
    pairs = []
    while (pair := (dss.Parser.NextParam(), dss.Parser.StrValue()))[1]:
        pairs.append(pair)
    return pairs


@settings(max_examples=400)
@given(lines)
def test_a_line_splits_as_in_the_engine_before_and_after_it_is_rewritten(engine, line):
    parameters = split(line)
    pairs = [(name, value) for name, value, _ in parameters]
    assert pairs == as_the_engine_splits(engine, line)
    assert as_the_engine_splits(engine, join("new", parameters))[1:] == pairs


def test_the_commands_and_options_are_the_engines(engine):
    executive = engine.Executive
    commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
    options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
    assert (list(COMMANDS.words), list(OPTIONS.words)) == (commands, options)
    assert {*policy.RUN, *policy.OUTPUT, *policy.SYNONYMS} <= set(commands)
    assert set(options) >= policy.OUTPUT_OPTIONS | policy.IDLE_OPTIONS


def test_every_class_that_touches_files_is_screened_with_the_engines_properties(engine):
    risky = policy.LIBRARY_PROPERTIES | set(WHOLE_FILES)
    assert tuple(map(str.lower, engine.Basic.Classes())) == CLASSES
    for kind in map(str.lower, engine.Basic.Classes()):
        with contextlib.suppress(DSSException):
            engine.Text.Command(f"new {kind}.a")
        engine.Text.Command(f"select {kind}.a")
        names = tuple(name.lower() for name in engine.Element.AllPropertyNames())
        if kind in PROPERTIES:
            assert PROPERTIES[kind].words == names
        else:  # A relay's trace goes to the event log, in memory.
            assert not risky & set(names)
            assert "debugtrace" not in names or kind == "relay"
