"""Feed the kernel: lay the factors out for it, and share the panels among threads."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csc_array, csr_array

from dsstools.lanes import aligned
from dsstools.model.factors import Factors
from dsstools.parallel import run_threads, thread_limit
from dsstools.sensitivity import kernel
from dsstools.sensitivity.kernel import TILE_ROWS, WIDTH, Compressed

_WORKSPACE_BYTES = 256 * 2**20  # For the panels of all threads together.
_ENTRIES_PER_THREAD = 2**20  # Starting a thread for fewer costs more than it saves.
_ENTRIES_PER_TASK = 2**21  # Threads that write into the same huge page wait for each other.


@dataclass(frozen=True)
class _Triangles:
    """L·U as (1 + lower)·diag(scale)⁻¹·(1 + upper), with `lower` by columns and `upper` by rows.

    Swapping the two gives the transpose in the same form.
    """

    lower: Compressed
    scale: np.ndarray
    upper: Compressed


_triangles: WeakKeyDictionary[Factors, _Triangles] = WeakKeyDictionary()


def with_kernel(
    factors: Factors,
    sources: Sequence[csc_array | csr_array],
    targets: Sequence[csc_array | csr_array],
    *,
    transpose: bool,
) -> list[list[np.ndarray]]:
    """result[s][t] = (targets[t] @ J⁻¹ @ sources[s])ᵀ, or sources[s] @ J⁻¹ @ targets[t]."""
    if factors not in _triangles:
        _triangles[factors] = _split(factors)
    triangles = _triangles[factors]
    lower, upper = triangles.lower, triangles.upper
    before, after = factors.lu.perm_r, factors.lu.perm_c
    if transpose:
        lower, upper, before, after = upper, lower, after, before
    right = [_permuted(source, before) for source in sources]
    left = [_permuted(target, after) for target in targets]
    read = np.concatenate([np.zeros(0, np.uint32), *(indices for _, indices, _ in left)])
    wanted = kernel.rows_for(upper, read)
    counts, lengths = ([len(starts) - 1 for starts, _, _ in side] for side in (right, left))
    result = [[np.empty((count, length)) for length in lengths] for count in counts]

    span = WIDTH * max(_ENTRIES_PER_TASK // (WIDTH * max([factors.order, *lengths])), 1)
    tasks: SimpleQueue[tuple[int, range]] = SimpleQueue()
    for source, count in enumerate(counts):
        for first in range(0, count, span):
            tasks.put((source, range(first, min(first + span, count), WIDTH)))

    def work(_: int, stop: threading.Event) -> None:
        panel, tile = aligned(factors.order, WIDTH), aligned(TILE_ROWS, WIDTH)
        while not stop.is_set() and (task := _next(tasks)):
            source, firsts = task
            for first in firsts:
                count = min(WIDTH, counts[source] - first)
                kernel.solve(
                    lower, triangles.scale, upper, right[source], first, count, wanted, panel
                )
                for rows, out in zip(left, result[source], strict=True):
                    kernel.project(rows, panel, tile, out[first : first + count])

    threads = min(
        thread_limit(),
        tasks.qsize(),
        sum(counts) * factors.order // _ENTRIES_PER_THREAD,
        max(_WORKSPACE_BYTES // (8 * WIDTH * factors.order), 2),
    )
    run_threads(work, threads)
    return result


def _next(tasks: SimpleQueue[tuple[int, range]]) -> tuple[int, range] | None:
    try:
        return tasks.get_nowait()
    except Empty:
        return None


def _split(factors: Factors) -> _Triangles:
    upper = factors.lu.U.tocsr()
    scale = 1 / upper.diagonal()
    upper.data *= np.repeat(scale, np.diff(upper.indptr))
    return _Triangles(_off_diagonal(factors.lu.L), scale, _off_diagonal(upper))


def _off_diagonal(triangle: csc_array | csr_array) -> Compressed:
    """Each row or column of a triangular factor holds its diagonal entry exactly once."""
    steps = np.arange(len(triangle.indptr), dtype=triangle.indptr.dtype)
    keep = triangle.indices != np.repeat(steps[:-1], np.diff(triangle.indptr))
    return _compressed(triangle.indptr - steps, triangle.indices[keep], triangle.data[keep])


def _permuted(vectors: csc_array | csr_array, positions: np.ndarray) -> Compressed:
    return _compressed(vectors.indptr, positions[vectors.indices], vectors.data)


def _compressed(starts: np.ndarray, indices: np.ndarray, values: np.ndarray) -> Compressed:
    """Fresh arrays of fixed types, so that the kernel is compiled only once."""
    return starts.astype(np.uint32), indices.astype(np.uint32), values.astype(np.float64)
