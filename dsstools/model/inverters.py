"""Smart inverters at their steady state: volt-var, volt-watt, var limits and the kVA circle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsstools.model.algebra import Flags, Indices, Reals
from dsstools.model.controls import Response, clip, least, root

Curve = tuple[Sequence[float], Sequence[float]]


@dataclass(frozen=True, eq=False)
class Curves:
    """One piecewise linear curve for each unit, carried on past its ends."""

    x: Reals  # (n, most points), padded with infinity
    y: Reals
    points: Indices
    given: Flags

    @classmethod
    def of(cls, curves: Sequence[Curve | None]) -> "Curves":
        """Stack curves of any length. A unit with `None` has no such curve."""
        points = np.array([max(len(curve[0]), 2) if curve else 2 for curve in curves], dtype=int)
        x = np.full((len(curves), points.max(initial=2)), np.inf)
        y = np.zeros_like(x)
        for k, curve in enumerate(curves):
            xs, ys = curve or ([0.0], [0.0])
            x[k, : points[k]] = xs if len(xs) > 1 else (0, 1)
            y[k, : points[k]] = ys
        return cls(x, y, points, np.array([curve is not None for curve in curves], dtype=bool))

    def __call__(self, at: NDArray) -> NDArray:
        """Each curve's value at its own point."""
        rows = np.arange(len(self.x))
        k = np.clip((self.x <= np.real(at)[..., None]).sum(axis=-1) - 1, 0, self.points - 2)
        x0, x1, y0, y1 = self.x[rows, k], self.x[rows, k + 1], self.y[rows, k], self.y[rows, k + 1]
        return y0 + (at - x0) * (y1 - y0) / np.where(x1 > x0, x1 - x0, np.inf)


@dataclass(frozen=True, eq=False)
class Inverters(Response):
    """PV systems and storage under an InvControl or ExpControl. Powers are in W, var and VA."""

    rating: Reals
    most_watts: Reals
    watt_priority: Flags  # on the kVA circle the vars give way, and not the watts
    volt_watt: Curves
    watt_base: Reals  # what the volt-watt curve scales. NaN stands for the power available
    volt_var: Curves
    var_base: Reals  # (n, 2), to absorb and inject. NaN stands for the vars that the watts leave
    var_limit: Reals  # (n, 2), to absorb and inject
    no_vars_below: Reals
    full_vars_above: Reals
    vars_per_watt: Reals  # of a unit that keeps its power factor as it is curtailed

    @property
    def sets_vars(self) -> Flags:
        """The units whose vars follow from a curve or a power factor, whatever is asked."""
        return self.volt_var.given | (self.vars_per_watt != 0)

    def output(self, m: NDArray, p: NDArray, q: NDArray) -> tuple[NDArray, NDArray]:
        """Curtail the watts, find the vars, then bring both within the kVA circle."""
        sign = np.where(np.real(p) < 0, -1, 1)
        watts = self._curtailed(m, sign * p)
        spare = root(self.rating**2 - watts**2)
        by_curve = self._vars(self.volt_var(m), spare)
        wanted = np.where(self.volt_var.given, by_curve, q + self.vars_per_watt * sign * watts)
        watts, reactive = self._limited(watts, wanted, spare)
        return sign * watts, reactive

    def _limited(self, watts: NDArray, wanted: NDArray, spare: NDArray) -> tuple[NDArray, NDArray]:
        ramp = least(watts / np.maximum(self.full_vars_above, 1e-30), np.ones(1))
        ramp = np.where(self.full_vars_above > 0, ramp, 1)
        ramp = ramp * (np.abs(np.real(watts)) >= self.no_vars_below)
        absorb, inject = (limit * ramp for limit in self.var_limit.T)
        reactive = clip(wanted, -absorb, inject)
        reactive = np.where(self.watt_priority, clip(reactive, -spare, spare), reactive)
        watts = np.where(
            self.watt_priority, watts, least(watts, root(self.rating**2 - reactive**2))
        )
        return least(watts, self.rating), reactive

    def _curtailed(self, m: NDArray, available: NDArray) -> NDArray:
        watts = least(available, self.most_watts)
        base = np.where(np.isnan(self.watt_base), available, self.watt_base)
        allowed = least(self.volt_watt(m), np.ones(1)) * base
        watts = np.where(self.volt_watt.given, least(watts, allowed), watts)
        # Vars that follow the watts meet the circle at the power factor, or at their own limit.
        limit = np.where(self.vars_per_watt < 0, self.var_limit[:, 0], self.var_limit[:, 1])
        on_circle = np.maximum(
            self.rating / np.hypot(1, self.vars_per_watt), root(self.rating**2 - limit**2)
        )
        follows = (self.vars_per_watt != 0) & ~self.watt_priority
        return np.where(follows, least(watts, on_circle), watts)

    def _vars(self, demand: NDArray, spare: NDArray) -> NDArray:
        demand = clip(demand, -np.ones(1), np.ones(1))
        base = np.where(np.real(demand) < 0, *self.var_base.T)
        return demand * np.where(np.isnan(base), spare, base)


@dataclass(frozen=True, eq=False)
class WattFollowers(Inverters):
    """Units whose vars follow their watts, by watt-var or watt-pf. Their `volt_var` is zero."""

    watt_curve: Curves  # of the W: the power factor, or the part of `var_base`
    watt_scale: Reals  # the part of the W available at which the curve is read
    cut_out_watts: Reals  # what the panels of a unit that gives none have, which still sets vars
    sets_pf: Flags
    pf_priority: Flags  # at a limit the watts and the vars give way together

    def output(self, m: NDArray, p: NDArray, q: NDArray) -> tuple[NDArray, NDArray]:
        """Read the curve at the watts available, then keep within the limits."""
        sign = np.where(np.real(p) < 0, -1, 1) * np.ones(np.shape(m))
        watts, seen = least(sign * p, self.most_watts), sign * p
        seen = self.watt_scale * np.where(np.real(p) == 0, self.cut_out_watts, seen)
        value = self.watt_curve(seen)
        pf = np.where(self.sets_pf & (np.real(value) != 0), value, 1)
        side = np.sign(np.real(pf))
        tangent = root(1 / pf**2 - 1)
        limit = np.where(side * sign < 0, *self.var_limit.T)
        kept = least(self.rating * side * pf, limit / np.where(tangent != 0, tangent, 1e-30))
        watts = np.where(self.pf_priority, least(watts, kept), watts)
        spare = root(self.rating**2 - watts**2)
        by_pf = side * tangent * np.where(self.pf_priority | self.watt_priority, sign * watts, seen)
        wanted = np.where(self.sets_pf, by_pf, self._vars(value, spare))
        watts, reactive = self._limited(watts, wanted, spare)
        return sign * watts, reactive
