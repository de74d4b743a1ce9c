"""Start, watch and reuse the child processes that hold the engine."""

import atexit
import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, cast

from dsstools.errors import InputError
from dsstools.opendss.worker import receive, send

_BOOT = "import sys; sys.path[:] = sys.argv[1:]; from dsstools.opendss.worker import serve; serve()"
_MOST_IDLE = max(2, min(os.cpu_count() or 1, 8))


class Stopped(InputError):
    """The engine crashed or ran out of time, and its process is gone."""


class Worker:
    """One child process, which runs in a scratch folder of its own."""

    def __init__(self) -> None:
        self.scratch = Path(tempfile.mkdtemp(prefix="dsstools-"))
        paths = [str(Path(entry).absolute()) for entry in sys.path]
        environment = {k: v for k, v in os.environ.items() if not k.startswith("DSS_")}
        with (self.scratch / "stderr").open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, *paths],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self.scratch,
                env=environment | {"OPENBLAS_NUM_THREADS": "1"},
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        self._requests = cast(IO[bytes], self._process.stdin)
        self._replies = cast(IO[bytes], self._process.stdout)
        _every.add(self)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, function: Callable[..., Any], args: tuple, kwargs: dict, seconds: float) -> Any:
        """Run `function(dss, *args, **kwargs)` in the child."""
        request = pickle.dumps((function, args, kwargs), pickle.HIGHEST_PROTOCOL)
        late = threading.Event()

        def give_up() -> None:
            late.set()
            self._process.kill()

        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), give_up)
        timer.daemon = True
        try:
            timer.start()
            send(self._requests, request)
            reply = receive(self._replies)
        except (EOFError, OSError):
            self._process.kill()
            self._process.wait()
            raise Stopped(_too_slow(seconds) if late.is_set() else self._crash()) from None
        except BaseException:  # Ctrl-C: the reply would reach the next caller.
            self.stop()
            raise
        finally:
            timer.cancel()
        error, result = pickle.loads(reply)
        if error:
            raise error
        return result

    def release(self) -> None:
        """Drop the circuit, and wait for the next user if there is room."""
        with contextlib.suppress(OSError):
            if self.alive and len(_idle) < _MOST_IDLE:
                send(self._requests, b"")
                _idle.append(self)
                return
        self.stop()

    def stop(self) -> None:
        """End the process and remove its folder."""
        self._process.kill()
        self._process.wait()
        for pipe in (self._requests, self._replies):
            with contextlib.suppress(OSError):
                pipe.close()
        shutil.rmtree(self.scratch, ignore_errors=True)
        _every.discard(self)

    def _crash(self) -> str:
        log = (self.scratch / "stderr").read_text(encoding="utf-8", errors="replace")
        last_words = "".join(f": {line}" for line in log.strip().splitlines()[-1:])
        return f"OpenDSS crashed (exit status {self._process.returncode}){last_words}"


_idle: list[Worker] = []
_every: set[Worker] = set()


def warm_up() -> None:
    """Start a worker now, unless one is waiting, so that it gets ready while we do other work."""
    if not _idle:
        _idle.append(Worker())


def acquire() -> Worker:
    """A worker with an empty engine, for the caller alone until `release`."""
    with contextlib.suppress(IndexError):
        while not (worker := _idle.pop()).alive:
            worker.stop()
        return worker
    return Worker()


def _too_slow(seconds: float) -> str:
    return (
        f"OpenDSS was stopped after {seconds:g} s. If it needs longer, raise the limit with "
        "--max-seconds, or limits=dsstools.Limits(seconds=...)"
    )


@atexit.register
def _stop_all() -> None:
    for worker in list(_every):
        worker.stop()
