"""What CSV tables and matrices share: text that stays text, and rows that are all there."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars as pl

# Apostrophes are skipped so that the escape is reversible: '=x becomes ''=x.
_FORMULA = re.compile(r"['\s]*[=+\-@]|'*[\t\r]")
_NEEDS_QUOTES = re.compile(r'[,;"\s]|^$')


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape(text: str) -> str:
    """Undo `escape`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text, 1) else text


def cell(text: str) -> str:
    """Text as one field of a CSV file."""
    text = escape(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def line(fields: Iterable[str]) -> bytes:
    """Texts as one line of a CSV file."""
    return (",".join(map(cell, fields)) + "\n").encode("utf-8")


def read_header(file: Path) -> list[str]:
    """The texts in the first line of a CSV file."""
    with file.open(encoding="utf-8-sig", newline="") as stream:
        return [unescape(text) for text in next(csv.reader(stream), [])]


def read_rows(file: Path, types: Sequence[Any], count: int) -> "pl.DataFrame":
    """The `count` rows under the header of a CSV file, with columns of the given Polars types."""
    import polars as pl

    with file.open("rb") as stream:
        stream.seek(-1, 2)
        if stream.read() != b"\n":
            raise ValueError("its last line is not complete")
    schema = {str(position): kind for position, kind in enumerate(types)}
    if not count:
        return pl.DataFrame(schema=schema)  # Polars 1 finds no columns where there are no rows.
    rows = pl.read_csv(
        file, has_header=False, skip_rows=1, schema=schema, glob=False, raise_if_empty=False
    )
    # Editors add blank lines at the end.
    while rows.height > count and not any(value is not None for value in rows.row(-1)):
        rows = rows.head(-1)
    if rows.height != count:
        raise ValueError(f"it has {rows.height} rows, and was saved with {count}")
    return rows
