"""OpenDSS's device models as voltage laws. docs/devices.md has them as tables."""

import numpy as np

from dsstools.extract.snapshot import Table, numbers_in
from dsstools.model.algebra import Flags, Reals
from dsstools.model.laws import CONSTANT, LINEAR, POWER, SQUARE, Laws


def load_laws(table: Table, low_var_ratio: Reals) -> Laws:
    """Regions: up to vlowpu, up to vminpu, up to vmaxpu, and above.

    Models 6 and 7 ignore multipliers in their vars, except in the lowest region. `low_var_ratio`
    is what the multipliers come to.
    """
    low = table["Vlowpu"][:, None]
    a, b = table["Vminpu"][:, None], table["Vmaxpu"][:, None]
    over_a, over_b = _inverse(a), np.where(b > 0, _inverse(b), 1)

    def ramp(current_at_a: Reals) -> Reals:  # the current is linear in v from `low` to a
        slope = (current_at_a - low) * _inverse(a - low)
        return low * (1 - slope) * LINEAR + slope * SQUARE

    def like_power(inside: Reals) -> Reals:
        return _regions(SQUARE, ramp(over_a), inside, SQUARE * over_b**2)

    power, cvr = like_power(CONSTANT), like_power(POWER)
    impedance = np.broadcast_to(SQUARE, power.shape)
    current = _regions(SQUARE, ramp(np.ones_like(a)), LINEAR, SQUARE * over_b)
    banded = _regions(SQUARE, SQUARE * over_a**2, CONSTANT, SQUARE * over_b**2)
    lowest = SQUARE * low_var_ratio[:, None]
    zipv = _zipv(table)
    kinds = np.stack([impedance, current, power], axis=-1)
    zip_p, zip_q = ((kinds * zipv[:, None, None, k : k + 3]).sum(axis=-1) for k in (0, 3))
    zip_p[:, 0] = zip_q[:, 0] = SQUARE
    models = {
        1: (power, power),
        2: (impedance, impedance),
        3: (power, like_power(SQUARE)),
        4: (cvr, cvr),
        5: (current, current),
        6: (banded, _regions(lowest, SQUARE, CONSTANT, SQUARE)),
        7: (banded, _regions(lowest, SQUARE, SQUARE, SQUARE)),
        8: (zip_p, zip_q),
    }
    model = table["model"]
    return Laws(
        edges=np.maximum.accumulate(np.hstack([low, a, b]), axis=1),
        terms=_choose([(model == number, law) for number, law in models.items()]),
        exponent=np.column_stack([table["CVRwatts"], table["CVRvars"]]) * (model == 4)[:, None],
        cutoff=np.where(model == 8, zipv[:, 6], 0),
    )


def der_laws(table: Table) -> Laws:
    """Regions: up to vminpu, up to vmaxpu, up to where storage limits its current, and above."""
    a, b = table["Vminpu"][:, None], table["Vmaxpu"][:, None]
    over_a, over_b = (np.where(edge > 0, _inverse(edge), 1) for edge in (a, b))
    # The engine takes every delta unit for a three-phase one when it turns it into an impedance.
    lone_delta = (table["conn"] == 1) & (table["phases"] == 1)
    z = SQUARE * np.where(lone_delta, 1 / 3, 1)[:, None]
    limited = LINEAR * over_a

    def banded(inside: Reals) -> Reals:
        return _regions(z * over_a**2, inside, z * over_b**2, z * over_b**2)

    power, impedance = banded(CONSTANT), _regions(z, z, z, z)
    current_limited = _regions(limited, CONSTANT, CONSTANT, CONSTANT)
    model = table["model"]
    cases = [(model == 1, (power, power)), (model == 2, (impedance, impedance))]
    edges = np.hstack([a, b, b**2 * over_a])
    if table.kind == "generator":
        constant = np.broadcast_to(CONSTANT, power.shape)
        cases += [
            (model == 3, (constant, constant)),
            (model == 4, (power, _regions(z, CONSTANT, z, z))),
            (model == 5, (power, impedance)),
            (model == 7, (current_limited, _regions(-limited, CONSTANT, CONSTANT, CONSTANT))),
        ]
    else:
        limits = (model == 1) & (table["LimitCurrent"] != 0)
        scale = np.where(lone_delta, np.sqrt(3), 1)[:, None]
        if table.kind == "pvsystem":
            law = _regions(limited / scale, CONSTANT, CONSTANT, CONSTANT)
            edges = np.where(limits[:, None], a * scale, edges)
        else:
            inside = np.where(lone_delta[:, None], limited, CONSTANT)
            law = _regions(z * over_a**2, inside, z * over_b**2, limited)
            edges[:, 2:] *= scale
        cases.append((limits, (law, law)))
    count = len(table)
    edges = np.maximum.accumulate(edges, axis=1)
    return Laws(edges, _choose(cases), np.zeros((count, 2)), np.zeros(count))


def _regions(*terms: Reals) -> Reals:
    """Stack the terms of the four regions: (n, region, term)."""
    return np.stack(np.broadcast_arrays(*terms), axis=-2)


def _choose(cases: list[tuple[Flags, tuple[Reals, Reals]]]) -> Reals:
    """Each device's last matching case. With none it draws nothing, and fails the check."""
    terms = np.zeros((len(cases[0][0]), 4, 2, 4))
    for matches, (f, g) in cases:
        terms[matches, :, 0], terms[matches, :, 1] = f[matches], g[matches]
    return terms


def _zipv(table: Table) -> Reals:
    zipv = np.zeros((len(table), 7))
    for k in np.flatnonzero(table["model"] == 8):
        zipv[k] = numbers_in(table["ZIPV"][k])
    return zipv


def _inverse(values: Reals) -> Reals:
    return 1 / np.where(values > 0, values, np.inf)
