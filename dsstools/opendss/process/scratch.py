"""The temporary folder in which an engine's process runs."""

import os
import shutil
import tempfile
import time
from pathlib import Path

from dsstools.opendss.process.worker import LOG_FILE, no_scratch

_PATIENCE_SECONDS = 2.0


def make_scratch() -> Path:
    """A new folder, with an empty log."""
    try:
        folder = Path(tempfile.mkdtemp(prefix=f"dsstools-{os.getpid()}-"))
        (folder / LOG_FILE).touch()
    except OSError as error:
        raise no_scratch(tempfile.tempdir or "of this machine", error) from None
    return folder


def remove_scratch(folder: Path) -> None:
    """Windows lets go of a process's files and folder a moment after it has ended."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    shutil.rmtree(folder, ignore_errors=True)
    while folder.exists() and time.monotonic() < deadline:
        time.sleep(0.02)
        shutil.rmtree(folder, ignore_errors=True)
