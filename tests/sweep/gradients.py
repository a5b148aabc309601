"""For every differentiable function: a converged solve has a finite gradient, however sharp."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxscreen as js
from tests import helpers as h
from tests.sweep import draw
from tests.sweep.checks import Wrong, epsilon_for

OK = js.Status.CONVERGED


def of_plan(solver):
    """A loss that reads one row of the plan, as a soft rank does, and the values."""

    def loss(x, y, a, b, epsilon):
        sol = solver(js.PointCloud(x, y), a, b, epsilon=epsilon)
        row = sol.plan.matvec(jnp.arange(len(y)))[jnp.argmax(a)] / a.max()
        return jnp.stack([row, sol.transport_cost, sol.objective]), sol.status

    return loss


def relaxed(cloud, a, b, epsilon):
    return js.sinkhorn(cloud, a, b, epsilon=epsilon, rho=300 * epsilon)


def partial(cloud, a, b, epsilon):
    return js.sinkhorn(cloud, a, b, epsilon=epsilon, mass=0.9 * a.sum())


def default_epsilon(cloud, a, b, epsilon):
    return js.sinkhorn(cloud, a, b)


def gromov(cloud, a, b, epsilon):
    spaces = js.PointCloud(cloud.x), js.PointCloud(cloud.y)
    return js.gromov(*spaces, a / a.sum(), b / b.sum())


def exact_gromov(x, y, a, b, epsilon):
    sol = js.gromov(js.PointCloud(x), js.PointCloud(y), a / a.sum(), b / b.sum(), epsilon=0)
    return sol.objective, sol.status


def divergence(x, y, a, b, epsilon):
    value = js.divergence(js.PointCloud(x, y), a, b, epsilon=epsilon)
    return value, jnp.where(jnp.isnan(value), js.Status.STALLED, OK)


def wfr_distance(x, y, a, b, epsilon):
    value = js.wfr_distance(js.PointCloud(x, y), a, b, epsilon=epsilon, rho=100 * epsilon)
    return value, jnp.where(jnp.isnan(value), js.Status.STALLED, OK)


def sliced(x, y, a, b, epsilon):
    return js.sliced(x, y, a, b, key=h.KEY, directions=4), OK


def wasserstein(x, y, a, b, epsilon):
    found = js.wasserstein(js.PointCloud(x, y), a, b)
    return found.upper, found.status


def free_barycenter(x, y, a, b, epsilon):
    found = js.free_barycenter([x, y], [a, b], init=8)
    return jnp.sum(jnp.sin(jnp.arange(8.0)) @ found.points), found.status


ON_CLOUDS = {
    "sinkhorn": of_plan(js.sinkhorn),
    "sinkhorn, default": of_plan(default_epsilon),
    "sinkhorn, unbalanced": of_plan(relaxed),
    "partial": of_plan(partial),
    "screenkhorn": of_plan(functools.partial(js.screenkhorn, method="scaling")),
    "spar_sink": of_plan(functools.partial(js.spar_sink, key=h.KEY, samples=300)),
    "nys_sink": of_plan(h.SOLVERS["nys_sink"]),
    "greenkhorn": of_plan(js.greenkhorn),
    "low_rank": of_plan(h.SOLVERS["low_rank"]),
    "gromov": of_plan(gromov),
    **{
        f.__name__: f
        for f in (exact_gromov, divergence, wfr_distance, sliced, wasserstein, free_barycenter)
    },
}


def of_barycenter(function):
    def loss(spacing, weights, a, b, epsilon):
        grid = js.Grid((draw.SIDE,) * 2, spacing)
        found = function(grid, jnp.stack([a, b]), weights, epsilon=epsilon)
        return jnp.sin(jnp.arange(a.size)) @ found.histogram, found.status

    return loss


def relaxed_barycenter(*arguments, epsilon):
    return js.barycenter(*arguments, epsilon=epsilon, rho=300 * epsilon)


def debiased(*arguments, epsilon):
    return js.barycenter(*arguments, debias=True)


ON_GRIDS = {
    "barycenter": of_barycenter(js.barycenter),
    "barycenter, unbalanced": of_barycenter(relaxed_barycenter),
    "barycenter, debiased": of_barycenter(debiased),
}
LOSSES = ON_CLOUDS | ON_GRIDS


@functools.cache
def gradient_of(name):
    def loss(arguments, output):
        values, status = LOSSES[name](*arguments)
        return jnp.ravel(values)[output % jnp.size(values)], status

    return jax.jit(jax.grad(loss, has_aux=True))


def finite(rng, name):
    """The gradients in the points, the weights and epsilon."""
    if name in ON_GRIDS:
        drawn = draw.on_grid(rng)
        x, y = float(drawn.given.spacing), rng.dirichlet([2, 2])
    else:
        drawn = draw.problem(rng, "cloud")
        # `jit` narrows its arguments before the library sees them.
        x, y = (z - drawn.x[drawn.a.argmax()] for z in (drawn.x, drawn.y))
    arguments = jax.tree.map(np.float32, (x, y, drawn.a, drawn.b, epsilon_for(rng, drawn)))
    found, status = gradient_of(name)(arguments, rng.integers(3))
    if status == OK:
        for place, gradient in zip(("x", "y", "a", "b", "epsilon"), found, strict=True):
            if not np.isfinite(gradient).all():
                raise Wrong(f"the gradient in {place} is not finite")
    return js.Status(int(status)).name
