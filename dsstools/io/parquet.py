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

_MAGIC = b"PAR1"
_DOUBLE, _BYTE_ARRAY = 5, 6  # Parquet's types.
_REQUIRED = _UTF8 = _DATA_PAGE = _PLAIN = _UNCOMPRESSED = 0
_RLE = 3
_I32, _I64, _BINARY, _LIST, _STRUCT = 5, 6, 8, 9, 12  # Thrift's types.

_Value = tuple[int, bytes]  # A Thrift type, and a value of it.


def write(files: Mapping[str, Path], layouts: Layouts, pieces: Pieces) -> None:
    """Append each piece to its file as it comes, and end each file with its description."""
    groups: dict[str, list[_Value]] = {name: [] for name in layouts}
    for name in layouts:
        files[name].write_bytes(_MAGIC)
    for name, first, values in pieces:
        groups[name].append(_append_row_group(files[name], layouts[name], first, values))
    for name, layout in layouts.items():
        footer = _footer(layout, groups.pop(name))
        with files[name].open("ab") as stream:
            stream.writelines((footer, len(footer).to_bytes(4, "little"), _MAGIC))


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


def _append_row_group(file: Path, layout: Layout, first: int, values: np.ndarray) -> _Value:
    """Write one page for each column, and give the RowGroup that describes them."""
    count, (corner, *names) = len(values), _column_names(layout)
    labels = (label.encode() for label in texts(layout.rows[first : first + count]))
    label_page = b"".join(len(label).to_bytes(4, "little") + label for label in labels)
    label_header, header = _page_header(count, len(label_page)), _page_header(count, 8 * count)
    label_size, size = len(label_header) + len(label_page), len(header) + 8 * count

    start = file.stat().st_size
    with file.open("ab", buffering=2**20) as stream:
        stream.writelines((label_header, label_page))
        for left in range(0, len(names), 32):
            for column in np.ascontiguousarray(values[:, left : left + 32].T, "<f8"):
                stream.writelines((header, column.data))

    chunks = _chunks(_BYTE_ARRAY, [corner], count, start, label_size)
    chunks += _chunks(_DOUBLE, names, count, start + label_size, size)
    total = label_size + size * len(names)
    return _struct({1: _list(_STRUCT, chunks), 2: _i64(total), 3: _i64(count)})


def _page_header(count: int, size: int) -> bytes:
    data = _struct({1: _i32(count), 2: _i32(_PLAIN), 3: _i32(_RLE), 4: _i32(_RLE)})
    return _struct({1: _i32(_DATA_PAGE), 2: _i32(size), 3: _i32(size), 5: data})[1]


def _chunks(kind: int, names: Sequence[str], count: int, start: int, size: int) -> list[_Value]:
    """The ColumnChunks of pages of equal size that follow one another from `start`."""
    # They differ only in name and offset, so encode one, with places for those two.
    place = b"<place>"
    metadata = {
        1: _i32(kind),
        2: _list(_I32, [_i32(_PLAIN)]),
        3: _list(_BINARY, [(_BINARY, place)]),
        4: _i32(_UNCOMPRESSED),
        5: _i64(count),
        6: _i64(size),
        7: _i64(size),
        9: (_I64, place),
    }
    head, middle, tail = _struct({2: _i64(0), 3: _struct(metadata)})[1].split(place)
    return [
        (_STRUCT, b"".join((head, _text(name)[1], middle, _i64(start + size * k)[1], tail)))
        for k, name in enumerate(names)
    ]


def _footer(layout: Layout, groups: Sequence[_Value]) -> bytes:
    """The FileMetaData."""
    corner, *names = _column_names(layout)
    double, required = _i32(_DOUBLE), _i32(_REQUIRED)
    schema = [
        _struct({4: _text("schema"), 5: _i32(1 + len(names))}),
        _struct({1: _i32(_BYTE_ARRAY), 3: required, 4: _text(corner), 6: _i32(_UTF8)}),
        *(_struct({1: double, 3: required, 4: _text(name)}) for name in names),
    ]
    rows = _i64(len(layout.rows))
    return _struct({1: _i32(1), 2: _list(_STRUCT, schema), 3: rows, 4: _list(_STRUCT, groups)})[1]


def _varint(number: int) -> bytes:
    digits = bytearray()
    while number > 127:
        digits.append(number & 127 | 128)
        number >>= 7
    digits.append(number)
    return bytes(digits)


def _i32(number: int) -> _Value:
    return _I32, _varint(2 * number)  # The zigzag code of a number that is not negative.


def _i64(number: int) -> _Value:
    return _I64, _varint(2 * number)


def _text(text: str) -> _Value:
    encoded = text.encode()
    return _BINARY, _varint(len(encoded)) + encoded


def _list(kind: int, items: Sequence[_Value]) -> _Value:
    count = len(items)
    head = bytes([count << 4 | kind]) if count < 15 else bytes([0xF0 | kind]) + _varint(count)
    return _LIST, b"".join([head, *(encoded for _, encoded in items)])


def _struct(fields: Mapping[int, _Value]) -> _Value:
    parts, previous = [], 0
    for number, (kind, encoded) in fields.items():
        parts += [bytes([(number - previous) << 4 | kind]), encoded]
        previous = number
    return _STRUCT, b"".join([*parts, b"\0"])
