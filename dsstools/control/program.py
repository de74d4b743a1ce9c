"""The parts that the controllers' convex programs share."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dsstools.control.problem import WORST_WEIGHT, Linear, Resources
from dsstools.model.algebra import Flags, Indices, Reals


@dataclass(frozen=True, eq=False)
class Program:
    """The resources, and those of the limits that may bind."""

    resources: Resources
    linear: Linear
    rows: Indices  # places in `linear.limits`
    margin: Reals  # how far inside each of them to aim

    @property
    def is_upper(self) -> Flags:
        """The rows that are upper limits."""
        return self.rows < len(self.linear.value)

    def allowed(self, x: cp.Expression) -> list[cp.Constraint]:
        """Each DER stays on its kVA circle, and has fewer vars at low power if it is so rated."""
        own = self.resources
        if not len(own.kva):
            return []
        p, q, _ = own.split(x / own.size)
        constraints: list[cp.Constraint] = [cp.SOC(np.ones(len(own.kva)), cp.vstack([p, q]))]
        if (k := np.flatnonzero(own.full_vars_kw)).size:
            low, high = (own.split(end)[1][k] for end in (own.lowest, own.highest))
            share = p[k] / own.full_vars_kw[k]
            constraints += [cp.multiply(low, share) <= q[k], q[k] <= cp.multiply(high, share)]
        return constraints

    def beyond(self, x: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """How far beyond each limit a setting is, or zero, and the constraints that make it so."""
        linear, change = self.linear, x - self.linear.at
        quantity, sign = self.rows % len(linear.value), np.where(self.is_upper, 1, -1)
        slack = cp.Variable(len(self.rows), nonneg=True) / 100  # Solvers work best near 1.
        headroom = sign * linear.limits[self.rows] - self.margin + slack

        def along(k: Indices) -> cp.Expression:
            value = linear.value[quantity[k]] + linear.slope[quantity[k]] @ change
            return cp.multiply(sign[k], value)

        constraints: list[cp.Constraint] = []
        if (k := np.flatnonzero(quantity < linear.voltages)).size:
            constraints.append(100 * along(k) <= 100 * headroom[k])
        if (k := np.flatnonzero(quantity >= linear.voltages)).size:
            across = linear.sideways[quantity[k] - linear.voltages] @ change
            constraints.append(cp.SOC(headroom[k], cp.vstack([along(k), across])))
        return slack, constraints

    def shortfall(self, beyond: cp.Expression) -> cp.Expression:
        """`Linear.shortfall`, over these limits."""
        weight = np.broadcast_to(self.linear.weight, self.linear.limits.shape)[self.rows]
        return weight @ beyond + WORST_WEIGHT * cp.max(beyond)
