"""Start, watch and reuse the child processes that hold the engine.

A script can make the engine write past the end of an array with no error, and nothing but a new
process undoes that. So a process serves one feeder for life, and is never given to another.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Hashable
from functools import cached_property
from pathlib import Path
from typing import IO, Any, cast

from dsstools.errors import InputError
from dsstools.opendss.process.scratch import make_scratch, remove_abandoned, remove_scratch
from dsstools.opendss.process.worker import PROGRESS_FILE, is_access_violation, receive, send
from dsstools.script.recipe import Limits, how_to_raise
from dsstools.util.parallel import check_stop, cores

# The child enters its folder itself. Under Wine, it could never remove one that it was started in.
_BOOT = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from dsstools.opendss.process.worker import serve; serve(sys.argv[1])"
)
_MOST_IDLE = 8
# The engine keeps about 1 MB for each circuit, and its heap never shrinks after a large one.
_MOST_USES = 40
_LARGE_REQUEST_BYTES = 5_000_000
_SHARE_OF_FREE = 0.9
_LEAST_GB = 0.5


class Stopped(InputError):
    """The engine crashed or met a limit, and its process is gone."""

    progress = 0
    """The number of the script's command that it was running, if any."""
    crashed = False


class Worker:
    """One child process, which runs in a scratch folder of its own."""

    feeder: Hashable = None
    """What identifies the feeder that it serves, once it has run a script."""

    def __init__(self) -> None:
        self.scratch, self._log = make_scratch()
        paths = [str(Path(entry).absolute()) for entry in sys.path]
        environment = {k: v for k, v in os.environ.items() if not k.startswith("DSS_")}
        self._process = subprocess.Popen(
            [sys.executable, "-c", _BOOT, str(self.scratch), *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            cwd=self.scratch.parent,
            env=environment | {"OPENBLAS_NUM_THREADS": "1"},
            # Out of reach of the terminal's Ctrl-C: the parent decides what that stops.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        self._requests = cast(IO[bytes], self._process.stdin)
        self._replies = cast(IO[bytes], self._process.stdout)
        self._uses_left = _MOST_USES
        self._owner = os.getpid()
        _every.add(self)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, function: Callable[..., Any], args: tuple, kwargs: dict, limits: Limits) -> Any:
        """Run `function(dss, *args, **kwargs)` in the child."""
        request = pickle.dumps((function, args, kwargs), pickle.HIGHEST_PROTOCOL)
        if len(request) > _LARGE_REQUEST_BYTES:
            self._uses_left = 0
        replies: list[bytes] = []

        def exchange() -> None:
            with contextlib.suppress(EOFError, OSError, ValueError):
                send(self._requests, request)
                replies.append(receive(self._replies))

        # On Windows, neither a time limit nor Ctrl-C can break into the reading of a pipe.
        waiting = threading.Thread(target=exchange, daemon=True)
        deadline = time.monotonic() + limits.seconds
        memory, excess = _MemoryWatch(self._process.pid, limits.memory_gb), None
        try:
            waiting.start()
            while waiting.is_alive() and not excess:
                waiting.join(0.05)
                check_stop()
                if time.monotonic() > deadline:
                    excess = f"after {limits.seconds:g} s. {how_to_raise('seconds')}"
                elif waiting.is_alive():
                    excess = memory.excess()
        except BaseException:  # The reply would reach the next caller.
            self.interrupt()
            raise
        if not replies:
            raise self._stopped(excess if waiting.is_alive() else None)
        error, result = pickle.loads(replies.pop())
        if error:
            if is_access_violation(error):
                self._uses_left = 0
            raise error
        return result

    def release(self) -> None:
        """Drop the circuit and become idle. If too many workers are idle, the oldest stops."""
        if self._owner != os.getpid():
            return
        self._uses_left -= 1
        with contextlib.suppress(OSError):
            if self.alive and self._uses_left > 0:
                send(self._requests, b"")
                _idle.append(self)
                used = [worker for worker in _idle if worker.feeder is not None]
                for oldest in used[: -max(2, min(cores(), _MOST_IDLE))]:
                    if _take(oldest):
                        oldest.stop()
                return
        self.stop()

    def interrupt(self) -> None:
        """End the process, whatever it is doing."""
        self._process.kill()
        self._process.wait()

    def stop(self) -> None:
        """End the process and remove its folder."""
        self.interrupt()
        for stream in (self._requests, self._replies, self._log):
            with contextlib.suppress(OSError):
                stream.close()
        remove_scratch(self.scratch)
        _every.discard(self)

    def disown(self) -> None:
        """In a forked copy of the parent, let go of the pipes, so that they close with it."""
        with Path(os.devnull).open("r+b") as nowhere:
            for pipe in (self._requests, self._replies):
                with contextlib.suppress(ValueError):
                    os.dup2(nowhere.fileno(), pipe.fileno(), inheritable=False)

    def _stopped(self, excess: str | None) -> Stopped:
        self.interrupt()
        stop = Stopped(f"OpenDSS was stopped {excess}" if excess else self._crash())
        stop.crashed = not excess
        with contextlib.suppress(OSError):
            stop.progress = int.from_bytes((self.scratch / PROGRESS_FILE).read_bytes(), "little")
        return stop

    def _crash(self) -> str:
        self._log.seek(0)
        log = self._log.read().decode(errors="replace")
        last_words = "".join(f": {line}" for line in log.strip().splitlines()[-1:])
        return f"OpenDSS crashed (exit status {self._process.returncode}){last_words}"


_idle: list[Worker] = []
_every: set[Worker] = set()
_inherited: list[Worker] = []  # Kept, or Python would warn that their processes still run.


def warm_up() -> None:
    """Start a worker now, unless one is waiting, so that it gets ready while we do other work."""
    if not _idle:
        _idle.append(Worker())


def acquire(feeder: Hashable = None) -> Worker:
    """A worker with an empty engine, for the caller alone until `release`.

    It has run no script but that of `feeder`. Leave that out for a job that runs no user's script.
    """
    worker = _idle_worker(feeder)
    if worker is None:
        worker = _idle_worker(None) or Worker()
        worker.feeder = feeder
        if _idle and all(other.feeder is not None for other in _idle):
            _idle.append(Worker())  # This program loads several feeders: get ready for the next.
    return worker


def _idle_worker(feeder: Hashable) -> Worker | None:
    for worker in _idle[::-1]:
        if worker.feeder == feeder and _take(worker):
            if worker.alive:
                return worker
            worker.stop()
    return None


def _take(worker: Worker) -> bool:
    """Take a worker off the idle list, unless another thread just has."""
    try:
        _idle.remove(worker)
    except ValueError:
        return False
    return True


@atexit.register
def _stop_all() -> None:
    for worker in list(_every):
        worker.stop()
    with contextlib.suppress(OSError):
        remove_abandoned()


def _after_fork() -> None:
    for worker in _every:
        worker.disown()
    _inherited.extend(_every)
    _every.clear()
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class _MemoryWatch:
    """Watches a child's memory. Only `excess` asks the system, so a quick job costs nothing."""

    def __init__(self, pid: int, limit_gb: float | None) -> None:
        self._pid, self._limit_gb = pid, limit_gb

    def excess(self) -> str | None:
        """The end of a message, if the process is over its limit."""
        import psutil

        try:
            used_gb = sum(process.memory_info().rss for process in self._processes) / 1e9
        except psutil.Error:
            return None
        if self._limit_gb is None:
            from dsstools.io.capacity import available_memory

            self._limit_gb = used_gb + max(_SHARE_OF_FREE * available_memory() / 1e9, _LEAST_GB)
        if used_gb <= self._limit_gb:
            return None
        return f"on using more than {self._limit_gb:.3g} GB of memory. {how_to_raise('memory_gb')}"

    @cached_property
    def _processes(self) -> list[Any]:
        import psutil

        process = psutil.Process(self._pid)
        # In a virtual environment, Windows starts a launcher, and that starts Python.
        return [process, *(process.children() if sys.platform == "win32" else ())]
