"""The compiled Newton iteration of the scenario solver, on the arrays of `balance`."""

# Numba passes an intrinsic its first argument itself, which mypy cannot see.
# mypy: disable-error-code="call-arg, var-annotated"

from typing import Any, NamedTuple

import numpy as np

from dsstools.kernels.balance import (
    Balance,
    add_devices,
    high_half,
    load_group,
    low_half,
    mismatch,
)
from dsstools.kernels.block_lu import (
    WIDTH,
    Entries,
    assemble,
    eliminate,
    get_pair,
    set_pair,
    substitute,
)
from dsstools.kernels.lanes import (
    compiled,
    filler,
    if_above,
    inlined,
    largest,
    loader,
    sqrt,
    store,
)
from dsstools.model.algebra import Complexes, Reals
from dsstools.model.pattern import ROUND_OFF_PU, Pattern

LAST, RADIUS, STALE, RISE = range(4)
"""The rows of `progress`: a scenario's last step in pu, or NaN once it has failed; the most that it
may move at once; whether it needs new factors; and, if its last step had them, how far that
raised the voltages in all."""
MOST_RADIUS_PU = 0.5
_STEPS_TO_GO = 7  # New factors pay if the old ones would take more steps than this.

_load, _fill = loader(WIDTH), filler(WIDTH)


class Jacobian(NamedTuple):
    """J = common + own + the part of the branches' laws, which the kernel works out."""

    shared: Reals  # the factors of the base's J, which every scenario tries first
    common: Reals
    own: Entries


@compiled
def iterate(
    pattern: Pattern,
    balance: Balance,
    changes: Entries,
    sources: Entries,
    jacobian: Jacobian,
    nominal: Complexes,
    voltage: Complexes,
    progress: Reals,
    tolerance: float,
    most_steps: int,
    lu: Reals,
    work: Reals,
) -> None:
    """Step V by −J⁻¹·F, with new factors whenever a scenario of the group needs them.

    One that has converged or failed stays where it is. `changes` holds what the scenarios' taps
    and capacitors add to Y, and `sources` what their source voltages add to F.
    """
    size, count = len(pattern.node), progress.shape[1] // WIDTH
    x, step, power = work[: 2 * size], work[2 * size : 4 * size + 2], work[4 * size + 2 :]
    every, branches = np.ones(size, np.bool_), np.empty(len(nominal), np.uint32)
    for group in range(count):
        last, radius = _load(progress, group), _load(progress, RADIUS * count + group)
        stale, rise = (
            _load(progress, STALE * count + group),
            _load(progress, RISE * count + group),
        )
        if not largest(last) > tolerance:
            continue
        used = load_group(pattern, balance, nominal, voltage, group, x, branches, power)
        has_own = False
        for _ in range(most_steps):
            is_fresh = largest(if_above(last, tolerance, stale, 0.0)) > 0
            if is_fresh:
                assemble(jacobian.common, jacobian.own, group, lu)
                add_devices(balance, x, branches[:used], power, lu)
                eliminate(pattern, lu)
                has_own = True
            mismatch(balance, changes, group, x, branches[:used], power, step)
            for k, place in enumerate(sources.place):
                store(step, place, _load(step, place) + _load(sources.values, k * count + group))
            if has_own:
                substitute(pattern, lu, every, step)
            else:
                substitute(pattern, jacobian.shared, every, step)
            length, new_rise = _measure(balance, step)
            turned, rise = if_above(0.0, rise * new_rise, 1.0, 0.0), (1.0 * is_fresh) * new_rise
            part, last, radius, stale = _judge(length, last, radius, turned, is_fresh, tolerance)
            for k in range(2 * size):
                store(x, k, _load(x, k) - if_above(part, 0.0, part * _load(step, k), 0.0))
            if not largest(last) > tolerance:
                break
        for row, value in enumerate((last, radius, stale, rise)):
            store(progress, row * count + group, value)
        for k in range(size):
            re, im = get_pair(x, k)
            re, im = re + balance.origin[k].real, im + balance.origin[k].imag
            set_pair(voltage, pattern.node[k] * count + group, low_half(re, im), high_half(re, im))


@inlined
def _judge(
    length: Any, last: Any, radius: Any, turned: Any, is_fresh: bool, tolerance: float
) -> Any:
    """How much of a step to take, and then the rows of `progress`.

    A step on old factors is taken only if it is well shorter than the last. A Newton step is taken
    within a radius, which shrinks whenever it has `turned` back on one that did not pay.
    """
    ratio = length / last
    left = length
    for _ in range(_STEPS_TO_GO):
        left *= ratio
    if is_fresh:
        moved = if_above(last, radius, radius, last)
        failed = if_above(last - 0.5 * moved, length, 0.0, turned)
        wider = if_above(radius, MOST_RADIUS_PU / 2, MOST_RADIUS_PU, 2.0 * radius)
        radius = if_above(failed, 0.0, 0.25 * moved, wider)
        part = if_above(length, radius, radius / length, 1.0)
        now = if_above(failed, 0.0, if_above(ROUND_OFF_PU, length, 0.0, length), length)
        now = if_above(part, 1e-4, now, np.nan)
    else:
        part = if_above(0.7, ratio, if_above(length, radius, radius / length, 1.0), 0.0)
        now = if_above(part, 0.0, length, last)
    stale = if_above(tolerance, left, if_above(part, 0.0, 0.0, 1.0), 1.0)
    return if_above(last, tolerance, part, 0.0), if_above(last, tolerance, now, last), radius, stale


@inlined
def _measure(balance: Balance, step: Reals) -> Any:
    """The largest change in any voltage, in pu, or NaN if any is; and the magnitudes' in all."""
    most = total = _fill(0.0)
    for k, scale in enumerate(balance.per_volt):
        (re, im), direction = get_pair(step, k), balance.origin[k] * (scale * scale)
        squared = (re * re + im * im) * (scale * scale)
        most = if_above(squared, most, squared, most)
        total += re * direction.real + im * direction.imag
    return sqrt(most) + 0.0 * total, total
