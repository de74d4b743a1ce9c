"""Compiled sensitivities at solved scenarios, on the arrays of `balance`."""

# Numba passes an intrinsic its first argument itself, which mypy cannot see.
# mypy: disable-error-code="call-arg, var-annotated"

import numpy as np

from dsstools.kernels.balance import (
    Balance,
    SparseRows,
    add_devices,
    branch_voltage,
    high_half,
    load_group,
    low_half,
    phasors,
)
from dsstools.kernels.block_lu import (
    WIDTH,
    eliminate,
    get_pair,
    set_pair,
    substitute,
    substitute_transposed,
)
from dsstools.kernels.lanes import (
    compiled,
    filler,
    lane,
    loader,
    store,
)
from dsstools.kernels.laws import admittance
from dsstools.model.algebra import Complexes, Indices, Reals
from dsstools.model.pattern import Pattern

_load, _fill = loader(WIDTH), filler(WIDTH)


@compiled
def project(
    pattern: Pattern,
    lu: Reals,
    group: int,
    sources: SparseRows,
    targets: SparseRows,
    out: Reals,
    work: Reals,
) -> None:
    """out[scenario, s, t] = targets[t]·J⁻¹·sources[s], for the scenarios of a group."""
    size, count = len(pattern.node), sources.values.shape[1] // WIDTH
    live, first = np.empty(size, np.bool_), group * WIDTH
    for source in range(len(sources.starts) - 1):
        live[:] = False
        work[: 2 * size] = 0
        for entry in range(sources.starts[source], sources.starts[source + 1]):
            live[sources.columns[entry] // 2] = True
            store(work, sources.columns[entry], _load(sources.values, entry * count + group))
        substitute(pattern, lu, live, work)
        for target in range(len(targets.starts) - 1):
            total = _fill(0.0)
            for entry in range(targets.starts[target], targets.starts[target + 1]):
                value = _load(targets.values, entry * count + group)
                total += value * _load(work, targets.columns[entry])
            for k in range(WIDTH):
                out[first + k, source, target] = lane(total, k)


@compiled
def pull_back(
    pattern: Pattern,
    balance: Balance,
    common: Reals,
    nominal: Complexes,
    voltage: Complexes,
    weights: Complexes,
    chosen: Indices,
    slopes: Complexes,
    growth: Reals,
    lu: Reals,
    work: Reals,
) -> None:
    """The slopes of weightsᵀ·V by the nominal W and var of the `chosen` branches, at solutions.

    With λ = J⁻ᵀ·weights, a slope is (A·λ)ᵀ·∂i/∂S₀. `growth` is as for `block_lu.factor`.
    """
    size, count = len(pattern.node), voltage.shape[1] // WIDTH
    x, adjoint, power = work[: 2 * size], work[2 * size : 4 * size + 2], work[4 * size + 2 :]
    branches, one = np.empty(len(nominal), np.uint32), _fill(1.0)
    for group in range(count):
        used = load_group(pattern, balance, nominal, voltage, group, x, branches, power)
        for k in range(len(common)):
            store(lu, k, _fill(common[k]))
        add_devices(balance, x, branches[:used], power, lu)
        store(growth, group, eliminate(pattern, lu))
        for k in range(size):
            re, im = phasors(weights, pattern.node[k] * count + group)
            set_pair(adjoint, k, re, im)
        set_pair(adjoint, size, _fill(0.0), _fill(0.0))
        substitute_transposed(pattern, lu, adjoint)
        for k, branch in enumerate(chosen):
            u, v = branch_voltage(balance, branch, x)
            g, b = admittance(balance.laws, branch, (one, one), u * u + v * v, 1.0)
            p, q = get_pair(adjoint, balance.ends[branch, 0])
            r, s = get_pair(adjoint, balance.ends[branch, 1])
            by_p, by_q = g * ((p - r) * u + (q - s) * v), b * ((q - s) * u - (p - r) * v)
            set_pair(slopes, k * count + group, low_half(by_p, by_q), high_half(by_p, by_q))
