"""One trial per public function: draw a problem, solve it, and check every output.

A trial returns the status, and raises `Wrong` if an output that came with `CONVERGED` is off.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxscreen as js
from tests import helpers as h
from tests.sweep import draw, plans, reference
from tests.sweep.checks import (
    TOL,
    Wrong,
    check_solution,
    close,
    epsilon_for,
    status_of,
    value_slack,
)


def sinkhorn(rng, form, d=3, unbalanced=False, solver=js.sinkhorn):
    sizes = draw.shape(rng) if form in ("matrix", "cloud") and solver is js.sinkhorn else (h.N, h.M)
    is_square = sizes[0] % 3 == 1 and rng.twist != "thin"
    drawn = draw.problem(rng, form, (sizes[0],) * 2 if is_square else sizes, d)
    epsilon, rho, exact_rho, options = epsilon_for(rng, drawn), None, None, {}
    if unbalanced:
        options["regularizer"] = rng.choice(["kl", "entropy"])
        if rng.random() < 0.15:  # so large that the problem is the balanced one
            rho = np.full(
                2,
                1e10 * max(drawn.span, np.abs(drawn.cost[np.ix_(drawn.a > 0, drawn.b > 0)]).min()),
            )
        else:
            drawn, rho = draw.relaxed(rng, drawn)
            exact_rho = rho
        options["rho"] = rho
    sol = solver(drawn.given, drawn.a, drawn.b, epsilon=epsilon, **options)
    if sol.converged:
        check_solution(
            sol,
            drawn,
            epsilon,
            rho,
            options.get("regularizer", "kl"),
            exact_rho,
            solver is js.greenkhorn,
        )
    return status_of(sol)


def check_bounds(bounds, drawn):
    optimum = reference.linear_program(drawn.cost, drawn.a, drawn.b)
    noise = 1e-12 * drawn.a.sum() * drawn.span  # of the linear program
    if not float(bounds.lower) - noise <= optimum <= float(bounds.upper) + noise:
        raise Wrong(f"[{bounds.lower}, {bounds.upper}] excludes {optimum}")


def approximate(rng, name, form):
    """An approximate solver's outputs describe its own plan, and its certificate holds."""
    drawn = draw.problem(rng, form, d=16, penalties=False)
    epsilon = epsilon_for(rng, drawn, -2.5)
    sol = h.SOLVERS[name](drawn.given, drawn.a, drawn.b, epsilon=epsilon * (name != "low_rank"))
    if sol.status <= js.Status.APPROXIMATE:
        plan, mass = h.dense(sol), drawn.a.sum()
        paid = np.where(plan > 0, drawn.cost, 0)
        slack = mass * (3 * TOL * drawn.span + 1e-4 * np.abs(paid).max())
        close("transport_cost", sol.transport_cost, np.sum(plan * paid), slack)
        if name != "nys_sink":  # whose error also counts negative entries
            close(
                "marginal_error",
                sol.marginal_error,
                h.marginal_error(plan, drawn.a, drawn.b),
                TOL / 3,
            )
        heavy, values = plan.sum(1) > 1e-3 * mass, np.cos(np.arange(h.M))
        expected = plan[heavy] @ values / plan[heavy].sum(1)
        close("project", np.asarray(sol.plan.project(values))[heavy], expected, 0.01)
    check_bounds(js.certify(sol), drawn)
    return status_of(sol)


def wasserstein(rng, form, d=3):
    drawn = draw.problem(rng, form, draw.shape(rng), d)
    bounds = js.wasserstein(drawn.given, drawn.a, drawn.b)
    check_bounds(bounds, drawn)
    if bounds.converged:
        close("the gap", bounds.upper - bounds.lower, 0, 0.01 * abs(float(bounds.upper)))
    return status_of(bounds)


def divergence(rng, form, unbalanced):
    drawn, rho = draw.problem(rng, form, draw.shape(rng)), None
    epsilon = epsilon_for(rng, drawn, -3)
    if unbalanced:
        drawn, rho = draw.relaxed(rng, drawn, pair=False)
    _, cost, a, b, _, x, y, _ = drawn
    value, solutions = js.divergence(
        drawn.given, a, b, epsilon=epsilon, rho=rho, return_solutions=True
    )
    if all(sol.converged for sol in solutions):
        problems = (cost, a, b), (h.distances(x, x), a, a), (h.distances(y, y), b, b)
        terms = [reference.transport(*p, epsilon, rho) for p in problems]
        expected = np.dot([t.excess for t in terms], [1, -0.5, -0.5])
        slack = 1e-4 * abs(expected) + (a.sum() + b.sum()) * (3e-5 * drawn.span + 3e-5 * epsilon)
        close("divergence", value, expected, slack)
    return js.Status(max(int(sol.status) for sol in solutions)).name


def wfr_distance(rng):
    a, b = (draw.image(rng) * 10 ** rng.uniform(-1, 1) for _ in "ab")
    eta, epsilon, rho = 10 ** rng.uniform([0.4, -3, -1], [1, -1, 4])
    x = np.argwhere(np.ones((draw.SIDE,) * 2))
    cost = -2 * np.log(np.cos(np.sqrt(h.distances(x, x)) / (2 * eta)))
    grid = js.Grid((draw.SIDE,) * 2, cost=js.costs.wfr(eta))
    value = js.wfr_distance(grid, a, b, epsilon=epsilon, rho=rho)
    if np.isnan(value):
        return "STALLED"
    exact = reference.transport(cost, a, b, epsilon, rho, "entropy")
    squared = exact.transport_cost + exact.penalty
    close(
        "wfr_distance",
        value**2,
        squared,
        1e-3 * squared
        + value_slack(draw.Drawn(grid, cost, a, b, cost.max(), x, x), exact, epsilon, 0),
    )
    return "CONVERGED"


def pairwise(rng, form):
    drawn, measures = draw.on_grid(rng), np.stack([draw.image(rng) for _ in range(2)])
    epsilon = epsilon_for(rng, drawn, -3)
    found = js.pairwise(drawn.given if form == "grid" else drawn.cost, measures, epsilon=epsilon)
    for i, j in np.argwhere(found.status == js.Status.CONVERGED):
        exact = reference.transport(drawn.cost, measures[i], measures[j], epsilon)
        for name in ("transport_cost", "objective"):
            close(
                name,
                getattr(found, name)[i, j],
                getattr(exact, name),
                value_slack(drawn, exact, epsilon, 0),
            )
    return js.Status(int(found.status.max())).name


@functools.partial(jax.jit, static_argnames="field")
def _gradient(x, y, a, b, epsilon, rho, field):
    def loss(x):
        sol = js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=epsilon, rho=rho)
        return getattr(sol, field), sol.status

    return jax.grad(loss, has_aux=True)(x)


def gradient(rng, field, unbalanced, d=3):
    drawn, rho = draw.problem(rng, "cloud", d=d), None
    if unbalanced:
        drawn, rho = draw.relaxed(rng, drawn)
    a, b, epsilon = drawn.a, drawn.b, epsilon_for(rng, drawn, -3)
    # `jit` narrows its arguments before the library sees them.
    x, y = (np.float32(z - drawn.x[a.argmax()]).astype(float) for z in (drawn.x, drawn.y))
    found, status = _gradient(x, y, a, b, epsilon, rho, field)
    if status == js.Status.CONVERGED:
        towards = rng.normal(size=x.shape) * (a > 0)[:, None]
        step = (
            1e-3 * epsilon / (np.abs(x[a > 0][:, None] - y[b > 0]).std(1).max() + np.sqrt(epsilon))
        )
        plus, minus = (
            reference.transport(h.distances(x + s * towards, y), a, b, epsilon, rho)
            for s in (step, -step)
        )
        expected = (getattr(plus, field) - getattr(minus, field)) / (2 * step)
        if jnp.isnan(found).any():
            raise Wrong("the gradient is NaN")
        found = np.asarray(found, float)
        noise = 1e-8 * (abs(getattr(plus, field)) + abs(plus.transport_cost)) / step + 1e-30
        reach = np.abs(x[a > 0][:, None] - y[b > 0]).max()
        slack = 0.02 * np.linalg.norm(found) + 20 * TOL * plus.plan.sum() * reach + noise
        close("gradient", np.vdot(found, towards), expected, slack)
    return js.Status(int(status)).name


def barycenter(rng, form, unbalanced=False, function=js.barycenter):
    drawn, rho = draw.on_grid(rng), np.inf
    measures, weights = np.stack([draw.image(rng) for _ in range(3)]), rng.dirichlet([2, 2, 2])
    if form == "cloud":
        drawn = draw.problem(rng, form, (draw.SIDE**2, h.M))
        measures = np.stack(
            [
                draw.weights(rng, draw.SIDE**2, rng.integers(4)) * (drawn.a > 0)
                + 1e-9 * drawn.a / drawn.a.sum()
                for _ in range(3)
            ]
        )
        y = np.where(drawn.b[:, None] > 0, drawn.y, drawn.y[drawn.b.argmax()])
        drawn = drawn._replace(given=js.PointCloud(drawn.x, y), cost=h.distances(drawn.x, y))
    cost = drawn.cost + (form == "matrix") * rng.choice([0, 0, 3]) * drawn.span
    measures = measures / measures.sum(1, keepdims=True) * drawn.a.sum()
    if unbalanced:
        rho = drawn.span * 10 ** rng.uniform(-2, 4)
        measures = measures * 10 ** rng.uniform(-0.5, 0.5, (3, 1))
    epsilon = epsilon_for(rng, drawn, -4 if function is js.barycenter else -1)
    options = {"rho": rho} if unbalanced else {}
    result = function(
        cost if form == "matrix" else drawn.given, measures, weights, epsilon=epsilon, **options
    )
    if result.converged:
        expected = reference.barycenter(cost, measures, weights, epsilon, rho)
        close(
            "histogram",
            h.l1(np.ravel(result.histogram), expected),
            0,
            0.02 * expected.sum() + 1e-30,
        )
    return status_of(result)


def debiased(rng, form):
    """The barycenter of a shape and its translate is the shape in between."""
    bins, width, step = np.arange(60), rng.uniform(0.5, 3), rng.integers(0, 5)
    shapes = (
        np.exp(-(((bins - 20) / width) ** 2) / 2),
        np.abs(bins - 20) < width,
        rng.random(60) * (np.abs(bins - 20) < 5),
    )
    shape = shapes[rng.integers(3)]
    shape, share, epsilon = shape / shape.sum(), rng.integers(1, 4), 10 ** rng.uniform(-0.5, 1.2)
    cost = js.Grid((60,)) if form == "grid" else (bins[:, None] - bins) ** 2
    measures = [shape, np.roll(shape, 4 * step)]
    result = js.barycenter(cost, measures, [4 - share, share], epsilon=epsilon, debias=True)
    if result.converged:
        close("histogram", h.l1(result.histogram, np.roll(shape, share * step)), 0, 0.05)
    return status_of(result)


def free_barycenter(rng):
    """Each point is where the float64 plans would move it."""
    clouds = [z + rng.choice([0, 10, 300]) for z in draw.points(rng, h.N, h.N, 3)]
    masses = [draw.weights(rng, h.N, rng.integers(4)) for _ in clouds]
    weights = rng.dirichlet([2, 2])
    clouds = [np.where(w[:, None] > 0, z, -9999) for z, w in zip(clouds, masses, strict=True)]
    result = js.free_barycenter(clouds, masses, weights, init=rng.normal(size=(8, 3)))
    if result.converged:
        points, epsilon, moved = np.asarray(result.points, float), float(result.epsilon), 0
        for cloud, mass, weight in zip(clouds, masses, weights, strict=True):
            centred = cloud - mass @ cloud + points.mean(0)
            plan = reference.transport(
                h.distances(points, centred), np.full(8, 1 / 8), mass, epsilon
            ).plan
            moved += 8 * weight * plan @ cloud
        # A marginal error of `TOL` can carry a point that far towards any other.
        slack = 0.05 * np.sqrt(epsilon) + 8 * TOL * np.ptp(points, axis=0).max() + 1e-3
        close("points", np.linalg.norm(points - moved), 0, slack)
    return status_of(result)


def factorize(rng):
    drawn = draw.problem(rng, "cloud")
    x, y = (
        np.where(w[:, None] > 0, z, z[w.argmax()])
        for z, w in ((drawn.x, drawn.a), (drawn.y, drawn.b))
    )
    factors, cost = js.factorize(js.PointCloud(x, y)), h.distances(x, y)
    close(
        "factors",
        np.asarray(factors.left, float) @ np.asarray(factors.right, float).T,
        cost,
        3e-5 * cost.max(),
    )
    return "CONVERGED"


def plan(rng, name, relaxed=None):
    """The harsher matrices of `plans`: epsilon down to 1e-5, and problems that have no plan."""
    status, fault = plans.trial(rng.integers(2**31), name, (h.N, h.M), relaxed)
    if fault:
        raise Wrong(fault)
    return status
