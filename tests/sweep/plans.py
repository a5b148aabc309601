"""Hard matrices for every solver, and a check of a plan that needs no reference solution."""

import numpy as np
from scipy.optimize import linprog

import jaxscreen as js
from tests import helpers as h

TOL = 1e-4
ROUNDING = 2e-6  # what float32 sums may add to a marginal error
SHAPES = (h.N, h.M), (1, 9), (7, 2), (90, 130)
RELAXING = "sinkhorn", "spar_sink", "nys_sink"
EXACT = "sinkhorn", "greenkhorn"


def draw(rng, name, shape, relaxed):
    """A cost, weights and options, at scales from 1e-6 to 1e6."""
    (n, m), d = shape, rng.integers(1, 12)
    x, y = rng.normal(size=(n, d)), rng.normal(size=(m, d)) * 10 ** rng.uniform(-1, 0.5)
    cost = h.distances(x, y + rng.choice([0, 1, 10])) ** rng.choice([0.5, 1])
    cost = np.round(cost) if rng.random() < 0.1 else cost  # ties
    cost *= 10 ** rng.uniform(-6, 6)
    span, kind, mass = np.ptp(cost) or 1.0, rng.integers(4), 10 ** rng.uniform(-6, 6)

    def weights(k):
        some = rng.random(k) * (rng.random(k) < 0.4) + np.eye(k)[0]
        w = [np.ones(k), rng.random(k), 10 ** rng.uniform(-25, 0, k), some][kind]
        return mass * w / w.sum()

    a, b, options = weights(n), weights(m), {"epsilon": span * 10 ** rng.uniform(-5, 0)}
    if name != "low_rank" and rng.random() < 0.25:
        cost[rng.random(shape) < rng.uniform(0, 0.7)] = np.inf
    if relaxed:
        rho = span * 10 ** rng.uniform(-3, 3, 2)
        rho[rng.integers(2)] = rng.choice([rho[0], rho[1], np.inf])
        b, options = b * 10 ** rng.uniform(-1, 1), options | {"rho": rho, "regularizer": relaxed}
    return *(z.astype(np.float32) for z in (cost, a, b)), options


def unmet_share(cost, a, b):
    """The share of the mass that no plan on the allowed pairs can carry, by linear programming."""
    rows, columns = np.nonzero(np.isfinite(cost))
    if not rows.size:
        return 1.0
    sums = np.r_[rows == np.arange(len(a))[:, None], columns == np.arange(len(b))[:, None]]
    return 1 + linprog(-np.ones(rows.size), sums, np.r_[a / a.sum(), b / b.sum()]).fun


def fault(name, sol, cost, a, b, options):
    """What is wrong with a Solution, or None."""
    cost, a, b = (z.astype(float) for z in (cost, a, b))
    plan, epsilon, rho = h.dense(sol), options["epsilon"], options.get("rho", np.full(2, np.inf))
    if sol.status == js.Status.INFEASIBLE and name in EXACT and np.isinf(rho).all():
        return "a plan exists" if unmet_share(cost, a, b) < TOL / 20 else None
    if not sol.converged:
        return None
    if not h.all_finite(sol) or plan.min() < 0:
        return "not a finite plan"
    if plan[np.isinf(cost)].sum() > 0 or plan[a == 0].any() or plan[:, b == 0].any():
        return "mass where none may go"
    paid = np.where(plan > 0, cost, 0)
    if abs(sol.transport_cost - np.sum(plan * paid)) > TOL * plan.sum() * paid.max() + 1e-30:
        return "wrong transport cost"

    # Optimality asks for these marginals. Float32 potentials blur them by their own rounding.
    targets, slack = [], ROUNDING
    for weights, potential, strength in zip((a, b), (sol.f, sol.g), rho, strict=True):
        if np.isfinite(strength):
            shifted = np.asarray(potential, float)
            if options["regularizer"] == "entropy":
                shifted = shifted + epsilon * np.log(np.where(weights > 0, weights, 1))
            weights = weights * np.exp(np.minimum(-shifted / strength, 700))
            size = np.average(np.abs(potential), weights=weights + 1e-300) + paid.max()
            slack += 4e-7 * size / strength
        targets.append(weights)
    mass = max((targets[0].sum() + targets[1].sum()) / 2, 1e-11 * max(a.sum(), b.sum()))
    if (h.l1(plan.sum(1), targets[0]) + h.l1(plan.sum(0), targets[1])) / mass > TOL + slack:
        return "wrong marginals"
    if name in EXACT:  # and for this form, which makes the plan optimal
        f, g = np.asarray(sol.f, float)[:, None], np.asarray(sol.g, float)
        blur = 1e-5 + 5e-7 * (np.abs(f) + np.abs(g) + paid) / epsilon
        with np.errstate(all="ignore"):
            log_plan = np.log(a)[:, None] + np.log(b) + (f + g - cost) / epsilon
            nearest = np.clip(plan, np.exp(log_plan - blur), np.exp(log_plan + blur))
        if not h.l1(plan, nearest) <= TOL * mass:
            return "not the plan of its potentials"
    return None


def trial(seed, name, shape, relaxed=None):
    """The status and the fault of one seeded problem."""
    cost, a, b, options = draw(np.random.default_rng(seed), name, shape, relaxed)
    try:
        with h.quietly():
            sol = h.SOLVERS[name](cost, a, b, **options)
    except ValueError:
        return "INVALID_INPUT", "valid input was refused"
    return js.Status(int(sol.status)).name, fault(name, sol, cost, a, b, options)
