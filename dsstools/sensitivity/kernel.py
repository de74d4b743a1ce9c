"""The compiled loops that solve for a panel of right-hand sides at once.

A panel is an array of `WIDTH` columns. Each of its rows is handled as one value, `Lanes`, which
LLVM keeps in whatever vector registers the processor has. A sparse matrix is passed as the arrays
(starts, indices, values) of its rows or its columns. Nothing here checks a bound.

Numba's cache watches only the file that defines a function, so all of this stays in one file.
"""

# Numba passes an intrinsic its first argument itself, which mypy cannot see.
# mypy: disable-error-code="call-arg, var-annotated"

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 32
TILE_ROWS = 64
ENABLED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]

Compressed = tuple[np.ndarray, np.ndarray, np.ndarray]


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    try:  # Numba caches beside the source or, if that is read-only, in the user's cache folder.
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # Neither can be written.
        return numba.njit(nogil=True)(function)


@_compiled
def solve(
    lower: Compressed,
    scale: np.ndarray,
    upper: Compressed,
    rhs: Compressed,
    first: int,
    count: int,
    panel: np.ndarray,
) -> None:
    """panel = (1 + upper)⁻¹·diag(scale)·(1 + lower)⁻¹·rhs[:, first : first + count].

    `lower` and `rhs` come by columns, and `upper` by rows.
    """
    # Rows that are not live stand for zero, whatever they hold, so the panel is never cleared.
    live = np.zeros(len(scale), np.bool_)
    starts, indices, values = rhs
    for lane in range(count):
        for entry in range(starts[first + lane], starts[first + lane + 1]):
            row = indices[entry]
            if not live[row]:
                live[row] = True
                _store(panel, row, _zeros())
            panel[row, lane] += values[entry]

    # Only the paths from the right-hand sides to the root of the elimination tree come alive.
    starts, indices, values = lower
    for column in range(len(scale)):
        if live[column]:
            known = _load(panel, column)
            for entry in range(starts[column], starts[column + 1]):
                row = indices[entry]
                total = _load(panel, row) if live[row] else _zeros()
                _store(panel, row, _add_scaled(total, -values[entry], known))
                live[row] = True

    starts, indices, values = upper
    for row in range(len(scale) - 1, -1, -1):
        total = _zeros()
        if live[row]:
            total = _add_scaled(total, scale[row], _load(panel, row))
        for entry in range(starts[row], starts[row + 1]):
            total = _add_scaled(total, -values[entry], _load(panel, indices[entry]))
        _store(panel, row, total)


@_compiled
def project(rows: Compressed, panel: np.ndarray, tile: np.ndarray, out: np.ndarray) -> None:
    """out = (rows·panel)ᵀ, for as many of the panel's columns as `out` has rows.

    The product is turned a tile at a time in the first-level cache, so that memory is written in
    long runs.
    """
    starts, indices, values = rows
    lanes, length = out.shape
    for first in range(0, length, TILE_ROWS):
        count = min(TILE_ROWS, length - first)
        for row in range(count):
            total = _zeros()
            for entry in range(starts[first + row], starts[first + row + 1]):
                total = _add_scaled(total, values[entry], _load(panel, indices[entry]))
            _store(tile, row, total)
        turned = lanes - lanes % 4 if count == TILE_ROWS else 0
        for lane in range(0, turned, 4):
            for row in range(0, TILE_ROWS, 4):
                _turn_square(tile, row, lane, out, first + row)
        for lane in range(turned, lanes):
            for row in range(count):
                out[lane, first + row] = tile[row, lane]


# Numba's own vectoriser leaves a running sum in memory and checks each short loop for overlap.
# These few operations state the vectors outright.

_ROW = ir.VectorType(ir.DoubleType(), WIDTH)
_FOUR = ir.VectorType(ir.DoubleType(), 4)


class _Lanes(types.Type):
    """Numba's type for one row of a panel."""


_LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _ROW))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, at: list[Any], to: Any) -> Any:
    """The address of array[at], as that of a vector."""
    view = context.make_array(kind)(context, builder, array)
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, view, at), to.as_pointer()
    )


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    view = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(builder.bitcast(view.data, _ROW.as_pointer()), [arguments[1]])


def _shuffle(builder: Any, left: Any, right: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(left, right, mask)


@intrinsic
def _zeros(typing: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_ROW, None)


@intrinsic
def _load(typing: Any, panel: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=8)

    return _LANES(panel, types.intp), emit


@intrinsic
def _store(typing: Any, panel: Any, row: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=8)

    return types.none(panel, types.intp, lanes), emit


@intrinsic
def _add_scaled(typing: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor·lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, factor, lanes = arguments
        one = builder.insert_element(ir.Constant(_ROW, None), factor, ir.IntType(32)(0))
        scaled = builder.fmul(_shuffle(builder, one, one, [0] * WIDTH), lanes, flags=["contract"])
        return builder.fadd(total, scaled, flags=["contract"])

    return _LANES(total, types.float64, lanes), emit


@intrinsic
def _turn_square(typing: Any, tile: Any, row: Any, lane: Any, out: Any, column: Any) -> Any:
    """out[lane : lane + 4, column : column + 4] = tile[row : row + 4, lane : lane + 4]ᵀ."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def four_rows(position: int, top: Any, left: Any) -> list[Any]:
            kind, array = signature.args[position], arguments[position]
            corners = [[builder.add(top, top.type(step)), left] for step in range(4)]
            return [_pointer(context, builder, kind, array, at, _FOUR) for at in corners]

        _, row, lane, _, column = arguments
        a, b, c, d = (builder.load(source, align=8) for source in four_rows(0, row, lane))
        for step, target in enumerate(four_rows(3, lane, column)):
            pairs = [step % 2 + offset for offset in (0, 4, 2, 6)]
            halves = [step // 2 * 2 + offset for offset in (0, 1, 4, 5)]
            top, bottom = _shuffle(builder, a, b, pairs), _shuffle(builder, c, d, pairs)
            builder.store(_shuffle(builder, top, bottom, halves), target, align=8)

    return types.none(tile, types.intp, types.intp, out, types.intp), emit
