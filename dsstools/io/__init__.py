"""Results as folders of files. Nothing here knows of feeders."""

from dsstools.io.folder import ResultFolder, result_folder
from dsstools.io.layout import Layout
from dsstools.io.manifest import read_manifest
from dsstools.io.matrices import FORMATS, estimated_size, read_matrices, rows_per_block
from dsstools.io.room import human_size, require_memory, require_room
from dsstools.io.stream import ParquetStream
from dsstools.io.tables import read_table

__all__ = [
    "FORMATS",
    "Layout",
    "ParquetStream",
    "ResultFolder",
    "estimated_size",
    "human_size",
    "read_manifest",
    "read_matrices",
    "read_table",
    "require_memory",
    "require_room",
    "result_folder",
    "rows_per_block",
]
