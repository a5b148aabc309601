"""Trials of what pipelines do with a plan, as in `trials`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

import jaxscreen as js
from tests import helpers as h
from tests.sweep import draw, reference
from tests.sweep.checks import TOL, Wrong, close, epsilon_for, status_of


def assignment(rng):
    cost = draw.problem(rng, "matrix").cost.astype(np.float32).astype(float)
    found = js.assignment(cost)
    if found.converged:
        rows, best = np.flatnonzero(found.columns >= 0), cost[linear_sum_assignment(cost)].sum()
        paid = cost[rows, np.asarray(found.columns)[rows]].sum()
        close("the matching", paid, best, float(found.gap) + 1e-12 * abs(best))
        close("cost", found.cost, paid, float(found.gap))
    return status_of(found)


def partial(rng):
    """The plan is that of the potentials, within its marginals, and tight where they say so."""
    drawn = draw.problem(rng, "matrix", draw.shape(rng))
    (_, cost, a, b, *_), epsilon = drawn, epsilon_for(rng, drawn, -3)
    mass = a.sum() * rng.uniform(0.05, 0.95)
    sol = js.sinkhorn(cost, a, b, epsilon=epsilon, mass=mass)
    if sol.converged:
        plan, (f, g) = h.dense(sol), (np.asarray(x, float) for x in (sol.f, sol.g))
        close("mass", plan.sum(), mass, TOL * mass)
        gibbs = np.outer(a, b) * np.exp(np.minimum((f[:, None] + g - cost) / epsilon, 200))
        close("plan", h.l1(plan, gibbs), 0, 0.02 * mass)
        for p, w, potential in (plan.sum(1), a, f), (plan.sum(0), b, g):
            tight = potential < potential[w > 0].max() - 0.05 * epsilon
            close(
                "marginals",
                np.where(tight, np.abs(p - w), np.maximum(p - w, 0)).sum(),
                0,
                2 * TOL * mass,
            )
    return status_of(sol)


def plan_operations(rng):
    drawn, share = draw.problem(rng, "cloud"), 10 ** rng.uniform(-2, 0)
    (_, cost, a, b, span, x, y, _), real = drawn, np.ix_(drawn.a > 0, drawn.b > 0)
    if not np.ptp(cost[real]):
        raise reference.NoReference
    sol = js.sinkhorn(drawn.given, a, b, epsilon=js.relative(share))
    if sol.converged:
        close("epsilon", sol.epsilon, share * cost[real].std(), 2e-3 * float(sol.epsilon))
        plan = reference.transport(cost, a, b, float(sol.epsilon)).plan
        paid = (plan * np.where(plan > 0, cost, 0)).sum(1)
        close(
            "row_costs",
            h.l1(sol.plan.row_costs(), paid),
            0,
            0.02 * paid.sum() + TOL * span * a.sum(),
        )
        close("top_k", h.l1(sol.plan.top_k(2)[0], -np.sort(-plan)[:, :2]), 0, 0.02 * a.sum())
        close("sample", np.mean(plan[tuple(sol.plan.sample(h.KEY, 50))] == 0), 0, 0)
        moved = np.asarray(sol.transport(np.where(a[:, None] > 0, x, x[a.argmax()])), float)
        slack = a.sum() * (0.05 * np.ptp(y[b > 0], axis=0).sum() + 1e-6 * np.abs(y[b > 0]).max())
        close("transport", h.l1(a[:, None] * moved, plan[:, b > 0] @ y[b > 0]), 0, slack)
    return status_of(sol)


def balance(rng):
    scale = 10 ** rng.uniform(-2, 3)
    logits = expected = np.float32(scale * rng.normal(size=(h.N, h.M))).astype(float)
    for axis in (0, 1) * 8:
        expected = expected - logsumexp(expected, axis, keepdims=True)
    close("balance", js.balance(logits, sweeps=8), np.exp(expected), 1e-5 + 2e-6 * scale)
    close("log_balance", js.log_balance(logits, sweeps=8), expected, 1e-4 + 1e-5 * scale)
    return "CONVERGED"


def sliced(rng):
    _, _, a, b, _, x, y, _ = draw.problem(rng, "cloud")
    directions = np.float32(rng.normal(size=(4, 3))).astype(float)
    found = js.sliced(x, y, a, b, directions=directions)
    costs = [h.distances(x @ v[:, None], y @ v[:, None]) for v in directions]
    expected = np.mean([reference.linear_program(cost, a, b) for cost in costs])
    largest = max(cost[np.ix_(a > 1e-9 * a.sum(), b > 0)].max() for cost in costs)
    close("sliced", found, expected, 1e-4 * expected + 1e-6 * a.sum() * largest)
    return "CONVERGED"


def _cost_between(first, second):
    (x, a), (y, b) = first, second
    sol = js.sinkhorn(js.PointCloud(x, y), a, b)
    return sol.transport_cost, sol.epsilon, sol.status


def all_pairs(rng):
    """Padded clouds of two sizes, at the default epsilon."""
    unit = 10 ** rng.uniform(-3, 3)
    clouds = [unit * z for z in draw.points(rng, h.N, rng.integers(2, h.N), 3)]
    found = js.all_pairs(Partial(_cost_between), js.pad(clouds), symmetric=True)
    costs, epsilons, statuses = map(np.asarray, found)
    for i, j in np.argwhere(statuses == js.Status.CONVERGED):
        cost = h.distances(clouds[i], clouds[j])
        even = (np.full(k, 1 / k) for k in cost.shape)
        expected = reference.transport(cost, *even, float(epsilons[i, j])).transport_cost
        close("transport_cost", costs[i, j], expected, 3 * TOL * cost.max())
    return js.Status(statuses.max()).name


def exact_plan(rng):
    """A vertex with the optimal value, and duals that prove it."""
    drawn = draw.problem(rng, "matrix", draw.shape(rng))
    _, cost, a, b, span, *_ = drawn
    found = js.wasserstein(cost, a, b, rtol=0)
    if found.converged:
        plan, real = h.dense(found), np.ix_(a > 0, b > 0)
        optimum = reference.linear_program(cost, a, b)
        slack = 1e-4 * abs(optimum) + 1e-5 * a.sum() * span
        close("bounds", [found.lower, found.upper], optimum, slack)
        close("plan", np.sum(plan * np.where(plan > 0, cost, 0)), optimum, slack)
        close("marginals", h.marginal_error(plan, a, b), 0, 1e-5)
        close("pairs", max(np.count_nonzero(plan), sum(cost.shape) - 1), sum(cost.shape) - 1, 0)
        duals = np.asarray(found.f, float)[:, None], np.asarray(found.g, float)
        excess = np.maximum(duals[0] + duals[1] - cost, 0)
        close("duals", excess[real], 0, 1e-6 * (abs(duals[0]) + abs(duals[1]) + span)[real])
    return status_of(found)


@jax.jit
def _barycenter_gradient(spacing, measures, weights, epsilon, values):
    def loss(logs, weights):
        grid = js.Grid((draw.SIDE,) * 2, spacing)
        scaled = measures * jnp.exp(logs)
        found = js.barycenter(grid, scaled / scaled.sum(1, keepdims=True), weights, epsilon=epsilon)
        return jnp.vdot(found.histogram, values), found.status

    return jax.grad(loss, (0, 1), has_aux=True)(0 * measures, weights)


def barycenter_gradient(rng):
    drawn = draw.on_grid(rng)
    measures = np.stack([draw.image(rng) for _ in range(3)])
    weights = rng.dirichlet([2, 2, 2])
    epsilon = epsilon_for(rng, drawn, -2.5)
    values, towards, shift = (rng.normal(size=k) for k in (draw.SIDE**2, measures.shape, 3))
    found, status = _barycenter_gradient(drawn.given.spacing, measures, weights, epsilon, values)
    if status == js.Status.CONVERGED:
        if np.isnan(found[1]).any():
            raise Wrong("the gradient is NaN")

        def loss(step):
            moved = measures * np.exp(step * towards), weights * np.exp(step * shift)
            shares = (x / x.sum(-1, keepdims=True) for x in moved)
            return values @ reference.barycenter(drawn.cost, *shares, epsilon)

        terms = np.append(found[0] * towards, found[1] * weights * shift)
        close("gradient", terms.sum(), (loss(1e-3) - loss(-1e-3)) / 2e-3, 0.03 * abs(terms).sum())
    return js.Status(int(status)).name
