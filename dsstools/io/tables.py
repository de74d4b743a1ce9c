"""Tables as CSV files. The manifest keeps each column's type, so that nothing is guessed."""

from operator import itemgetter
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from dsstools.errors import InputError, listing
from dsstools.io.manifest import (
    MANIFEST,
    fingerprint,
    member,
    read_manifest,
    reading,
    require_fingerprint,
)
from dsstools.io.text import cell, line, read_header, read_rows, unescape

_TYPES = {
    "floating": "float",
    "mixed-integer-float": "float",
    "integer": "integer",
    "integer-na": "integer",
    "boolean": "boolean",
}


def flatten(frame: pd.DataFrame) -> tuple[list[Any], list[tuple[str, pd.Series]]]:
    """The names of a frame's index, and every column to save: the index first, if it has labels."""
    index = frame.index
    numbering = index.name is None and index.equals(pd.RangeIndex(len(index)))
    names = [] if numbering and len(frame.columns) else list(index.names)
    levels = [
        ("index" if name is None else str(name), pd.Series(index.get_level_values(level)))
        for level, name in enumerate(names)
    ]
    return names, levels + [(str(name), column) for name, column in frame.items()]


def column_type(column: pd.Series) -> str:
    """`float`, `integer`, `boolean` or `text`."""
    return _TYPES.get(pd.api.types.infer_dtype(column, skipna=True), "text")


def polars_type(kind: str) -> Any:
    """Polars' name for a `column_type`."""
    import polars as pl

    return {"float": pl.Float64, "integer": pl.Int64, "boolean": pl.Boolean, "text": pl.String}[
        kind
    ]


def present(column: pd.Series) -> list[Any]:
    """A column's values, with None for those that are missing."""
    gaps = column.isna().tolist()
    return [None if gap else value for value, gap in zip(column.tolist(), gaps, strict=True)]


def write_table(file: Path, frame: pd.DataFrame) -> dict[str, Any]:
    """Write a frame, and give its entry in the manifest."""
    index_names, columns = flatten(frame)
    types = [column_type(column) for _, column in columns]
    fields = [_fields(column, kind) for (_, column), kind in zip(columns, types, strict=True)]
    with file.open("wb") as stream:
        stream.write(line(name for name, _ in columns))
        stream.writelines(f"{','.join(row)}\n".encode() for row in zip(*fields, strict=True))
    return {
        "file": file.name,
        "rows": len(frame),
        "index": index_names,
        "columns": [name for name, _ in columns],
        "types": types,
        "labels_crc32": fingerprint(_labels([column for _, column in columns], types, index_names)),
    }


def _labels(columns: list[pd.Series], types: list[str], index_names: list[Any]) -> list[str]:
    """The text in the index."""
    levels = [columns[level] for level in range(len(index_names)) if types[level] == "text"]
    return [str(label) for level in levels for label in present(level)]


def _fields(column: pd.Series, kind: str) -> list[str]:
    fields = [None if value is None else str(value) for value in present(column)]
    return ["" if text is None else cell(text) if kind == "text" else text for text in fields]


def read_table(path: str | PathLike[str], name: str) -> pd.DataFrame:
    """A table of the result in a folder, such as `nodes`."""
    folder, manifest = Path(path), read_manifest(path)
    with reading(folder / MANIFEST):
        tables = manifest["contents"]["tables"]
        if name not in tables:
            held = listing(tables) or "none"
            raise InputError(f"The result in {folder} has no table {name!r}. It has: {held}.")
        file = member(folder, tables[name]["file"])
        count, index_names, header, types = itemgetter("rows", "index", "columns", "types")(
            tables[name]
        )
    with reading(file):
        if read_header(file) != header:
            raise ValueError(f"its columns are no longer {listing(header)}")
        columns = _read_columns(file, types, count)
        require_fingerprint(_labels(columns, types, index_names), tables[name]["labels_crc32"])
    levels = len(index_names)
    frame = pd.DataFrame(dict(enumerate(columns[levels:])), index=pd.RangeIndex(count))
    frame.columns = pd.Index(header[levels:], dtype=str)
    if levels > 1:
        frame.index = pd.MultiIndex.from_arrays(columns[:levels], names=index_names)
    elif levels:
        frame.index = pd.Index(columns[0]).rename(index_names[0])
    return frame


def _read_columns(file: Path, types: list[str], count: int) -> list[pd.Series]:
    nullable = {"integer": "Int64", "boolean": "boolean"}
    rows = read_rows(file, [polars_type(kind) for kind in types], count)
    columns = []
    for column, kind in zip(rows.iter_columns(), types, strict=True):
        if kind == "text":
            columns.append(pd.Series([text and unescape(text) for text in column], dtype=str))
        elif kind in nullable and column.has_nulls():
            columns.append(pd.Series(column.to_list(), dtype=nullable[kind]))
        else:
            columns.append(pd.Series(column.to_numpy(writable=True)))
    return columns
