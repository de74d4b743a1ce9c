"""A long table whose rows are the cells of grids, such as steps × rows × columns, as Parquet.

A general writer spends most of its time finding out that the labels repeat. Here they are known to,
so their pages are made once, and the numbers are written as they lie in memory. The file only
grows until its footer is added, so writing can go on from any earlier `mark`.
"""

import gzip
import math
import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from dsstools.io.parquet import (
    BYTE_ARRAY,
    DOUBLE,
    INT32,
    INT64,
    MAGIC,
    PLAIN,
    UNCOMPRESSED,
    append_footer,
    page_header,
)
from dsstools.io.thrift import (
    BINARY,
    I32,
    STRUCT,
    Value,
    array,
    binary,
    i32,
    i64,
    struct,
    text,
    varint,
)

Axis = Mapping[str, np.ndarray]
"""The columns that label one axis of a grid."""

_TYPES = {"<i4": INT32, "<i8": INT64, "<f8": DOUBLE, "text": BYTE_ARRAY}
_DICTIONARY_PAGE, _GZIP, _RLE_DICTIONARY = 2, 2, 8
_GROUP_CELLS = 2**20


class GridFile:
    """`types` gives each column's in order: `<i4`, `<i8`, `<f8`, or `text` for a label."""

    def __init__(self, file: Path, types: Mapping[str, str], mark: Any = None) -> None:
        self.file, self._types = file, types
        self._size: int
        self._rows: int
        self._size, self._rows, groups = mark or (len(MAGIC), 0, [])
        self._groups = [(STRUCT, bytes.fromhex(group)) for group in groups]
        if mark is None:
            file.write_bytes(MAGIC)
        elif file.stat().st_size < self._size:
            raise ValueError(f"{file} is shorter than it was")
        else:
            os.truncate(file, self._size)

    def mark(self) -> Any:
        """What it takes to go on from here, as JSON. All before it is on the disk."""
        with self.file.open("ab") as stream:
            os.fsync(stream.fileno())
        return self._size, self._rows, [group.hex() for _, group in self._groups]

    def write(self, axes: Sequence[Axis], cells: Mapping[str, np.ndarray]) -> None:
        """Add a row for each cell, the last axis running fastest."""
        shape = [len(next(iter(axis.values()))) for axis in axes]
        if math.prod(shape) > _GROUP_CELLS:
            k = next(k for k, length in enumerate(shape) if length > 1)
            size = max(_GROUP_CELLS // math.prod(shape[k + 1 :]), 1)
            for first in range(0, shape[k], size):
                part = slice(first, first + size)
                axis = {name: labels[part] for name, labels in axes[k].items()}
                own = {name: each[(slice(None),) * k + (part,)] for name, each in cells.items()}
                self.write([*axes[:k], axis, *axes[k + 1 :]], own)
        elif math.prod(shape):
            self._write_group(axes, shape, cells)

    def close(self) -> None:
        """Add the footer."""
        types = [(name, _TYPES[kind]) for name, kind in self._types.items()]
        orders = array(STRUCT, [struct({1: struct({})})] * len(types))
        append_footer(self.file, types, self._rows, self._groups, {7: orders})

    def _write_group(
        self, axes: Sequence[Axis], shape: list[int], cells: Mapping[str, np.ndarray]
    ) -> None:
        count, first, chunks = math.prod(shape), self._size, []
        with self.file.open("ab") as stream:
            for name, kind in self._types.items():
                start, more = self._size, {}
                pages: Sequence[Any]
                if name in cells:
                    data = np.ascontiguousarray(cells[name], kind).reshape(count).view(np.uint8)
                    pages = page_header(count, len(data)), data.data
                    codec, encodings, whole = UNCOMPRESSED, [PLAIN], sum(map(len, pages))
                else:
                    k = next(k for k, axis in enumerate(axes) if name in axis)
                    labels = axes[k][name]
                    dictionary, codes, whole = _dictionary(tuple(labels.tolist()), kind)
                    page, size = _codes(codes, math.prod(shape[k + 1 :]), math.prod(shape[:k]))
                    pages, whole = (dictionary, page), whole + size
                    codec, encodings = _GZIP, [PLAIN, _RLE_DICTIONARY]
                    more = {9: i64(start + len(dictionary)), 11: i64(start)} | _range(labels, kind)
                stream.writelines(pages)
                self._size += sum(map(len, pages))
                about = {
                    1: i32(_TYPES[kind]),
                    2: array(I32, [i32(each) for each in encodings]),
                    3: array(BINARY, [text(name)]),
                    4: i32(codec),
                    5: i64(count),
                    6: i64(whole),
                    7: i64(self._size - start),
                    9: i64(start),
                }
                chunks.append(struct({2: i64(0), 3: struct(about | more)}))
        self._groups.append(
            struct({1: array(STRUCT, chunks), 2: i64(self._size - first), 3: i64(count)})
        )
        self._rows += count


@lru_cache(maxsize=32)
def _dictionary(labels: tuple, kind: str) -> tuple[bytes, bytes, int]:
    """The page of the distinct labels, each label's place in it, and the page's full size."""
    places: dict[Any, int] = {}
    codes = np.array([places.setdefault(label, len(places)) for label in labels], np.uint32)
    if kind == "text":
        words = (str(label).encode(errors="replace") for label in places)
        data = b"".join(len(word).to_bytes(4, "little") + word for word in words)
    else:
        data = np.array(list(places), kind).tobytes()
    packed = gzip.compress(data, 1, mtime=0)
    about = struct({1: i32(len(places)), 2: i32(PLAIN)})
    _, header = struct({1: i32(_DICTIONARY_PAGE), 2: i32(len(data)), 3: i32(len(packed)), 7: about})
    return header + packed, codes.tobytes(), len(header) + len(data)


@lru_cache(maxsize=64)
def _codes(places: bytes, each: int, times: int) -> tuple[bytes, int]:
    """The page that gives each code so often, and all of that so many times, and its full size."""
    codes = np.frombuffer(places, np.uint32)
    codes, count = (
        codes.astype(np.min_scalar_type(codes.max()).newbyteorder("<")),
        len(codes) * each * times,
    )
    if each > 1:  # as runs
        head = np.tile(np.frombuffer(varint(2 * each), np.uint8), (len(codes), 1))
        body = np.hstack([head, codes[:, None].view(np.uint8)]).tobytes() * times
    else:  # in groups of eight
        body = varint(2 * -(-count // 8) + 1) + codes.tobytes() * times
        body += bytes(-count % 8 * codes.itemsize)
    data = bytes([8 * codes.itemsize]) + body
    packed = gzip.compress(data, 1, mtime=0)
    header = page_header(count, len(data), len(packed), _RLE_DICTIONARY)
    return header + packed, len(header) + len(data)


def _range(labels: np.ndarray, kind: str) -> dict[int, Value]:
    """The statistics by which a reader can skip a group."""
    if kind == "text":
        return {}
    high, low = (binary(np.array(each, kind).tobytes()) for each in (labels.max(), labels.min()))
    return {12: struct({3: i64(0), 5: high, 6: low})}
