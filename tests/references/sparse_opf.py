"""An optimal power flow on a linear model, as a user would write it."""

import cvxpy as cp

import dsstools
from dsstools.model.algebra import Reals


def least_curtailment(
    model: dsstools.LinearModel, solver: str, *, dense: bool = False
) -> tuple[cp.Problem, Reals]:
    """The solved problem and its x. Only Clarabel is given the kVA circles."""
    x, z = cp.Variable(len(model.x0)), cp.Variable(model.J.shape[0])
    move, p, q = x - model.x0, model.columns("pset"), model.columns("qset")
    y = model.y0 + (model.S @ move if dense else model.C @ z + model.D @ move)
    limits = [model.x_min <= x, x <= model.x_max, model.y_min <= y, y <= model.y_max]
    limits += [] if dense else [model.J @ z == model.B @ move]
    options = {}
    if solver == "CLARABEL":
        limits.append(cp.norm(cp.vstack([x[p], x[q]]), axis=0) <= model.kva[p])
        options["static_regularization_constant"] = 1e-7
    problem = cp.Problem(cp.Minimize(0.01 * cp.norm1(move) - cp.sum(move[p])), limits)
    problem.solve(solver, **options)
    return problem, x.value
