"""A solved circuit in a child process."""

import threading
import weakref
from collections.abc import Callable
from typing import Any, Self, TypeVar

from dsstools.errors import InputError, WarningText
from dsstools.opendss.process.pool import Stopped, acquire, warm_up
from dsstools.script import Script

__all__ = ["Session", "warm_up"]

T = TypeVar("T")


class Session:
    """A child process that has run a script, repaired the circuit and solved it tightly.

    Sessions are independent of each other, and any thread may use or close one.

    Attributes:
        warnings: One line for each repair or assumption.
        dead_nodes: The nodes that no source reaches. The engine holds them at exactly 0 V.
    """

    def __init__(self, script: Script) -> None:
        self.script = script
        self._turn = threading.Lock()
        self._worker = acquire()
        self._release = weakref.finalize(self, self._worker.release)
        self._release.atexit = False
        try:
            self.warnings, self.dead_nodes = self.call(_build, script)
        except Stopped as stop:
            self.close()
            place = script.name
            if stop.progress:
                _, source, line = script.commands[stop.progress - 1]
                place = f"{source}, line {line}"
            raise InputError(f"{place}: {stop}") from None
        except BaseException:
            self.close()
            raise

    def call(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        """Run a module-level `function(dss, *args, **kwargs)` in the child, within the limit."""
        with self._turn:
            if not self._release.alive:
                raise RuntimeError("the session is closed")
            return self._worker.call(function, args, kwargs, self.script.limits.seconds)

    def close(self) -> None:
        """Give the child back, or end it if another thread is still waiting for it."""
        if self._turn.locked():
            self._worker.interrupt()
        with self._turn:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _build(dss: Any, script: Script) -> tuple[tuple[WarningText, ...], tuple[str, ...]]:
    from dsstools.opendss.loading.repairs import build  # Only the child should import the engine.

    built = build(dss, script)
    for name in script.held:
        dss.Circuit.SetActiveElement(name)
        dss.CktElement.Enabled(True)  # The command would be an edit, which resets a control.
    return built
