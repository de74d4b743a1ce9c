"""Share columns out among engines, each in a process of its own."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import TypeVar

import numpy as np

from dsstools.errors import InputError
from dsstools.sensitivity.linearisation import Linearisation
from dsstools.sensitivity.result import Progress
from dsstools.validation.rig import Column, Rig

T = TypeVar("T")

_CHUNK_ENTRIES = 200_000  # nodes × columns in one call to an engine
_MOST_IN_CHUNK = 64
_ENTRIES_PER_ENGINE = 100_000  # Less work than this does not pay for starting one.


def map_columns(
    job: Callable[[Rig, list[Column]], Sequence[T]],
    linear: Linearisation,
    columns: list[Column],
    *,
    jobs: int | None,
    progress: Progress,
    tolerance: float = 1e-12,
) -> dict[Column, T]:
    """`job(rig, chunk)` for chunks of the columns. One thread drives each engine."""
    nodes = linear.feeder.network.size
    size = int(np.clip(_CHUNK_ENTRIES // nodes, 2, _MOST_IN_CHUNK))
    chunks = [columns[k : k + size] for k in range(0, len(columns), size)]
    if jobs is None:
        jobs = min(os.cpu_count() or 1, 1 + nodes * len(columns) // _ENTRIES_PER_ENGINE)
    elif jobs < 1:
        raise InputError(f"jobs must be 1 or more, not {jobs}")
    jobs = max(min(jobs, len(chunks)), 1)
    results: dict[Column, T] = {}
    stop = threading.Event()

    def work(share: list[list[Column]]) -> None:
        with Rig(linear, tolerance=tolerance) as rig:
            for chunk in share:
                if stop.is_set():
                    return
                results.update(zip(chunk, job(rig, chunk), strict=True))
                if progress:
                    progress(len(results), len(columns))

    with ThreadPoolExecutor(jobs) as pool:
        try:
            for done in as_completed([pool.submit(work, chunks[k::jobs]) for k in range(jobs)]):
                done.result()
        finally:
            stop.set()
    return results
