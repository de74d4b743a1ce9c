"""A solved circuit in a child process."""

from collections.abc import Callable
from typing import Any, TypeVar

from dsstools.opendss.pool import acquire, warm_up
from dsstools.opendss.script import Script
from dsstools.opendss.solve import solve_tightly, tighten

__all__ = ["Session", "warm_up"]

T = TypeVar("T")


def _build(dss: Any, script: Script) -> None:
    for command in script.commands:
        dss.Text.Command(command)
    tighten(dss)
    solve_tightly(dss)


class Session:
    """A child process that has run a script, repaired the circuit and solved it tightly."""

    def __init__(self, script: Script) -> None:
        self.script = script
        self.notes: tuple[str, ...] = ()
        self.dead_nodes: tuple[str, ...] = ()
        self._worker = acquire()
        try:
            self.call(_build, script)
        except BaseException:
            self.close()
            raise

    def call(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        """Run a module-level `function(dss, *args, **kwargs)` in the child."""
        return self._worker.call(function, args, kwargs, self.script.limits.seconds)

    def close(self) -> None:
        self._worker.release()

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
