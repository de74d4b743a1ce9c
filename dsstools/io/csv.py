"""Matrices as CSV files, one for each, in the fewest digits that read back exactly."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dsstools.io.layout import Labelled, Layouts, Pieces, texts
from dsstools.io.text import escape, line, read_header, read_rows, unescape


def write(files: Mapping[str, Path], layouts: Layouts, pieces: Pieces) -> None:
    """Append each piece to its file as it comes."""
    import polars as pl

    for name, layout in layouts.items():
        files[name].write_bytes(line([layout.corner, *texts(layout.columns)]))
    for name, first, values in pieces:
        labels = texts(layouts[name].rows[first : first + len(values)])
        frame = pl.DataFrame({"row": list(map(escape, labels))})
        if values.size:
            frame = frame.hstack(pl.DataFrame(values, orient="row"))
        with files[name].open("ab") as stream:
            frame.write_csv(stream, include_header=False)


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
