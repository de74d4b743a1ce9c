"""Xu's controller on sensitivities that are estimated from meters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dsstools.control.controllers import Xu
from dsstools.control.limits import Watched
from dsstools.control.plant import Plant
from dsstools.control.problem import Linear, Resources, require_band
from dsstools.control.solver import next_setting
from dsstools.errors import InputError, listing
from dsstools.model.algebra import Reals

if TYPE_CHECKING:
    from dsstools.estimation.result import Estimate


def estimated_slopes(estimate: "Estimate", plant: Plant, watched: Watched) -> Reals:
    """An estimate's sensitivities, for a feeder's voltages and setting."""
    bus_of = plant.feeder.devices["bus"]
    rows = [label.partition(".")[0] for label in watched.voltages]
    slopes = _slopes(estimate, rows, list(bus_of[plant.der_names]))
    return np.hstack([slopes, np.zeros((len(rows), len(plant.tap_names)))])


def next_vars(
    estimate: "Estimate",
    vm_pu: pd.Series,
    q_kvar: pd.Series,
    *,
    limit_kvar: float,
    vmin: float = 0.95,
    vmax: float = 1.05,
    weight: Reals | float = 1.0,
) -> pd.Series:
    """One step of Xu's controller with no circuit model: the DERs' next vars, by bus.

    `vm_pu` holds the buses' voltages while the DERs inject `q_kvar`.
    """
    require_band(vmin, vmax)
    zero, limit = np.zeros(len(q_kvar)), np.full(len(q_kvar), float(limit_kvar))
    at = np.r_[zero, q_kvar]
    resources = Resources(at, np.r_[zero, -limit], np.r_[zero, limit], limit, zero, zero, zero > 0)
    slopes = _slopes(estimate, list(vm_pu.index), list(q_kvar.index))
    linear = Linear(at, vm_pu.to_numpy(), slopes, slopes[:0], vmin, vmax)
    return pd.Series(resources.split(next_setting(Xu(weight), resources, linear))[1], q_kvar.index)


def identified_part(estimate: "Estimate") -> "Estimate":
    """The estimate, with no impedance in the lines that it could not identify.

    A DER behind such a line then seems weaker than it is. Once it injects, the line is seen.
    """
    return replace(estimate, lines=estimate.lines.fillna({"r_ohm": 0, "x_ohm": 0}))


def _slopes(estimate: "Estimate", observed: Sequence[str], injecting: Sequence[str]) -> Reals:
    """d|V|/dP beside d|V|/dQ. The source neither moves nor moves others."""
    known = {estimate.source, *estimate.dvm_dp.index}
    if missing := [bus for bus in dict.fromkeys([*injecting, *observed]) if bus not in known]:
        raise InputError(
            f"the estimate has no bus {listing(missing)}. Choose the buses and DERs that it has, "
            "with observe and ders"
        )
    pairs = [(estimate.dvm_dp, "R"), (estimate.dvm_dq, "X")]
    filled = [
        matrix.fillna(getattr(identified_part(estimate), lossless) / 2)
        if matrix.isna().any(axis=None)
        else matrix
        for matrix, lossless in pairs
    ]
    return np.hstack([own.reindex(index=observed, columns=injecting).fillna(0) for own in filled])
