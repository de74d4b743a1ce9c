"""Which jobs get compiled code, so that small ones never wait for the compiler.

The choice follows from the size of the job alone, and never from what has run or been compiled
before. So the same call always takes the same route, and gives the same bits. A caller that will
make many small calls gives their total as the size.
"""

import sys
from functools import cache
from typing import Any

LONG_LOOP = 10_000
"""How many calls to expect of a loop whose length is not known."""

SHORT_LOOP = 100
"""How many calls to expect of a function that users often, but not always, call in a loop."""

# Loading compiled code takes longer than this, but only once, and such jobs are often repeated.
_LEAST_SAVING_SECONDS = 0.05
_POWER_FLOW_REPEATS = 2  # The layout is kept, so a few rows of `scenarios` are cheap to repeat.

# Rough costs without compiled code, which only have to be right within a factor of two or three.
_POWER_FLOW_SECONDS, _POWER_FLOW_SECONDS_PER_NODE = 3e-3, 4e-6
# For each entry of the factors and each right-hand side. Small jobs stay in the processor's cache.
_CACHED_SOLVE_SECONDS, _SOLVE_SECONDS, _MOST_CACHED_ENTRIES = 2e-9, 5e-9, 10_000

# What a kernel costs, to be set against those.
_LAYOUT_POWER_FLOWS = 6  # Laying out a network takes as long as these.
_LAYOUT_SOLVES = 8  # Laying out pivoted factors takes as long as these.
_CALL_SECONDS = 3e-4

_WAITING = (
    "dsstools is compiling its solver, which can take half a minute. Later runs will not wait."
)


def compile_power_flows(count: int, nodes: int) -> bool:
    """Whether `count` power flows of a network of so many nodes go to the compiled solver."""
    seconds = count * (_POWER_FLOW_SECONDS + _POWER_FLOW_SECONDS_PER_NODE * nodes)
    return count > _LAYOUT_POWER_FLOWS and _is_worth_loading(_POWER_FLOW_REPEATS * seconds)


def compile_solves(count: int, entries: int, repeats: int = 1) -> bool:
    """Whether `count` solves with factors of so many entries, made `repeats` times, do likewise."""
    per_entry = _CACHED_SOLVE_SECONDS if entries <= _MOST_CACHED_ENTRIES else _SOLVE_SECONDS
    seconds = per_entry * entries * (count - _LAYOUT_SOLVES)
    return seconds > _CALL_SECONDS and _is_worth_loading(repeats * seconds)


def _is_worth_loading(saving_seconds: float) -> bool:
    return saving_seconds > _LEAST_SAVING_SECONDS and is_enabled()


def is_enabled() -> bool:
    """False if the user has set `NUMBA_DISABLE_JIT`. Asking loads Numba."""
    import numba

    _announce_compiling()
    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


@cache
def _announce_compiling() -> None:
    """Say once on the terminal that the run waits. A kernel that is read from disk is no event."""
    from numba.core import event

    class Announcer(event.Listener):
        has_spoken = False

        def on_start(self, started: Any) -> None:
            is_ours = started.data["dispatcher"].py_func.__module__.startswith("dsstools.")
            # A progress bar stands in for `sys.stderr`, and prints above itself.
            if is_ours and not self.has_spoken and sys.__stderr__ and sys.__stderr__.isatty():
                self.has_spoken = True
                print(_WAITING, file=sys.stderr, flush=True)

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
