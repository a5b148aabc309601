"""Where the descents begin, and the best of several."""

from collections.abc import Callable
from operator import itemgetter
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.core.plan import Plan, inverse_cdf
from jaxscreen.core.status import Status
from jaxscreen.numerics.batching import map_in_lanes
from jaxscreen.numerics.floats import FORBIDDEN
from jaxscreen.numerics.sums import dot, total, weighted_sum
from jaxscreen.quadratic.descent import Quadratic, Start
from jaxscreen.solvers.low_rank.result import LowRankPlan

Begin = TypeVar("Begin")
Found = TypeVar("Found")

_PERTURBATION = 2e-3  # as a share of the mass
_RANDOM_EPSILON = 0.1  # as a share of the first start's, at which a random one would be forgotten


def product_plan(a: Array, b: Array) -> Plan:
    """Returns the product plan of mass 1."""
    return LowRankPlan(a[:, None] / total(a), b[:, None] / total(b), jnp.ones(1, a.dtype))


def product_start(problem: Quadratic, a: Array, b: Array, product: Plan, epsilon: Array) -> Start:
    """Returns the start from a plan of mass 1, at `epsilon` per unit of mass."""
    energy = problem.energy
    masses = jnp.stack([total(a), total(b)])
    moments = energy.moments(product)
    gradient, noise = jax.vmap(energy.gradient)(jnp.stack([moments, energy.noise(moments)]))
    mass = masses[0]
    if problem.rho is not None:  # the product's best mass, without which the first plan can vanish
        rho = jnp.minimum(problem.rho, FORBIDDEN)
        mass = jnp.exp(dot(rho / total(rho), jnp.log(masses)))
        mass *= jnp.exp(problem.log_growth(mass * weighted_sum(gradient, moments), 0.0)[0])
    return Start(mass * gradient, mass * epsilon * (not problem.low_rank), _PERTURBATION * noise)


def best_of(
    solve: Callable[[Begin], tuple[Found, Array, Array]],
    first: Begin,
    start_from: Callable[[Plan, float], Begin],
    weights: tuple[Array, Array],
    keys: Array | None,
) -> Found:
    """Returns the best result from `first` and from one random start for each key.

    A random start puts all mass on one pair, so its gradient compares the costs from that pair's
    two points. `solve` returns a result, its status and its objective.
    """
    if keys is None:
        return solve(first)[0]

    def random_start(key: Array) -> Begin:
        chances = jax.random.uniform(key, (2,), weights[0].dtype)
        points = (
            (jnp.arange(w.size) == inverse_cdf(w, chance)).astype(w.dtype)
            for w, chance in zip(weights, chances, strict=True)
        )
        return start_from(product_plan(*points), _RANDOM_EPSILON)

    starts = jax.tree.map(
        lambda x, y: jnp.concatenate([x[None], y]), first, jax.vmap(random_start)(keys)
    )
    results, statuses, values = map_in_lanes(solve, starts, weights[0].size * weights[1].size)
    best = jnp.lexsort((values, statuses > Status.APPROXIMATE))[0]
    return jax.tree.map(itemgetter(best), results)
