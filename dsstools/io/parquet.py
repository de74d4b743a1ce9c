"""Parquet files, written in bounded memory."""

import shutil
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dsstools.io.layout import Labelled, Layouts, Pieces, texts
from dsstools.io.tables import column_type, flatten, present

if TYPE_CHECKING:
    import polars as pl


class ParquetStream:
    """Write one long table from many frames: `with ParquetStream(file) as s: s.write(frame)`."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._parts: list[Path] = []

    def __enter__(self) -> "ParquetStream":
        self._spool = Path(tempfile.mkdtemp(prefix=".parts-", dir=self._file.parent))
        return self

    def write(self, frame: pd.DataFrame) -> None:
        """Add rows. Every frame has the same columns."""
        import polars as pl

        self.add(
            pl.DataFrame(
                [
                    pl.Series(name, present(column), pl.String)
                    if column_type(column) == "text"
                    else pl.Series(name, column.to_numpy())
                    for name, column in flatten(frame)[1]
                ]
            )
        )

    def add(self, frame: "pl.DataFrame") -> None:
        self._parts.append(self._spool / str(len(self._parts)))
        frame.write_ipc(self._parts[-1])

    def __exit__(self, failure: object, *_: object) -> None:
        import polars as pl

        try:
            if failure is None:
                pl.scan_ipc(self._parts, glob=False).sink_parquet(self._file)
        finally:
            shutil.rmtree(self._spool, ignore_errors=True)


def write(files: Mapping[str, Path], layouts: Layouts, pieces: Pieces) -> None:
    import polars as pl

    with ExitStack() as stack:
        streams = {name: stack.enter_context(ParquetStream(files[name])) for name in layouts}
        for name, first, values in pieces:
            layout = layouts[name]
            frame = pl.DataFrame({layout.corner: texts(layout.rows[first : first + len(values)])})
            if values.size:
                frame = frame.hstack(pl.DataFrame(values, texts(layout.columns), orient="row"))
            streams[name].add(frame)


def read(file: Path, name: str, shape: tuple[int, int]) -> Labelled:
    """Read one matrix."""
    import polars as pl

    frame = pl.read_parquet(file, glob=False)
    rows = frame.drop_in_place(frame.columns[0]).to_list()
    values = frame.to_numpy(writable=True) if frame.width else np.empty((len(rows), 0))
    return rows, frame.columns, values
