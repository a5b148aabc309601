"""Trials of Gaussians, exact barycenters and separable costs, as in `trials`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxscreen as js
from tests import helpers as h
from tests.barycenters.test_gaussians import bures, gram, mean_covariance
from tests.sweep import draw, reference
from tests.sweep.checks import Wrong, check_solution, close, epsilon_for, status_of


@functools.cache
def _gaussian_gradient():
    def loss(means, matrices):
        found = js.gaussians.barycenter(means, matrices)
        pair = means[0], matrices[0], means[1], matrices[1]
        images = js.gaussians.transport(means, *pair)
        return js.gaussians.distance(*pair) + images.sum() + found.covariance.sum(), found

    return jax.jit(jax.grad(loss, 1, has_aux=True))


def gaussians(rng):
    """The moments of two weighted clouds, which may be too few to span the space."""
    _, _, a, b, _, x, y, _ = draw.problem(rng, "cloud", d=6)
    sides = [(z[w > 0], w[w > 0] / w.sum()) for z, w in ((x, a), (y, b))]
    means = np.stack([w @ z for z, w in sides])
    roots = [np.sqrt(w)[:, None] * (z - w @ z) for z, w in sides]
    factors = np.stack([np.linalg.qr(np.pad(root, ((0, 6), (0, 0))), "r").T for root in roots])
    matrices, size = gram(factors), np.sum(factors**2)
    # A variance below the rounding of the matrix counts as 0, and a distance has its root.
    expected = bures(*factors)
    found = js.gaussians.distance(0 * means[0], matrices[0], 0 * means[0], matrices[1])
    close("distance", found, expected, 3e-3 * np.sqrt(abs(expected) * size) + 1e-5 * size)
    gradient, result = _gaussian_gradient()(means - means[0], matrices)
    if result.converged:
        expected = mean_covariance(factors, np.full(2, 0.5), 300)
        close("covariance", result.covariance, expected, 3e-3 * size)
        if not np.isfinite(gradient).all():
            raise Wrong("the gradient in the covariances is not finite")
    return status_of(result)


def line_barycenter(rng):
    """Between two inputs, each pair of the optimal plan goes to its best bin."""
    _, _, a, b, _, x, _, _ = draw.problem(rng, "cloud", (h.N, h.N), d=1)
    x = np.where(a[:, None] > 0, x, x[a.argmax()])
    weights, cost = rng.dirichlet([2, 2]), h.distances(x, x)
    found = js.barycenter(js.PointCloud(x), [a, b], weights, epsilon=0)
    a, b, q = (w / w.sum() for w in np.array([a, b, found.histogram], float))
    through = np.min(weights[0] * cost[:, None] + weights[1] * cost, 2)
    value = weights @ [reference.linear_program(cost, w, q) for w in (a, b)]
    best = reference.linear_program(through, a, b)
    close("objective", value, best, 1e-4 * best + 1e-6 * cost.max())
    return status_of(found)


def exact_free_barycenter(rng):
    """No plan is better for the points than those that they are the means of."""
    _, _, a, b, _, x, y, _ = draw.problem(rng, "cloud")
    weights = rng.dirichlet([2, 2])
    found = js.free_barycenter([x, y], [a, b], weights, init=8, epsilon=0, tol=1e-5)
    if found.converged:
        sides = [(z[w > 0], w[w > 0] / w.sum()) for z, w in ((x, a), (y, b))]
        points = np.asarray(found.points, float)
        centred = points - points.mean(0)
        costs = [(h.distances(centred, z - w @ z), np.full(8, 1 / 8), w) for z, w in sides]
        value = weights @ [reference.linear_program(*each) for each in costs]
        variance = weights @ [w @ np.sum((z - w @ z) ** 2, 1) for z, w in sides]
        slack = 1e-4 * variance + 1e-6 * np.sqrt(variance) * np.abs(points).max()
        close("objective", value, variance - np.sum(centred**2) / 8, slack)
    return status_of(found)


def gromov_barycenter(rng):
    """The structure and the objective are those of the plans, which are feasible."""
    _, _, a, b, _, x, y, _ = draw.problem(rng, "cloud")
    spaces = [np.sqrt(h.distances(z, z)) for z in (x, y[:, :2])]
    weights = rng.dirichlet([2, 2])
    found = js.gromov_barycenter(spaces, [a, b], weights, size=6, key=h.KEY)
    if found.converged:
        structure, mean, value, size = np.asarray(found.structure, float), 0, 0, 0
        for plan, space, w, weight in zip(found.plans, spaces, (a, b), weights, strict=True):
            plan = np.asarray(plan, float)[:, : len(w)][:, w > 0]
            space, w = space[np.ix_(w > 0, w > 0)], w[w > 0] / w.sum()
            close("marginals", h.marginal_error(plan, np.full(6, 1 / 6), w), 0, 1e-5)
            mean += weight * 36 * plan @ space @ plan.T
            value += weight * (np.mean(structure**2) - 2 * np.vdot(structure @ plan @ space, plan))
            size += weight * w @ space**2 @ w
        close("structure", structure, mean, 1e-4 * np.sqrt(size) + 1e-30)
        close("objective", found.objective, value + size, 1e-4 * size + 1e-30)
    return status_of(found)


def _term(power, tilt, unit, s, t, xp=jnp):
    return abs((s - t) / unit) ** power + tilt * xp.maximum(t - s, 0) * (unit + s) / unit**2


def per_axis(rng):
    """A cost that may be concave or asymmetric."""
    drawn = draw.on_grid(rng)
    numbers = np.float32([rng.uniform(0.5, 3), rng.choice([0, 1]), drawn.given.spacing])
    cost = _term(*numbers, drawn.x[:, None], drawn.x, np).sum(2)
    function = js.costs.per_axis(jax.tree_util.Partial(_term, *jnp.asarray(numbers)))
    grid = js.Grid(drawn.given.shape, drawn.given.spacing, function)
    drawn = drawn._replace(given=grid, cost=cost, span=cost.max())
    epsilon = epsilon_for(rng, drawn)
    sol = js.sinkhorn(grid, drawn.a, drawn.b, epsilon=epsilon)
    if sol.converged:
        check_solution(sol, drawn, epsilon)
    return status_of(sol)
