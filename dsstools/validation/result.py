"""The table of a validation."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsstools import io
from dsstools.errors import InputError, WarningText, about, listing
from dsstools.io.result import Folder, TableResult
from dsstools.model.floating import wired_to_missing_ground
from dsstools.model.network import Network
from dsstools.sensitivity.linearisation import Linearisation, matrix_name
from dsstools.util.options import checked
from dsstools.validation.differences import WORST_OVER_MAPE
from dsstools.validation.reference import Column
from dsstools.validation.scores import Score

_MOST_UNRESOLVED = 0.1  # of a matrix's columns


class Validation(TableResult):
    """How far matrices are from OpenDSS's own differences.

    Attributes:
        table: A row for each feeder and matrix. `mape_percent` is over the entries above 0.1 % of
            their column's largest, which are `counted_percent` of all. `worst_percent` is over all
            entries, as a part of their column's largest. Of the columns tried, `columns` were
            compared, `tiny` agree to within OpenDSS's round-off but are too small for a
            percentage, and in `unresolved` the reference's steps disagreed. A matrix fails if
            more than a tenth of its columns are unresolved.
        manifest: The limit, the seed, the options and `method` that were checked, and what each
            feeder says of itself. `unmeasured` lists the matrices that failed only because
            too many columns were unresolved.

    Example:
        >>> import dsstools
        >>> validation = dsstools.validate(dsstools.load("ieee13"), of="vm", wrt="tap")
        >>> validation.passed, int(validation.table["columns"].sum())
        (True, 3)
    """

    KIND = "validation"

    @property
    def passed(self) -> bool:
        """Whether every matrix is within the limit."""
        return bool(self.table["passed"].all())

    @property
    def verdict(self) -> str:
        """`"passed"`, `"failed"`, or `"not proved"` if OpenDSS could not measure enough slopes."""
        if self.passed:
            return "passed"
        not_passed = (~self.table["passed"]).sum()
        return "failed" if not_passed > len(self.manifest.get("unmeasured", ())) else "not proved"

    @checked
    def save(self, path: Folder) -> None:
        """Save the table as `validation.csv` in a folder, in place of an earlier one.

        Args:
            path: The folder. One that holds the matrices themselves is refused.

        Example:
            >>> import dsstools
            >>> feeder = dsstools.load("ieee13")
            >>> dsstools.validate(feeder, of="vm", wrt="p", inject="675.1").save("proof")
            >>> dsstools.read("proof").passed
            True
        """
        # Replacing the very matrices that were proved would never be meant.
        is_result = (Path(path) / "manifest.json").exists()
        if is_result and io.read_manifest(path).get("kind") != self.KIND:
            raise InputError(f"{path} holds another result: save the validation in its own folder")
        super().save(path)

    @classmethod
    @checked
    def join(cls, parts: Sequence["Validation"]) -> "Validation":
        """Several feeders' validations as one.

        Args:
            parts: Results of `validate`.

        Returns:
            A `Validation` with all their rows.

        Example:
            >>> import dsstools
            >>> feeders = [dsstools.load(name) for name in ("ieee13", "ieee34")]
            >>> parts = [dsstools.validate(each, of="vm", wrt="p", sample=1) for each in feeders]
            >>> len(dsstools.Validation.join(parts).table)
            2
        """
        lists = {
            key: [entry for part in parts for entry in part.manifest.get(key, ())]
            for key in ("feeders", "unmeasured", "warnings")
        }
        return cls(pd.concat([part.table for part in parts]), parts[0].manifest | lists)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3g}".format, na_rep="-")

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.3g}".format, na_rep="-")


def tabulate(
    linear: Linearisation,
    columns: Sequence[Column],
    scores: Mapping[Column, Mapping[str, Score]],
    limit_percent: float,
    seed: int | None,
) -> Validation:
    """Sum the columns' scores into a row for each matrix."""
    name, rows, warnings, unmeasured = linear.feeder.name, {}, [], []
    for of in linear.outputs:
        for wrt in linear.inputs:
            own = [scores[column][of] for column in columns if column[0] == wrt]
            row = rows[name, matrix_name(of, wrt)] = _row(own, limit_percent)
            if row["passed"] and row["unresolved"] > _MOST_UNRESOLVED * len(own):
                row["passed"] = False
                unmeasured.append(matrix_name(of, wrt))
    for wrt, cause in linear.inputs.items():
        doubtful = [
            cause.sites.labels[k]
            for own, k in columns
            if own == wrt and any(s.status == "unresolved" for s in scores[own, k].values())
        ]
        if doubtful:
            words = (
                f"{name}: OpenDSS's own differences do not settle for {wrt} at "
                f"{listing(doubtful, 4)} (a kink, a floating node, or an effect lost in round-off)"
            )
            warnings.append(WarningText("unresolved", words))
    if unmeasured:
        warnings += about(
            unmeasured,
            "unmeasured",
            f"not proved for {name}, since OpenDSS gives no steady slope for over a tenth of the "
            f"columns. No error was found. {_likely_cause(linear.feeder.network)}",
        )
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["feeder", "matrix"])
    manifest = {
        "kind": Validation.KIND,
        **linear.options,
        "limit_percent": limit_percent,
        "seed": seed,
        "feeders": [linear.feeder.provenance()],
        "unmeasured": [[name, matrix] for matrix in unmeasured],
        "warnings": warnings,
    }
    return Validation(table, manifest)


def _likely_cause(network: Network) -> str:
    """Why OpenDSS's finite differences may not settle."""
    wye = wired_to_missing_ground(network.elements, network.taps, network.devices.branches)
    if not wye.size:
        return "`dsstools check` may name the cause"
    return (
        f"The likely cause is {listing(network.devices.names[wye], 4)}, in wye behind an "
        "ungrounded winding: use conn=delta, or ground the winding"
    )


def _row(scores: Sequence[Score], limit_percent: float) -> dict[str, Any]:
    """A matrix's figures. It has `passed` if no error was found, however little was measured."""
    compared = [score for score in scores if score.status == "compared"]
    tiny = sum(score.status == "tiny" for score in scores)
    unresolved = len(scores) - len(compared) - tiny
    mape = worst = share = np.nan
    passed = not any(s.is_wrong for s in scores)
    if compared:
        counted = sum(score.counted for score in compared)
        mape = 100 * sum(score.error_sum for score in compared) / counted
        worst = 100 * np.max([score.worst for score in compared])
        share = 100 * counted / sum(score.entries for score in compared)
        passed &= bool(mape <= limit_percent and worst <= WORST_OVER_MAPE * limit_percent)
    return {
        "mape_percent": mape,
        "worst_percent": worst,
        "counted_percent": share,
        "columns": len(compared),
        "tiny": tiny,
        "unresolved": unresolved,
        "passed": passed,
    }
