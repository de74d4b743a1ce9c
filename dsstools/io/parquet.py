"""Matrices as Parquet files, one for each, with a row group for each piece.

Polars and PyArrow hold about a kilobyte for every column of every row group until a file is closed,
which for thousands of columns rivals the matrix itself. A matrix needs only the plainest part of
the format (required columns, plain encoding, no compression), so that part is written here. The
numbered fields are those of parquet.thrift, in Thrift's compact protocol.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dsstools.io.layout import Labelled, Layout, Layouts, Pieces, texts
from dsstools.io.thrift import BINARY, I32, I64, STRUCT, Value, array, i32, i64, struct, text

MAGIC = b"PAR1"
INT32, INT64, DOUBLE, BYTE_ARRAY = 1, 2, 5, 6  # Parquet's types.
PLAIN = UNCOMPRESSED = _REQUIRED = _UTF8 = _DATA_PAGE = 0
_RLE = 3


def write(files: Mapping[str, Path], layouts: Layouts, pieces: Pieces) -> None:
    """Append each piece to its file as it comes, and end each file with its description."""
    groups: dict[str, list[Value]] = {name: [] for name in layouts}
    for name in layouts:
        files[name].write_bytes(MAGIC)
    for name, first, values in pieces:
        groups[name].append(_append_row_group(files[name], layouts[name], first, values))
    for name, layout in layouts.items():
        corner, *columns = _column_names(layout)
        types = [(corner, BYTE_ARRAY), *((column, DOUBLE) for column in columns)]
        append_footer(files[name], types, len(layout.rows), groups.pop(name))


def read(file: Path, name: str, shape: tuple[int, int]) -> Labelled:
    """Read one matrix."""
    import polars as pl

    labels, *columns = pl.read_parquet(file, glob=False).get_columns()
    values = np.empty((len(labels), len(columns)), order="F")
    for position, column in enumerate(columns):
        values[:, position] = column.to_numpy()
    return labels.to_list(), [column.name for column in columns], values


def _column_names(layout: Layout) -> list[str]:
    corner, columns = layout.corner, texts(layout.columns)
    while corner in columns:
        corner += "_"
    return [corner, *columns]


def _append_row_group(file: Path, layout: Layout, first: int, values: np.ndarray) -> Value:
    """Write one page for each column, and give the RowGroup that describes them."""
    count, (corner, *names) = len(values), _column_names(layout)
    labels = (label.encode() for label in texts(layout.rows[first : first + count]))
    label_page = b"".join(len(label).to_bytes(4, "little") + label for label in labels)
    label_header, header = page_header(count, len(label_page)), page_header(count, 8 * count)
    label_size, size = len(label_header) + len(label_page), len(header) + 8 * count

    start = file.stat().st_size
    with file.open("ab", buffering=2**20) as stream:
        stream.writelines((label_header, label_page))
        for left in range(0, len(names), 32):
            for column in np.ascontiguousarray(values[:, left : left + 32].T, "<f8"):
                stream.writelines((header, column.data))

    chunks = _chunks(BYTE_ARRAY, [corner], count, start, label_size)
    chunks += _chunks(DOUBLE, names, count, start + label_size, size)
    total = label_size + size * len(names)
    return struct({1: array(STRUCT, chunks), 2: i64(total), 3: i64(count)})


def page_header(count: int, size: int, packed_size: int = 0, encoding: int = PLAIN) -> bytes:
    """What goes before a page of so many values and bytes, which may have been compressed."""
    data = struct({1: i32(count), 2: i32(encoding), 3: i32(_RLE), 4: i32(_RLE)})
    return struct({1: i32(_DATA_PAGE), 2: i32(size), 3: i32(packed_size or size), 5: data})[1]


def _chunks(kind: int, names: Sequence[str], count: int, start: int, size: int) -> list[Value]:
    """The ColumnChunks of pages of equal size that follow one another from `start`."""
    # They differ only in name and offset, so encode one, with places for those two.
    place = b"<place>"
    metadata = {
        1: i32(kind),
        2: array(I32, [i32(PLAIN)]),
        3: array(BINARY, [(BINARY, place)]),
        4: i32(UNCOMPRESSED),
        5: i64(count),
        6: i64(size),
        7: i64(size),
        9: (I64, place),
    }
    head, middle, tail = struct({2: i64(0), 3: struct(metadata)})[1].split(place)
    return [
        (STRUCT, b"".join((head, text(name)[1], middle, i64(start + size * k)[1], tail)))
        for k, name in enumerate(names)
    ]


def append_footer(
    file: Path,
    types: Sequence[tuple[str, int]],
    rows: int,
    groups: Sequence[Value],
    more: Mapping[int, Value] | None = None,
) -> None:
    """End a file with its FileMetaData, from each column's name and type, and `more` fields."""
    schema = [struct({4: text("schema"), 5: i32(len(types))})]
    for name, kind in types:
        fields = {1: i32(kind), 3: i32(_REQUIRED), 4: text(name)}
        schema.append(struct(fields | {6: i32(_UTF8)} if kind == BYTE_ARRAY else fields))
    fields = {1: i32(1), 2: array(STRUCT, schema), 3: i64(rows), 4: array(STRUCT, groups)}
    _, footer = struct({**fields, **(more or {})})
    with file.open("ab") as stream:
        stream.writelines((footer, len(footer).to_bytes(4, "little"), MAGIC))
