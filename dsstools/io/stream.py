"""A long table, such as a time series, streamed to one Parquet file in bounded memory."""

import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dsstools.io.tables import column_type, flatten, polars_type, present

if TYPE_CHECKING:
    import polars as pl

_PART_BYTES = 16 * 2**20
_PART_FRAMES = 256


class ParquetStream:
    """`with ParquetStream(file) as stream: stream.write(frame)`, for any number of frames.

    Rows wait in compressed parts beside the file, which is made of them when the block ends.
    """

    def __init__(self, file: Path) -> None:
        self._file = file
        self._schema: pl.Schema | None = None
        self._waiting: list[pl.DataFrame] = []
        self._waiting_bytes = 0.0
        self._parts: list[Path] = []

    def __enter__(self) -> "ParquetStream":
        self._spool = Path(tempfile.mkdtemp(prefix=".parts-", dir=self._file.parent))
        return self

    def write(self, frame: pd.DataFrame) -> None:
        """Add a frame's rows, and its index unless that only numbers them."""
        import polars as pl

        rows = pl.DataFrame([_series(name, column) for name, column in flatten(frame)[1]])
        self._schema = self._schema or rows.schema
        if rows.schema != self._schema:
            raise ValueError(f"The table's columns are {self._schema}, not {rows.schema}")
        self._waiting.append(rows)
        self._waiting_bytes += rows.estimated_size()
        if self._waiting_bytes > _PART_BYTES or len(self._waiting) >= _PART_FRAMES:
            self._parts.append(self._spool / str(len(self._parts)))
            self._flush(self._parts[-1])

    def _flush(self, file: Path) -> None:
        import polars as pl

        pl.concat(self._waiting or [pl.DataFrame(schema=self._schema)]).write_parquet(file)
        self._waiting, self._waiting_bytes = [], 0

    def __exit__(self, failure: object, *_: object) -> None:
        import polars as pl

        try:
            if failure is None and self._parts:
                self._flush(last := self._spool / "last")
                pl.scan_parquet([*self._parts, last], glob=False).sink_parquet(self._file)
            elif failure is None:
                self._flush(self._file)
        finally:
            shutil.rmtree(self._spool, ignore_errors=True)


def _series(name: str, column: pd.Series) -> "pl.Series":
    import polars as pl

    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubM":
        unit = "datetime64[us]" if column.dtype.kind == "M" else None
        return pl.Series(name, column.to_numpy(unit, copy=True))
    if (kind := column_type(column)) != "text":
        return pl.Series(name, present(column), polars_type(kind))
    codes, distinct = pd.factorize(column)  # Labels repeat: convert each once.
    return pl.Series(name, [*map(str, distinct), None], pl.String).gather(codes)
