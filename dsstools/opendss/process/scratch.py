"""The temporary folder in which an engine's process runs."""

import os
import re
import shutil
import socket
import sys
import tempfile
import time
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from dsstools.opendss.process.worker import no_scratch

_PATIENCE_SECONDS = 2.0


def make_scratch() -> tuple[Path, IO[bytes]]:
    """A new folder, and a log outside it: Windows would not remove a folder with an open file."""
    try:
        with ExitStack() as undo:
            log = undo.enter_context(tempfile.TemporaryFile())
            folder = Path(tempfile.mkdtemp(prefix=f"{_prefix()}{os.getpid()}-"))
            undo.pop_all()
    except OSError as error:
        raise no_scratch(tempfile.tempdir or "of this machine", error) from None
    return folder, log


def remove_scratch(folder: Path) -> None:
    """Windows lets go of a process's files and folder a moment after it has ended."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    shutil.rmtree(folder, ignore_errors=True)
    while folder.exists() and time.monotonic() < deadline:
        time.sleep(0.02)
        shutil.rmtree(folder, ignore_errors=True)


def remove_abandoned() -> None:
    """Remove the folders of processes that were killed together with their engines."""
    if tempfile.tempdir is None:
        return
    prefix = _prefix()
    for folder in Path(tempfile.gettempdir()).glob(f"{prefix}*"):
        owner = re.fullmatch(rf"{prefix}(\d{{1,9}})-\w{{8}}", folder.name)
        if owner and int(owner[1]) != os.getpid():
            import psutil

            if not psutil.pid_exists(int(owner[1])):
                shutil.rmtree(folder, ignore_errors=True)


def _prefix() -> str:
    """Machines and containers may share a temporary folder, but not their processes' numbers."""
    machine = socket.gethostname()
    if sys.platform == "linux":
        machine += os.path.realpath("/proc/self/ns/pid").rpartition("/")[2]
    return f"dsstools-{zlib.crc32(machine.encode()):08x}-"
