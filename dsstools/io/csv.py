"""Matrices as CSV files, one for each, in the fewest digits that read back exactly."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import orjson

from dsstools.io.layout import Labelled, Layouts, Pieces, texts
from dsstools.io.text import cell, line, read_header, read_rows, unescape


def write(files: Mapping[str, Path], layouts: Layouts, pieces: Pieces) -> None:
    """Append each piece to its file as it comes."""
    for name, layout in layouts.items():
        files[name].write_bytes(line([layout.corner, *texts(layout.columns)]))
    for name, first, values in pieces:
        labels = texts(layouts[name].rows[first : first + len(values)])
        separator = b"," if values.size else b""
        with files[name].open("ab", buffering=2**20) as stream:
            for label, row in zip(labels, _contiguous_rows(values), strict=True):
                stream.writelines((cell(label).encode(), separator, _numbers(row), b"\n"))


def _contiguous_rows(values: np.ndarray) -> Iterator[np.ndarray]:
    for first in range(0, len(values), 16):
        yield from np.ascontiguousarray(values[first : first + 16])


def _numbers(row: np.ndarray) -> bytes | memoryview:
    """A JSON array without its brackets is a CSV row, and orjson writes the fastest."""
    array = orjson.dumps(row, option=orjson.OPT_SERIALIZE_NUMPY)
    if np.isfinite(row).all():
        return memoryview(array)[1:-1]
    if np.isinf(row).any():  # JSON has the one word, null, for these and for NaN.
        return ",".join(map(repr, row.tolist())).replace("nan", "NaN").encode()
    return array[1:-1].replace(b"null", b"NaN")


def read(file: Path, name: str, shape: tuple[int, int]) -> Labelled:
    """Read one matrix."""
    import polars as pl

    columns = read_header(file)[1:]
    frame = read_rows(file, [pl.String] + [pl.Float64] * len(columns), shape[0])
    if any(frame.null_count().row(0)):
        raise ValueError("some of its cells are empty")
    rows = [unescape(text) for text in frame.drop_in_place("0")]
    values = frame.to_numpy(writable=True) if columns else np.empty((len(rows), 0))
    return rows, columns, values
