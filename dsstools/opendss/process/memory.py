"""Watch the memory of the engine's process while it runs a job."""

import sys
from functools import cached_property
from typing import Any

from dsstools.script.recipe import how_to_raise

_SHARE_OF_FREE = 0.9
_LEAST_GB = 0.5


class MemoryWatch:
    """Nothing is asked of the system until `excess` is, so a quick job costs nothing."""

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
