"""Sensitivities as tables in memory, as files, or as an operator."""

import os
from typing import Any, Unpack

from scipy.sparse.linalg import LinearOperator

from dsstools import io
from dsstools.errors import InputError, WarningText, listing
from dsstools.feeder.feeder import Feeder
from dsstools.interface.choices import Format
from dsstools.io.capacity import available_memory
from dsstools.model.algebra import Reals
from dsstools.parallel import Progress
from dsstools.sensitivity.linearisation import Linearisation, feedthrough
from dsstools.sensitivity.request import SensitivityOptions, linearise, with_sensitivity_options
from dsstools.sensitivity.result import Sensitivities, label_result, write


@with_sensitivity_options
def sensitivities(feeder: Feeder, **options: Unpack[SensitivityOptions]) -> Sensitivities:
    """The exact derivative of each output with respect to each input, at the operating point.

    Args:
        feeder: From `load` or `from_opendss`.
        of: The outputs: vm, va, vll, vln, vuf, im, pflow, qflow, psource, qsource, loss, or all.
            With ideal regulators, also tap.
        wrt: The inputs: p, q, tap, pbus, qbus, ppair, qpair, pset, qset, vsource, vphase, or all.
        inject: The columns: nodes, buses, devices, globs, `loads` or `ders`. All by default.
        observe: The rows, named in the same way or by element (`line.l1`). All by default.
        taps: Transformers, or `name:winding`. By default those that a RegControl moves.
        units: `pu` for pu, degrees, kW and kvar, or `si` for volts, radians, W and var.
        controls: `active` lets inverters and PV buses respond, and `frozen` holds their P and Q.
            Capacitors are always held.
        regulators: `hold` keeps every tap where it is. With `ideal`, each regulator moves its tap
            smoothly to hold the voltage that it reads. Its tap is then no input, unless `taps`
            names it, which takes it out of the regulator's hands.
        method: `sparse`, or a published formulation to compare it with.

    Raises:
        InputError: A name or an option is unknown, or the result would not fit in memory.
        NoSolutionError: The Jacobian is singular.

    Returns:
        A table for each pair, such as `dvm_dp`, with the operating point beside them.

    Example:
        >>> import dsstools
        >>> feeder = dsstools.load("ieee13")
        >>> result = dsstools.sensitivities(feeder, of="tap", wrt="p", regulators="ideal")
        >>> print(f"{100 * result.dtap_dp.loc['reg1', '675.1']:.1f} steps for 100 kW")
        -0.4 steps for 100 kW
    """
    linear = linearise(feeder, **options)
    io.require_memory(_bytes(linear))
    result = label_result(linear, linear.matrices())
    linear.feeder.warn(_new_warnings(result, linear))
    return result


def export(
    feeder: Feeder,
    path: str | os.PathLike[str],
    *,
    format: Format = "csv",
    progress: Progress = None,
    **options: Any,
) -> dict[str, Any]:
    """Compute sensitivities straight into a folder, in blocks that need little memory.

    Args:
        feeder: From `load` or `from_opendss`.
        path: The folder. An earlier result in it is replaced, and no other file is touched.
        format: `csv`, `parquet`, `npz` or `mat`. The last two are gathered in memory.
        progress: Called with the numbers of entries done and in all.
        options: Those of `sensitivities`.

    Returns:
        The manifest.
    """
    return export_linearisation(linearise(feeder, **options), path, format, progress)


def export_linearisation(
    linear: Linearisation, path: str | os.PathLike[str], format: str, progress: Progress
) -> dict[str, Any]:
    """`export`, once the options have been checked."""
    layouts = linear.layouts
    io.require_space(path, format, layouts)
    result = label_result(linear, {})
    linear.feeder.warn(_new_warnings(result, linear))
    rows = sum(len(output.sites) for output in linear.outputs.values())
    columns = sum(len(cause.sites) for cause in linear.inputs.values())
    # Blocks of rows take a solve for each row, which is wasteful when the columns are few.
    at_once = 4 * columns < rows and 4 * _bytes(linear) < available_memory()
    blocks = linear.blocks(rows if at_once else io.rows_per_block(format, layouts))
    return write(path, format, result, layouts, blocks, progress)


class SensitivityOperator(LinearOperator):
    """A sensitivity matrix that is never formed. `rows` and `columns` are its labels."""

    def __init__(self, linear: Linearisation) -> None:
        (output,), (cause,) = linear.outputs.values(), linear.inputs.values()
        super().__init__(float, (len(output.sites), len(cause.sites)))
        self.rows, self.columns = output.sites.pandas, cause.sites.pandas
        self._factors, self._c, self._b = linear.factors, output.c, cause.b
        self._d = feedthrough(output, cause)

    def _matmat(self, x: Reals) -> Reals:
        y = self._c @ self._factors.solve(self._b @ x)
        return y if self._d is None else y + self._d @ x

    def _rmatmat(self, y: Reals) -> Reals:
        x = self._b.T @ self._factors.solve(self._c.T @ y, transpose=True)
        return x if self._d is None else x + self._d.T @ y

    def _rmatvec(self, y: Reals) -> Reals:
        return self._rmatmat(y.reshape(-1, 1))


def linear_operator(
    feeder: Feeder, *, of: str = "vm", wrt: str = "p", **options: Any
) -> SensitivityOperator:
    """One matrix as a SciPy `LinearOperator`: each product with it or its adjoint is one solve.

    Rows and columns that have no derivative are left out, with a warning.

    Args:
        feeder: From `load` or `from_opendss`.
        of: One output.
        wrt: One input.
        options: `inject`, `observe`, `taps`, `units`, `controls` and `regulators`, as for
            `sensitivities`.
    """
    linear = linearise(feeder, of=of, wrt=wrt, method="sparse", **options)
    if len(linear.outputs) > 1 or len(linear.inputs) > 1:
        raise InputError("an operator is one matrix: name one output and one input")
    feeder.warn(linear.regulator_warnings)
    sides = [side for _, side in linear.sides]
    if names := [label for side in sides for label in side.sites.labels[side.undefined]]:
        words = f"left out {listing(names, 4)}: a magnitude is zero there, and has no derivative"
        feeder.warn([WarningText("undefined", words)])
    return SensitivityOperator(linear.defined())


def _new_warnings(result: Sensitivities, linear: Linearisation) -> tuple[WarningText, ...]:
    """The feeder's own were given when it was loaded."""
    return result.warnings[len(linear.feeder.warnings) :]


def _bytes(linear: Linearisation) -> int:
    return sum(layout.nbytes for layout in linear.layouts.values())
