"""NPZ and MAT: one file with all the matrices, and `NAME_rows` and `NAME_columns` for each."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dsstools.io.layout import Labelled, Layouts, Pieces, texts


def write_npz(files: Mapping[str, Path], layouts: Layouts, pieces: Pieces) -> None:
    """Write labels as fixed-width text, which NumPy loads without pickle."""
    variables = _gather(layouts, pieces, lambda labels: np.array(labels, dtype=str))
    for file in set(files.values()):
        np.savez(file, **variables)


def read_npz(file: Path, name: str, shape: tuple[int, int]) -> Labelled:
    """Read one matrix."""
    with file.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
        return saved[f"{name}_rows"].tolist(), saved[f"{name}_columns"].tolist(), saved[name]


def write_mat(files: Mapping[str, Path], layouts: Layouts, pieces: Pieces) -> None:
    """Write labels as cell arrays of text, which `strcmp` and `array2table` take as they are."""
    from scipy.io import savemat

    variables = _gather(layouts, pieces, lambda labels: np.array(labels, object).reshape(-1, 1))
    for file in set(files.values()):
        with file.open("wb") as stream:
            savemat(stream, variables)


def read_mat(file: Path, name: str, shape: tuple[int, int]) -> Labelled:
    """Read one matrix."""
    from scipy.io import loadmat

    labels = [f"{name}_rows", f"{name}_columns"]
    with file.open("rb") as stream:
        saved = loadmat(stream, variable_names=[name, *labels])
    rows, columns = (["".join(text) for text in saved[key].ravel()] for key in labels)
    return rows, columns, saved[name]


def _gather(
    layouts: Layouts, pieces: Pieces, label_array: Callable[[list[str]], np.ndarray]
) -> dict[str, Any]:
    """The variables of an archive. A matrix that comes in one piece is not copied."""
    variables = {}
    for name, layout in layouts.items():
        variables[name] = np.empty(layout.shape)
        variables[f"{name}_rows"] = label_array(texts(layout.rows))
        variables[f"{name}_columns"] = label_array(texts(layout.columns))
    for name, first, values in pieces:
        if values.shape == layouts[name].shape:
            variables[name] = values
        else:
            variables[name][first : first + len(values)] = values
    return variables
