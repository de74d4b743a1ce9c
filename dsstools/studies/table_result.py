"""A result that is one table."""

import os
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import pandas as pd

from dsstools import io


@dataclass(frozen=True, eq=False, repr=False)
class TableResult:
    """It is saved as its manifest and one CSV file, named after its kind."""

    table: pd.DataFrame
    manifest: dict[str, Any]

    KIND: ClassVar[str]

    @property
    def warnings(self) -> tuple[str, ...]:
        """One line for each repair, assumption or caution."""
        return tuple(self.manifest["warnings"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to a folder, in place of an earlier result."""
        with io.result_folder(path, self.manifest) as folder:
            folder.table(self.KIND, self.table)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Open what `save` wrote."""
        return cls(io.read_table(path, cls.KIND), io.read_manifest(path))

    def __repr__(self) -> str:
        return f"{type(self).__name__} for {self.manifest['feeder']}\n{self.table}"

    def _repr_html_(self) -> str:
        return self.table.to_html(max_rows=30, float_format="{:.6g}".format)
