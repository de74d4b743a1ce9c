"""A linearised feeder: the factors of J, with a C for each output and a B for each input."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dsstools.errors import WarningText, listing
from dsstools.feeder.feeder import Feeder
from dsstools.io import Layout
from dsstools.model.algebra import Flags, Indices, Reals
from dsstools.model.equations import Equations
from dsstools.model.factors import Factors
from dsstools.model.grounding import grounded
from dsstools.model.ideal import IdealRegulators, RegulatedEquations
from dsstools.sensitivity.product import product
from dsstools.sensitivity.sites import Sites

_TOO_MUCH_ROUND_OFF = 1e-4


@dataclass(frozen=True, eq=False)
class Output:
    """An output in the chosen units."""

    sites: Sites
    unit: str
    size: Reals  # the SI units in one of `unit`, at each site
    value: Reals
    c: sparse.csr_array
    by_current: sparse.csr_array | None  # with an input's `drawn`, it makes D
    undefined: Flags

    def rows(self, kept: slice | Flags) -> "Output":
        """Some of its rows."""
        by_current = None if self.by_current is None else self.by_current[kept]
        parts = (self.value[kept], self.c[kept], by_current, self.undefined[kept])
        return Output(self.sites.take(kept), self.unit, self.size[kept], *parts)


@dataclass(frozen=True, eq=False)
class Input:
    """An input in the chosen units."""

    sites: Sites
    unit: str
    size: Reals  # the SI units in one of `unit`, at each site
    b: sparse.csc_array
    drawn: sparse.csc_array | None
    undefined: Flags

    def columns(self, kept: Indices | Flags) -> "Input":
        """Some of its columns."""
        drawn = None if self.drawn is None else self.drawn[:, kept]
        return Input(
            self.sites.take(kept),
            self.unit,
            self.size[kept],
            self.b[:, kept],
            drawn,
            self.undefined[kept],
        )


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Every sensitivity is C·J⁻¹·B + D."""

    feeder: Feeder
    equations: Equations
    outputs: Mapping[str, Output]
    inputs: Mapping[str, Input]
    options: Mapping[str, Any]

    @property
    def factors(self) -> Factors:
        """The factors of J."""
        return self.equations.factors

    @property
    def layouts(self) -> dict[str, Layout]:
        """The labels of each matrix."""
        return {
            matrix_name(of, wrt): Layout(output.sites.pandas, cause.sites.pandas)
            for of, output in self.outputs.items()
            for wrt, cause in self.inputs.items()
        }

    @property
    def manifest_units(self) -> dict[str, dict[str, str]]:
        """The entries of a manifest that give the unit of each output, input and matrix."""
        return {
            "outputs": {of: output.unit for of, output in self.outputs.items()},
            "inputs": {wrt: cause.unit for wrt, cause in self.inputs.items()},
            "matrix_units": {
                matrix_name(of, wrt): f"{output.unit}/{cause.unit}"
                for of, output in self.outputs.items()
                for wrt, cause in self.inputs.items()
            },
        }

    @property
    def ideal(self) -> IdealRegulators | None:
        """The regulators that respond, if they are ideal."""
        return self.equations.ideal if isinstance(self.equations, RegulatedEquations) else None

    @property
    def sides(self) -> list[tuple[str, Output | Input]]:
        """The outputs and the inputs, with their names."""
        return [*self.outputs.items(), *self.inputs.items()]

    def matrices(self, repeats: int = 1) -> dict[str, Reals]:
        """The matrices. What has no derivative is NaN. `repeats` is as for `product`."""
        return self._solve(self.outputs, self.inputs, repeats)

    def rows(self, kept: slice, repeats: int = 1) -> dict[str, Reals]:
        """The same few rows of every matrix."""
        outputs = {of: output.rows(kept) for of, output in self.outputs.items()}
        return self._solve(outputs, self.inputs, repeats)

    def columns(self, kept: Mapping[str, Indices]) -> dict[str, Reals]:
        """Some columns of the matrices of some inputs."""
        return self._solve(
            self.outputs, {wrt: self.inputs[wrt].columns(k) for wrt, k in kept.items()}
        )

    def blocks(self, size: int) -> Iterator[dict[str, Reals]]:
        """The matrices, `size` rows at a time."""
        height = max(len(output.sites) for output in self.outputs.values())
        if size >= height:
            yield self.matrices()
        else:
            firsts = range(0, height, size)
            yield from (self.rows(slice(k, k + size), len(firsts)) for k in firsts)

    def defined(self) -> "Linearisation":
        """The same, without the rows and columns that have no derivative."""
        outputs = {of: output.rows(~output.undefined) for of, output in self.outputs.items()}
        inputs = {wrt: cause.columns(~cause.undefined) for wrt, cause in self.inputs.items()}
        return replace(self, outputs=outputs, inputs=inputs)

    def warnings(self) -> list[WarningText]:
        """What the user should know of these matrices, a line each."""
        found = {}
        if (error := self.factors.round_off) > _TOO_MUCH_ROUND_OFF:
            found["round-off"] = (
                f"round-off may reach {100 * error:.2g} % in some entries: the Jacobian is nearly "
                "singular (a switch in a floating section, or a circuit close to collapse)"
            )
        if labels := self._ungrounded_columns():
            found["meaningless-columns"] = (
                f"an injection to ground at {listing(labels, 4)} has almost no way back (a "
                "neutral, or a floating or weakly grounded node), so its column says nothing of "
                'the feeder: to leave those out, set inject to "grounded", or use pbus or ppair'
            )
        for name, side in self.sides:
            if side.undefined.any():
                found[f"undefined-{name}"] = (
                    f"{name} is NaN at {listing(side.sites.labels[side.undefined], 4)}: "
                    "a magnitude is zero there, and has no derivative"
                )
            elif name == "tap" and isinstance(side, Input):
                why = "regulators move their own taps" if self.ideal else "no regulator moves a tap"
                if not len(side.sites) and not (self.ideal and len(self.inputs) > 1):
                    found["empty-tap"] = (
                        f"{why}, so the tap matrices have no columns "
                        "(name transformers with --taps)"
                    )
            elif not len(side.sites):
                found[f"empty-{name}"] = (
                    f"there is no {side.sites.axis} for {name}, so its matrices are empty"
                )
        return [*(WarningText(*each) for each in found.items()), *self.regulator_warnings]

    @property
    def regulator_warnings(self) -> tuple[WarningText, ...]:
        """Which regulators were asked to respond, and cannot."""
        return () if self.ideal is None else self.ideal.warnings

    def _ungrounded_columns(self) -> list[str]:
        to_ground = [cause.sites for cause in self.inputs.values() if cause.sites.axis == "node"]
        if not to_ground:
            return []
        sound = grounded(self.feeder.network, self.feeder.point)
        return list(dict.fromkeys(x for own in to_ground for x in own.labels[~sound[own.index]]))

    def _solve(
        self, outputs: Mapping[str, Output], inputs: Mapping[str, Input], repeats: int = 1
    ) -> dict[str, Reals]:
        blocks = self._product(
            [o.c for o in outputs.values()], [i.b for i in inputs.values()], repeats
        )
        matrices = {}
        for (of, output), row in zip(outputs.items(), blocks, strict=True):
            for (wrt, cause), matrix in zip(inputs.items(), row, strict=True):
                if (direct := feedthrough(output, cause)) is not None:
                    matrix[direct.row, direct.col] += direct.data
                matrix[output.undefined] = matrix[:, cause.undefined] = np.nan
                matrices[matrix_name(of, wrt)] = matrix
        return matrices

    def _product(
        self, outputs: list[sparse.csr_array], inputs: list[sparse.csc_array], repeats: int
    ) -> list[list[Reals]]:
        """C·J⁻¹·B for each C and each B. A published formulation overrides this."""
        return product(self.factors, outputs, inputs, repeats)


def matrix_name(of: str, wrt: str) -> str:
    """The name of a matrix, such as `dvm_dp`."""
    return f"d{of}_d{wrt}"


def feedthrough(output: Output, cause: Input) -> sparse.coo_array | None:
    """D, where an input changes the very currents that an output reads, or is that output."""
    if output.sites.axis == cause.sites.axis == "tap":
        return sparse.coo_array(output.sites.index[:, None] == cause.sites.index, dtype=float)
    if output.by_current is None or cause.drawn is None:
        return None
    return (output.by_current @ cause.drawn).tocoo()
