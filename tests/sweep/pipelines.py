"""Trials of what pipelines do with a plan, as in `trials`."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

import jaxscreen as js
from tests import helpers as h
from tests.sweep import draw, reference
from tests.sweep.checks import TOL, close, epsilon_for, status_of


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
    drawn = draw.problem(rng, "matrix", tuple(rng.integers(1, 65, 2)))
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
    (_, cost, a, b, span, x, y), real = drawn, np.ix_(drawn.a > 0, drawn.b > 0)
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
    return "CONVERGED"
