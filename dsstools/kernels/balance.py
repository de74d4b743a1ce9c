"""The current balance F and its Jacobian, compiled. Each number is a `Lanes` of `WIDTH` scenarios.

Arrays with a number for each scenario have that axis last, and are taken a group of `WIDTH` at a
time. A vector over the nodes is in real form and in the pattern's order. Nothing checks a bound.
"""

# Numba passes an intrinsic its first argument itself, which mypy cannot see.
# mypy: disable-error-code="call-arg, var-annotated"

from typing import Any, NamedTuple

import numpy as np

from dsstools.kernels.block_lu import (
    WIDTH,
    Entries,
    block_product,
    get_block,
    get_pair,
    set_block,
    set_pair,
)
from dsstools.kernels.lanes import (
    filler,
    if_above,
    inlined,
    largest,
    loader,
    shuffler,
    store,
)
from dsstools.kernels.laws import BranchLaws, admittance
from dsstools.model.algebra import Complexes, Indices, Reals
from dsstools.model.pattern import Pattern

_NUDGE = 1e-7  # of a voltage, for the slope of a law

_load, _fill = loader(WIDTH), filler(WIDTH)
_real, _imag = (shuffler(lambda n, k=k: list(range(k, 2 * n, 2))) for k in (0, 1))  # type: ignore[misc]
low_half, high_half = (
    shuffler(lambda n, k=k: [k * n // 2 + j // 2 + j % 2 * n for j in range(n)])  # type: ignore[misc]
    for k in (0, 1)
)


class SparseRows(NamedTuple):
    """A sparse matrix by rows. Its values may have an axis of scenarios."""

    starts: Indices
    columns: Indices
    values: np.ndarray


class Balance(NamedTuple):
    """F(V₀ + x) = drawn + Y·x − Aᵀ·i. Counting from V₀ keeps a switch's round-off small."""

    origin: Complexes  # V₀
    drawn: Complexes  # by the linear elements at V₀
    per_volt: Reals  # each node's pu
    admittance: SparseRows
    sensing: SparseRows  # of each branch, and so on as in `Branches`
    ends: Indices
    slots: Indices  # of J, for each entry of `sensing` at each end of its branch
    laws: BranchLaws


@inlined
def load_group(
    pattern: Pattern,
    balance: Balance,
    nominal: Complexes,
    voltage: Complexes,
    group: int,
    x: Reals,
    active: Indices,
    power: Reals,
) -> int:
    """Fill in x = V − V₀, and the `active` branches with their `power`. Gives how many they are."""
    count, used = voltage.shape[1] // WIDTH, 0
    for k in range(len(pattern.node)):
        re, im = phasors(voltage, pattern.node[k] * count + group)
        set_pair(x, k, re - balance.origin[k].real, im - balance.origin[k].imag)
    for branch in range(len(nominal)):
        p, q = phasors(nominal, branch * count + group)
        if largest(if_above(1e-200, p * p + q * q, 0.0, 1.0)):
            set_pair(power, used, p, q)
            active[used], used = branch, used + 1
    return used


@inlined
def mismatch(
    balance: Balance, gain: Entries, group: int, x: Reals, active: Indices, power: Reals, f: Reals
) -> None:
    """f = F(V₀ + x), where Y has a `gain` and the `active` branches have the nominal `power`."""
    origin, count = balance.origin, gain.values.shape[1] // WIDTH
    for k, drawn in enumerate(balance.drawn):
        re, im = _row_times(balance.admittance, k, x)
        set_pair(f, k, re + drawn.real, im + drawn.imag)
    for k, place in enumerate(gain.place):
        node, part = divmod(gain.column[k], 2)
        volts = _load(x, gain.column[k]) + (origin[node].imag if part else origin[node].real)
        store(f, place, _load(f, place) + _load(gain.values, k * count + group) * volts)
    for k, branch in enumerate(active):
        u, v = branch_voltage(balance, branch, x)
        g, b = admittance(balance.laws, branch, get_pair(power, k), u * u + v * v, 1.0)
        re, im = g * u - b * v, g * v + b * u
        for end, sign in enumerate((-1.0, 1.0)):
            p, q = get_pair(f, balance.ends[branch, end])
            set_pair(f, balance.ends[branch, end], p + sign * re, q + sign * im)


@inlined
def add_devices(balance: Balance, x: Reals, active: Indices, power: Reals, lu: Reals) -> None:
    """Add di = y·dw + w·dy to J, with dy by a difference that is right to seven digits."""
    sensing = balance.sensing
    for k, branch in enumerate(active):
        u, v = branch_voltage(balance, branch, x)
        squared = u * u + v * v
        g, b = admittance(balance.laws, branch, get_pair(power, k), squared, 1.0)
        more_g, more_b = admittance(balance.laws, branch, get_pair(power, k), squared, 1 + _NUDGE)
        scale = 1.0 / (_NUDGE * squared + 1e-60)
        dg, db = (more_g - g) * scale, (more_b - b) * scale
        re, im = dg * u - db * v, dg * v + db * u
        block = g + re * u, re * v - b, b + im * u, g + im * v
        for entry in range(sensing.starts[branch], sensing.starts[branch + 1]):
            seen = sensing.values[entry]
            p, q, r, s = block_product(block, (seen.real, -seen.imag, seen.imag, seen.real))
            for end, sign in enumerate((-1.0, 1.0)):
                a, b, c, d = get_block(lu, balance.slots[entry, end])
                set_block(
                    lu,
                    balance.slots[entry, end],
                    (a + sign * p, b + sign * q, c + sign * r, d + sign * s),
                )


@inlined
def branch_voltage(balance: Balance, branch: int, x: Reals) -> Any:
    """w, the voltage that a branch sees."""
    sensing, (re, im) = balance.sensing, _row_times(balance.sensing, branch, x)
    for entry in range(sensing.starts[branch], sensing.starts[branch + 1]):
        at_origin = sensing.values[entry] * balance.origin[sensing.columns[entry]]
        re, im = re + at_origin.real, im + at_origin.imag
    return re, im


@inlined
def _row_times(matrix: SparseRows, row: int, x: Reals) -> Any:
    re = im = _fill(0.0)
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        value, (p, q) = matrix.values[entry], get_pair(x, matrix.columns[entry])
        re, im = re + (value.real * p - value.imag * q), im + (value.real * q + value.imag * p)
    return re, im


@inlined
def phasors(array: Complexes, k: int) -> Any:
    """The real and imaginary parts of the k-th group of complex numbers."""
    a, b = get_pair(array, k)
    return _real(a, b), _imag(a, b)
