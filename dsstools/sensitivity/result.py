"""Labelled sensitivity matrices, with the operating point beside them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsstools import io
from dsstools.errors import InputError, listing
from dsstools.io.result import Folder, Result
from dsstools.model.algebra import Reals
from dsstools.parallel import Progress
from dsstools.sensitivity.linearisation import Linearisation, matrix_name


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities(Result, Mapping[str, pd.DataFrame]):
    """Matrices of outputs × inputs, by name: `result.dvm_dp` or `result["dvm_dp"]`.

    Attributes:
        nodes: Every node's base and voltage.
        operating_point: The value of each output, by output and label, in the matrices' units.
        manifest: The units, conditions, tap positions, versions and warnings.
    """

    KIND = "sensitivities"
    TABLES = ("nodes", "operating_point")

    _matrices: dict[str, pd.DataFrame]
    nodes: pd.DataFrame
    operating_point: pd.DataFrame
    manifest: dict[str, Any]

    __eq__, __hash__ = object.__eq__, object.__hash__  # Mapping would compare whole tables

    @property
    def units(self) -> dict[str, str]:
        """Each matrix's unit, such as `pu/kW`."""
        return dict(self.manifest["matrix_units"])

    def save(self, path: Folder, *, format: str = "csv") -> None:
        """Save to a folder as `csv`, `parquet`, `npz` or `mat`, in place of an earlier result."""
        layouts = {name: io.Layout(frame.index, frame.columns) for name, frame in self.items()}
        io.require_space(path, format, layouts)
        whole = {name: frame.to_numpy() for name, frame in self.items()}
        write(path, format, self, layouts, [whole])

    @classmethod
    def _fields(cls, path: Folder, manifest: dict[str, Any]) -> dict[str, Any]:
        return {"_matrices": io.read_matrices(path), **super()._fields(path, manifest)}

    def predict(self, **changes: Mapping[str, float]) -> pd.DataFrame:
        """The outputs after changes in the inputs, to first order.

        Args:
            changes: For each input, the change at each of its labels, in the matrices' units:
                `predict(p={"671.1": 100}, tap={"reg1": -1})`.

        Returns:
            The columns `before`, `change` and `after`, indexed by output and label.
        """
        before = self.operating_point["value"]
        change = pd.Series(0.0, before.index)
        for wrt, amounts in changes.items():
            if wrt not in self.manifest["inputs"]:
                raise InputError(
                    f"this result has no input {wrt!r}: it has {listing(self.manifest['inputs'])}"
                )
            frames = [self[matrix_name(of, wrt)] for of in self.manifest["outputs"]]
            labels, values = _checked(wrt, amounts, frames[0].columns)
            change += np.concatenate([frame[labels].to_numpy() @ values for frame in frames])
        return pd.DataFrame({"before": before, "change": change, "after": before + change})

    def summary(self) -> pd.DataFrame:
        """Each matrix's shape and unit, and its largest entry with that entry's labels."""
        rows = {name: _describe(frame, self.units[name]) for name, frame in self.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("matrix")

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._matrices[name]

    def __getattr__(self, name: str) -> pd.DataFrame:
        matrices = self.__dict__.get("_matrices", {})
        if name not in matrices:
            raise AttributeError(f"this result has no {name}: it has {', '.join(matrices)}")
        return matrices[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._matrices]

    def __iter__(self) -> Iterator[str]:
        return iter(self._matrices)

    def __len__(self) -> int:
        return len(self._matrices)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, na_rep="-")
        return f"Sensitivities of {self.manifest['feeder']}\n{table}"

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.4g}".format, na_rep="-")


def label_result(linear: Linearisation, matrices: Mapping[str, Reals]) -> Sensitivities:
    """A linearisation's matrices with their labels, and all else that a result holds."""
    layouts, outputs = linear.layouts, linear.outputs
    frames = {
        name: pd.DataFrame(values, layouts[name].rows, layouts[name].columns, copy=False)
        for name, values in matrices.items()
    }
    manifest = {
        "kind": Sensitivities.KIND,
        **linear.feeder.provenance(),
        **linear.options,
        "outputs": {of: output.unit for of, output in outputs.items()},
        "inputs": {wrt: cause.unit for wrt, cause in linear.inputs.items()},
        "matrix_units": {
            matrix_name(of, wrt): f"{output.unit}/{cause.unit}"
            for of, output in outputs.items()
            for wrt, cause in linear.inputs.items()
        },
    }
    manifest["warnings"] += linear.warnings()
    return Sensitivities(frames, linear.feeder.nodes, _operating_point(linear), manifest)


def write(
    path: Folder,
    format: str,
    result: Sensitivities,
    layouts: Mapping[str, io.Layout],
    blocks: Iterable[Mapping[str, Reals]],
    progress: Progress = None,
) -> dict[str, Any]:
    """Save a result's tables, with matrices that may come in blocks. Gives the manifest."""
    with io.result_folder(path, {**result.manifest, "format": format}) as folder:
        result._write(folder)
        folder.matrices(format, layouts, blocks, progress)
    return io.read_manifest(path)


def _operating_point(linear: Linearisation) -> pd.DataFrame:
    outputs = linear.outputs.values()
    codes, labels = pd.factorize(np.concatenate([output.sites.labels for output in outputs]))
    which = np.repeat(np.arange(len(outputs)), [len(output.sites) for output in outputs])
    index = pd.MultiIndex(
        [list(linear.outputs), pd.Index(labels, dtype=str)],
        [which, codes],
        names=["output", "label"],
        verify_integrity=False,
    )
    return pd.DataFrame({"value": np.concatenate([output.value for output in outputs])}, index)


def _checked(wrt: str, amounts: Mapping[str, float], known: pd.Index) -> tuple[list[str], Reals]:
    given = dict(amounts)
    labels = [str(label).strip().lower() for label in given]
    if unknown := [label for label in labels if label not in known]:
        raise InputError(
            f"{wrt} has no column {listing(unknown)}. It has {listing(known) or 'none'}"
        )
    values = pd.to_numeric(pd.Series(list(given.values())), errors="coerce").to_numpy(float)
    if not np.isfinite(values).all():
        raise InputError(f"a change in {wrt} is not a finite number")
    return labels, values


def _describe(frame: pd.DataFrame, unit: str) -> dict[str, Any]:
    row = {"rows": frame.shape[0], "columns": frame.shape[1], "unit": unit}
    values = frame.to_numpy()
    if values.size:  # Row by row, since a copy of the matrix may not fit in memory.
        sizes = np.fmax(np.fmax.reduce(values, axis=1), -np.fmin.reduce(values, axis=1))
        if np.isfinite(sizes).any():
            i = np.nanargmax(sizes)
            j = np.nanargmax(np.abs(values[i]))
            return row | {"largest": values[i, j], "at": frame.index[i], "from": frame.columns[j]}
    return row | {"largest": np.nan, "at": "-", "from": "-"}
