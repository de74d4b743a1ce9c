"""A program written against a release keeps working. The records are never written again."""

import json
from pathlib import Path

import pytest

import dsstools
from tests.released.interface import describe

RECORDS = sorted(Path(__file__).parent.glob("v*.json"))


def accepts(now, then):
    """Whether every call that fitted the old parameters fits the new ones, and means the same."""
    in_order = [[each for each in side if not each.startswith("*")] for side in (now, then)]
    names = {each.partition("=")[0] for each in then}
    added = [each for each in now if each.partition("=")[0] not in names]
    kept = [
        each in now or (each.removeprefix("*") in now) or any(n.startswith(f"{each}=") for n in now)
        for each in then
    ]
    same_order = all(
        new.partition("=")[0] == old.partition("=")[0] for new, old in zip(*in_order, strict=False)
    )
    return all(kept) and same_order and all("=" in each or each[:2] == "**" for each in added)


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.stem)
def test_every_released_name_parameter_and_option_is_kept(record):
    now, then = describe(), json.loads(record.read_text(encoding="utf-8"))
    assert [name for name in then if name not in now] == []
    assert {name: now[name] for name in then if not accepts(now[name], then[name])} == {}


@pytest.mark.parametrize(
    "now", [["b=1"], ["b=1", "a"], ["a", "b=2"], ["a", "*b=1"], ["a", "b=1", "*c"]]
)
def test_a_lost_moved_or_changed_parameter_is_seen(now):
    assert accepts(["a", "b=1", "*c=2"], ["a", "b=1"])
    assert not accepts(now, ["a", "b=1"])


def test_the_documented_import_paths_are_kept():
    from dsstools.feeder.catalog import UnavailableError

    assert issubclass(UnavailableError, dsstools.InputError)
