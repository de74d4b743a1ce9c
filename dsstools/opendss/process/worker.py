"""The child process that holds the engine, so that a crash or an endless solve stays inside it.

It answers one pickled request after another on its standard streams. A request is a function
and its arguments; the reply is `(error, result)`.
"""

import contextlib
import os
import pickle
import queue
import shutil
import threading
import traceback
from pathlib import Path
from typing import IO, Any

from dsstools.errors import DssToolsError, InputError, NoSolutionError
from dsstools.opendss.process.context import import_engine, new_context

CONTROLS_DID_NOT_SETTLE = 485
PROGRESS_FILE = "progress"
_HEADER_BYTES = 8
_TESTED_ENGINE = "0.14.5"

_scratch: Path | None = None


def send(stream: IO[bytes], message: bytes) -> None:
    """Write one message."""
    stream.write(len(message).to_bytes(_HEADER_BYTES, "little"))
    stream.write(message)
    stream.flush()


def receive(stream: IO[bytes]) -> bytes:
    """Read one message. Raises `EOFError` if the other process has gone."""
    header = stream.read(_HEADER_BYTES)
    size = int.from_bytes(header, "little")
    message = stream.read(size)
    if len(header) < _HEADER_BYTES or len(message) < size:
        raise EOFError
    return message


def our_error(error: Exception) -> DssToolsError:
    """One of the engine's errors as one of ours, on one line."""
    number, text = error.args
    kind = NoSolutionError if number == CONTROLS_DID_NOT_SETTLE else InputError
    return kind(f"{' '.join(text.split())[:400]} (OpenDSS error {number})")


def is_access_violation(error: BaseException) -> bool:
    """Whether the engine has caught itself at a bad address, and may have damaged its memory."""
    return "access violation" in str(error).lower()


def no_scratch(folder: object, error: OSError) -> InputError:
    """The error for a temporary folder that is full, or cannot be written to."""
    return InputError(
        f"OpenDSS needs room in the temporary folder {folder}: {error.strerror or error}.\n"
        "Free some space there, or name another folder in the environment variable TMPDIR"
    )


def require_tested_engine(description: str) -> None:
    """Refuse any other version, whose laws and memory may differ in ways that no check shows."""
    if f" version {_TESTED_ENGINE} " not in description:
        raise InputError(
            f"the OpenDSS engine here is {description.split(' revision')[0]}, and dsstools follows "
            f'version {_TESTED_ENGINE} to the letter.\nRun: pip install "dss-python==0.15.7" '
            '"opendssdirect.py==0.9.4"'
        )


def scratch_folder() -> Path:
    """The folder for the engine's files. Only the engine's own process has one."""
    if _scratch is None:
        raise RuntimeError("a script can only be run in the engine's process: use a Session")
    return _scratch


def serve(folder: str) -> None:
    """Work in this scratch folder, and answer requests until the parent closes the pipe or dies."""
    global _scratch
    _scratch = scratch = Path(folder).absolute()
    os.chdir(scratch)  # The commands name their data files without a folder.
    requests, replies = _private_streams()
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox, scratch), daemon=True).start()
    import_engine()
    dss = new_context()
    while True:
        message = inbox.get()
        if message:
            send(replies, _answer(dss, message))
        else:  # An empty message ends the session. Options outlive `clear`, so the context goes.
            dss.Basic.ClearAll()
            for file in scratch.iterdir():
                with contextlib.suppress(OSError):
                    file.unlink()
            dss = new_context()


def _private_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Take the pipes away from the standard streams, where the engine prints."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    return requests, replies


def _listen(requests: IO[bytes], inbox: "queue.SimpleQueue[bytes]", scratch: Path) -> None:
    """Pass requests on, and end the process with its parent, even in the middle of a solve."""
    with contextlib.suppress(EOFError, OSError):
        while True:
            inbox.put(receive(requests))
    os.chdir(scratch.parent)  # Windows would not remove the working directory.
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


def _answer(dss: Any, message: bytes) -> bytes:
    from dss import DSSException

    error: Exception
    try:
        require_tested_engine(dss.Basic.Version())
        function, args, kwargs = pickle.loads(message)
        return pickle.dumps((None, function(dss, *args, **kwargs)), pickle.HIGHEST_PROTOCOL)
    except DssToolsError as ours:
        error = ours
    except DSSException as engines:
        error = our_error(engines)
    except OSError as systems:  # The only files here are in the scratch folder.
        error = no_scratch(scratch_folder().parent, systems)
    except MemoryError:
        error = InputError("OpenDSS ran out of memory")
    except Exception:
        error = RuntimeError(f"in the engine's process:\n{traceback.format_exc()}")
    return pickle.dumps((error, None))
