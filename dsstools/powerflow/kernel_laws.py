"""The devices' voltage laws, for `kernel`. Its cache does not notice a change in this file."""

# Numba passes an intrinsic its first argument itself, which mypy cannot see.
# mypy: disable-error-code="call-arg, var-annotated"

from typing import Any, NamedTuple

from dsstools.lanes import filler, if_above, inlined, largest, sqrt
from dsstools.model.algebra import Reals
from dsstools.model.block_lu import WIDTH
from dsstools.model.laws import CUTOFF_STEEPNESS

_fill = filler(WIDTH)


class BranchLaws(NamedTuple):
    """Each branch's base, and the arrays of its `Laws`."""

    base_v: Reals
    edges: Reals
    terms: Reals
    exponent: Reals
    cutoff: Reals


@inlined
def admittance(laws: BranchLaws, branch: int, nominal: Any, squared: Any, stretch: float) -> Any:
    """y = conj(S)/|w|², so that i = y·w. It is taken at stretch·|w|, in the region of |w|."""
    v = sqrt(squared) * (1 / laws.base_v[branch])
    region = _fill(0.0)
    for k in range(3):
        region += if_above(v, laws.edges[branch, k], 1.0, 0.0)
    f, g = _law(laws, branch, stretch * v, region)
    over = 1.0 / (stretch * stretch * squared + 1e-60)
    return nominal[0] * f * over, 0.0 - nominal[1] * g * over


@inlined
def _law(laws: BranchLaws, branch: int, v: Any, region: Any) -> Any:
    """The twin of `Laws.__call__`, for the values alone."""
    f = g = _fill(0.0)
    for k in range(int(-largest(0.0 - region)), int(largest(region)) + 1):
        terms, at = laws.terms, (branch, k)
        own_f = terms[(*at, 0, 0)] + v * (terms[(*at, 0, 1)] + v * terms[(*at, 0, 2)])
        own_g = terms[(*at, 1, 0)] + v * (terms[(*at, 1, 1)] + v * terms[(*at, 1, 2)])
        if terms[(*at, 0, 3)] or terms[(*at, 1, 3)]:
            log = _log(v)
            own_f += terms[(*at, 0, 3)] * _exp(laws.exponent[branch, 0] * log)
            own_g += terms[(*at, 1, 3)] * _exp(laws.exponent[branch, 1] * log)
        if k and laws.cutoff[branch] > 0:
            fade = 1.0 / (1.0 + _exp(2 * CUTOFF_STEEPNESS * (laws.cutoff[branch] - v)))
            own_f, own_g = own_f * fade, own_g * fade
        f, g = if_above(region, k - 0.5, own_f, f), if_above(region, k - 0.5, own_g, g)
    return f, g


@inlined
def _log(v: Any) -> Any:
    """By the series of atanh, at the 16th root of v. It is exact from 0.001 to 1000."""
    root = sqrt(sqrt(sqrt(sqrt(v))))
    z = (root - 1.0) / (root + 1.0)
    total = _fill(0.0)
    for k in range(19, 0, -2):
        total = total * (z * z) + 1 / k
    return 32.0 * z * total


@inlined
def _exp(y: Any) -> Any:
    """By the series at y/64, squared six times. Beyond ±40 it stays as it is there."""
    small = if_above(y, 40.0, 40.0, if_above(y, -40.0, y, -40.0)) * (1 / 64)
    total = _fill(1.0)
    for k in range(11, 0, -1):
        total = total * (small * (1 / k)) + 1.0
    for _ in range(6):
        total *= total
    return total
