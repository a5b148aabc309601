"""Trials of Gromov-Wasserstein and of relaxed low rank, as in `trials`."""

import numpy as np

import jaxscreen as js
from tests import helpers as h
from tests.quadratic import reference as four_indices
from tests.sweep import draw, reference
from tests.sweep.checks import TOL, close, status_of


def rounding_of(costs, a, b):
    """The energy is a difference of the mean squares of the costs.

    `tol` cannot see a point that weighs less than the rounding, so its whole share is in doubt.
    """
    doubts = (np.where(w < 1e-9 * w.sum(), 4, 1e-5) for w in (a, b))
    sides = zip(costs, (a, b), doubts, strict=True)
    return sum((doubt * w) @ cost**2 @ w for cost, w, doubt in sides)


def gromov(rng, form, unbalanced):
    """The values are those of the plan, which is the best for its own gradient."""
    _, _, a, b, _, x, y, _ = draw.problem(rng, "cloud")
    spaces = [js.PointCloud(x), js.PointCloud(y := y[:, :2])]
    real = np.ix_(a > 0, b > 0)
    costs = [h.distances(z[w > 0], z[w > 0]) for z, w in ((x, a), (y, b))]
    if not (scale := costs[0].std() * costs[1].std() * a.sum()):
        raise reference.NoReference
    if form == "matrices":
        costs = [cost * rng.uniform(0.8, 1.2, cost.shape) for cost in costs]
        spaces = [np.full((len(w), len(w)), 1e20) for w in (a, b)]
        for space, cost, w in zip(spaces, costs, (a, b), strict=True):
            space[np.ix_(w > 0, w > 0)] = cost
    epsilon = scale * 10 ** rng.uniform(-2, 0.5)
    rho = scale * 10 ** rng.uniform(-0.5, 3) if unbalanced else None
    sol = js.gromov(*spaces, a, b, epsilon=epsilon, rho=rho)
    if sol.converged:
        plan, a, b = h.dense(sol)[real], a[a > 0], b[b > 0]
        energy, mass = four_indices.energy(plan, *costs), plan.sum()
        rounding = rounding_of(costs, a, b)
        close("transport_cost", sol.transport_cost, energy, 1e-4 * energy + rounding)
        value = four_indices.objective(plan, a, b, epsilon, rho, *costs)
        close("objective", sol.objective, value, 10 * TOL * (abs(value) + scale * mass) + rounding)
        best = reference.transport(four_indices.gradient(plan, *costs), a, b, epsilon, rho).plan
        close("plan", h.l1(plan, best), 0, 0.03 * mass)
    return status_of(sol)


def relaxed_low_rank(rng):
    """The values are those of the plan, and no worse than those of no plan."""
    drawn, rho = draw.relaxed(rng, draw.problem(rng, "cloud"))
    sol = js.low_rank(drawn.given, drawn.a, drawn.b, key=h.KEY, rank=4, rho=rho)
    if sol.converged:
        real, a, b = np.ix_(drawn.a > 0, drawn.b > 0), drawn.a[drawn.a > 0], drawn.b[drawn.b > 0]
        plan, cost = h.dense(sol)[real], drawn.cost[real]
        paid, value = np.vdot(plan, cost), h.objective(plan, cost, a, b, 0, tuple(rho))
        slack = 3 * TOL * (abs(value) + drawn.span * plan.sum())
        close("transport_cost", sol.transport_cost, paid, slack)
        close("objective", sol.objective, value, slack)
        if np.isinf(rho[1]):
            close("marginals", h.l1(plan.sum(0), b), 0, TOL * b.sum())
        else:
            close("objective", min(value, rho @ [a.sum(), b.sum()]), value, slack)
    return status_of(sol)


def exact_gromov(rng):
    """The value is that of the plan, and no vertex lies downhill from it."""
    _, _, a, b, _, x, y, _ = draw.problem(rng, "cloud")
    sol = js.gromov(js.PointCloud(x), js.PointCloud(y), a, b, epsilon=0)
    if sol.converged:
        costs = [h.distances(z[w > 0], z[w > 0]) for z, w in ((x, a), (y, b))]
        plan, a, b = h.dense(sol)[np.ix_(a > 0, b > 0)], a[a > 0], b[b > 0]
        energy = four_indices.energy(plan, *costs)
        rounding = rounding_of(costs, a, b)
        close("objective", sol.objective, energy, 1e-4 * energy + rounding)
        close("marginals", h.marginal_error(plan, a, b), 0, 1e-5)
        gradient = four_indices.gradient(plan, *costs)
        least = reference.linear_program(gradient, a, b)
        gain = max(np.vdot(gradient, plan) - least, 0)
        close("the slope", gain, 0, 0.01 * energy + 10 * rounding)
    return status_of(sol)
