"""A feeder made linear: the factors of J, with a C for each output and a B for each input."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dsstools.errors import InputError, listing
from dsstools.feeder.feeder import Feeder
from dsstools.io import Layout
from dsstools.model.algebra import Flags, Indices, Reals
from dsstools.model.equations import Equations
from dsstools.model.factors import Factors, factorise
from dsstools.model.network import freeze
from dsstools.sensitivity.inputs import INPUTS
from dsstools.sensitivity.outputs import OUTPUTS
from dsstools.sensitivity.product import product
from dsstools.sensitivity.quantity import Quantity, choose
from dsstools.sensitivity.selection import Selection, select, select_taps
from dsstools.sensitivity.sites import Sites


@dataclass(frozen=True, eq=False)
class Output:
    """An output in the chosen units."""

    sites: Sites
    unit: str
    value: Reals
    c: sparse.csr_array
    by_current: sparse.csr_array | None  # with an input's `drawn`, it makes D
    undefined: Flags

    def rows(self, kept: slice | Flags) -> "Output":
        """Some of its rows."""
        by_current = None if self.by_current is None else self.by_current[kept]
        parts = (self.value[kept], self.c[kept], by_current, self.undefined[kept])
        return Output(self.sites.take(kept), self.unit, *parts)


@dataclass(frozen=True, eq=False)
class Input:
    """An input in the chosen units."""

    sites: Sites
    unit: str
    b: sparse.csc_array
    drawn: sparse.csc_array | None
    undefined: Flags

    def columns(self, kept: Indices | Flags) -> "Input":
        """Some of its columns."""
        drawn = None if self.drawn is None else self.drawn[:, kept]
        return Input(self.sites.take(kept), self.unit, self.b[:, kept], drawn, self.undefined[kept])


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Every sensitivity is C·J⁻¹·B + D."""

    feeder: Feeder
    equations: Equations
    outputs: Mapping[str, Output]
    inputs: Mapping[str, Input]
    options: Mapping[str, Any]

    @cached_property
    def factors(self) -> Factors:
        """The factors of J."""
        return factorise(self.equations.jacobian, self.equations.network.nodes.labels)

    @property
    def layouts(self) -> dict[str, Layout]:
        """The labels of each matrix."""
        return {
            matrix_name(of, wrt): Layout(output.sites.pandas, cause.sites.pandas)
            for of, output in self.outputs.items()
            for wrt, cause in self.inputs.items()
        }

    def matrices(self, rows: slice | None = None) -> dict[str, Reals]:
        """The matrices, or the same few rows of each. What has no derivative is NaN."""
        outputs = {of: o if rows is None else o.rows(rows) for of, o in self.outputs.items()}
        blocks = product(
            self.factors, [o.c for o in outputs.values()], [i.b for i in self.inputs.values()]
        )
        matrices = {}
        for (of, output), row in zip(outputs.items(), blocks, strict=True):
            for (wrt, cause), matrix in zip(self.inputs.items(), row, strict=True):
                if (direct := feedthrough(output, cause)) is not None:
                    matrix[direct.row, direct.col] += direct.data
                matrix[output.undefined] = matrix[:, cause.undefined] = np.nan
                matrices[matrix_name(of, wrt)] = matrix
        return matrices

    def blocks(self, size: int) -> Iterator[dict[str, Reals]]:
        """The matrices, `size` rows at a time."""
        height = max(len(output.sites) for output in self.outputs.values())
        if size >= height:
            yield self.matrices()
        else:
            yield from (self.matrices(slice(k, k + size)) for k in range(0, height, size))

    def defined(self) -> "Linearisation":
        """The same, without the rows and columns that have no derivative."""
        outputs = {of: output.rows(~output.undefined) for of, output in self.outputs.items()}
        inputs = {wrt: cause.columns(~cause.undefined) for wrt, cause in self.inputs.items()}
        return replace(self, outputs=outputs, inputs=inputs)

    def notes(self) -> list[str]:
        """What the user should know of these matrices, a line each."""
        notes = []
        for name, side in (*self.outputs.items(), *self.inputs.items()):
            if side.undefined.any():
                notes.append(
                    f"{name} is NaN at {listing(side.sites.labels[side.undefined], 4)}: "
                    "a magnitude is zero there, and has no derivative"
                )
            elif name == "tap" and not len(side.sites):
                notes.append(
                    "no regulator moves a tap, so the tap matrices have no columns "
                    "(name transformers with --taps)"
                )
            elif not len(side.sites):
                notes.append(f"there is no {side.sites.axis} for {name}, so its matrices are empty")
        return notes


def linearise(
    feeder: Feeder,
    *,
    of: str | Iterable[str] = ("vm", "va"),
    wrt: str | Iterable[str] = ("p", "q", "tap"),
    inject: Selection = None,
    observe: Selection = None,
    taps: Selection = None,
    units: str = "pu",
    controls: str = "active",
    method: str = "sparse",
) -> Linearisation:
    """Check the options of `sensitivities`, and build what they ask for. Nothing is solved yet."""
    if not isinstance(feeder, Feeder):
        raise InputError(f"expected a feeder from dsstools.load, not a {type(feeder).__name__}")
    _require_one_of("units", units, "pu", "si")
    _require_one_of("controls", controls, "active", "frozen")
    _require_one_of("method", method, "sparse")
    network, point, equations = feeder.network, feeder.point, feeder.equations
    if controls == "frozen":
        equations = Equations(*freeze(network, point))
    outputs, inputs = choose(OUTPUTS, of, "output"), choose(INPUTS, wrt, "input")
    every = cache(lambda find: find(network, point))
    rows = select(feeder, {name: every(q.sites) for name, q in outputs.items()}, observe)
    columns = select(feeder, {name: every(q.sites) for name, q in inputs.items()}, inject)
    if "tap" in columns:
        columns["tap"] = select_taps(network, columns["tap"], taps)
    elif taps is not None:
        raise InputError("taps were named, but tap is not among the inputs")
    return Linearisation(
        feeder,
        equations,
        {name: _output(equations, q, rows[name], units) for name, q in outputs.items()},
        {name: _input(equations, q, columns[name], units) for name, q in inputs.items()},
        {"units": units, "controls": controls, "method": method},
    )


def matrix_name(of: str, wrt: str) -> str:
    """`dvm_dp`"""
    return f"d{of}_d{wrt}"


def feedthrough(output: Output, cause: Input) -> sparse.coo_array | None:
    """D, where an input changes the very currents that an output reads."""
    if output.by_current is None or cause.drawn is None:
        return None
    return (output.by_current @ cause.drawn).tocoo()


def _output(equations: Equations, quantity: Quantity, sites: Sites, units: str) -> Output:
    rows = quantity.derive(equations, sites)
    name, size = _unit(equations, quantity, sites, units)
    elements, c, by_current = equations.network.elements, rows.by_voltage, rows.by_current
    if by_current is not None:
        through_currents = by_current @ elements.real_currents
        c = through_currents if c is None else c + through_currents
        by_current = _scaled(by_current.tocsr(), 1 / size)
    c = _scaled(c.tocsr(), 1 / size)
    c.resize(len(sites), equations.order)
    return Output(sites, name, rows.value / size, c, by_current, _flags(rows.undefined, sites))


def _input(equations: Equations, quantity: Quantity, sites: Sites, units: str) -> Input:
    columns = quantity.derive(equations, sites)
    name, size = _unit(equations, quantity, sites, units)
    b, drawn = columns.injected, columns.drawn
    if drawn is not None:
        b = -(equations.network.elements.real_scatter @ drawn)
        drawn = _scaled(drawn.tocsc(), size)
    b = _scaled(b.tocsc(), size)
    b.resize(equations.order, len(sites))
    return Input(sites, name, b, drawn, _flags(columns.undefined, sites))


def _unit(equations: Equations, quantity: Quantity, sites: Sites, units: str) -> tuple[str, Reals]:
    unit, ones = quantity.unit, np.ones(len(sites))
    if units == "si":
        return unit.si, ones
    size = unit.size(equations.network, sites) if callable(unit.size) else unit.size * ones
    return unit.usual, size


def _scaled(matrix: sparse.sparray, scale: Reals) -> sparse.sparray:
    """The matrix with its rows (if CSR) or its columns (if CSC) scaled."""
    data = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
    return type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _flags(flags: Flags | None, sites: Sites) -> Flags:
    return np.zeros(len(sites), bool) if flags is None else flags


def _require_one_of(option: str, value: str, *allowed: str) -> None:
    if value not in allowed:
        raise InputError(f"{option} must be {' or '.join(allowed)}, not {value!r}")
