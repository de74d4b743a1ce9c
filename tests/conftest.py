"""Fixtures that every test may use."""

import faulthandler
import gc
import os
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from dsstools.cli import main
from dsstools.feeder import download
from dsstools.opendss import session
from dsstools.opendss.process import pool

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

PUBLISHED = Path(os.environ.get("DSSTOOLS_FEEDERS") or "no folder").absolute()
_FEEDER_OF = session._feeder_of

if "WINELOADER" in os.environ and sys.platform == "win32":
    # Wine 8 writes outside its buffer when it expands "C:" from another drive, as the engine's
    # `Redirect` makes it do. So the tests' files stay on the drive of the working directory.
    _scratch = Path("/tmp/dsstools-wine").absolute()
    _scratch.mkdir(exist_ok=True)
    tempfile.tempdir = os.environ["TEMP"] = os.environ["TMP"] = str(_scratch)


def pytest_addoption(parser):
    parser.addoption(
        "--rewrite-outputs", action="store_true", help="Put the real outputs into the manual."
    )


def pytest_sessionstart():
    if sys.platform == "win32":  # It would report each fault that the engine catches as fatal.
        faulthandler.disable()
    # Thousands of tiny circuits would spend longer in starting new engines than in solving.
    pool._MOST_USES = 200
    session._feeder_of = lambda script: "any feeder"


def pytest_collection_finish():
    """Spare the garbage collector from searching the modules and the tests again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("published") and not PUBLISHED.is_dir():
        pytest.skip("DSSTOOLS_FEEDERS does not name a folder of the public feeders")


@pytest.fixture(autouse=True)
def no_downloads(monkeypatch, tmp_path):
    """Keep every test off the network, and out of the user's cache."""
    monkeypatch.setattr(download, "ADDRESS", "no-such-protocol://")
    monkeypatch.setattr(download, "cache_folder", lambda: tmp_path / "cache")


@pytest.fixture
def separate_engines(monkeypatch):
    """Give each feeder its own engine process, as the product does."""
    monkeypatch.setattr(session, "_feeder_of", _FEEDER_OF)


@pytest.fixture(scope="session")
def published():
    """The folder of the public feeders. Mark the test `published`."""
    return PUBLISHED


@pytest.fixture
def cli(capsys):
    """Run a command, and give its `status`, `out` and `err`."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code or 0, out=printed.out, err=printed.err)

    return run
