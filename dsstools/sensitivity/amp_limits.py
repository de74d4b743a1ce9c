"""What an input does to the voltage of a grid-forming unit that is at its `AmpLimit`."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse

from dsstools.errors import InputError, listing
from dsstools.model.algebra import along, real_columns, real_form, selector, unit
from dsstools.model.equations import Equations
from dsstools.model.grid_forming import AmpLimits
from dsstools.model.newton import amp_limit_rounds
from dsstools.sensitivity.quantity import Columns
from dsstools.sensitivity.sites import Sites

Derive = Callable[[Equations, Sites], Columns]

_TOLERANCE_PU, _MOST_STEPS = 1e-11, 200


def through_amp_limits(derive: Derive, equations: Equations, sites: Sites) -> Columns:
    """An input's columns, with the change in the emfs that it makes in the rounds before."""
    network, limits = equations.network, equations.network.amp_limits
    if limits is None:
        return derive(equations, sites)
    names = listing(network.elements.names[limits.element])
    if equations.point.voltage.ndim > 1:
        raise InputError(f"{names} has an AmpLimit: take sensitivities one scenario at a time")
    rounds = amp_limit_rounds(network, equations.point, _TOLERANCE_PU, _MOST_STEPS)
    if len(rounds) > 1 and equations.order > 2 * network.size + len(equations.regulating):
        raise InputError(f"{names} is at its AmpLimit, where regulators cannot act: hold them")
    columns = derive(rounds[0].equations if len(rounds) > 1 else equations, sites)
    for before, after in pairwise(solution.equations for solution in rounds):
        own, drawn = derive(after, sites), _drawn_by_emf(limits, before, columns)
        columns = own._replace(drawn=drawn if own.drawn is None else own.drawn + drawn)
    return columns


def _drawn_by_emf(limits: AmpLimits, before: Equations, columns: Columns) -> sparse.csc_array:
    """dE = −gain/limit·dS, where S = |V|·|I| in the worst phase of the round before."""
    elements, voltage = before.network.elements, before.point.voltage
    worst, _ = limits.worst(elements, voltage)
    rate = -limits.gain / limits.limit_a * (limits.next_emf(elements, voltage) != limits.base_v)
    picks = selector(worst, len(elements.emf))
    v, i = picks @ (elements.incidence @ voltage), before.conductor_currents[worst]
    by_current = along(rate * np.abs(v) * unit(i)) @ real_form(picks)
    by_voltage = along(rate * np.abs(i) * unit(v)) @ real_form(picks @ elements.incidence)
    rows = np.zeros((before.order, len(worst)))
    rows[: 2 * len(voltage)] = (by_voltage + by_current @ elements.real_currents).T.toarray()
    adjoint = sparse.csr_array(before.factors.solve(rows, transpose=True)[: 2 * len(voltage)].T)
    changes = [] if columns.injected is None else [adjoint @ columns.injected]
    if columns.drawn is not None:
        changes.append((by_current - adjoint @ elements.real_scatter) @ columns.drawn)
    conductor, owner, direction = limits.phases(elements)
    emf = sparse.csc_array((direction, (conductor, owner)), shape=(len(elements.emf), len(worst)))
    return sparse.csc_array(real_columns(-elements.primitive @ emf) @ sum(changes[1:], changes[0]))
