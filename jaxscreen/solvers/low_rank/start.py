"""Starting points. `Q = a g^T` with `R = b g^T` is a fixed point, so none of them is that.

They need not meet the constraints, since the descent first projects them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics.floats import Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import dot, weighted_sum
from jaxscreen.solvers.low_rank.model import Factors, Model, bounded, normalised

_BLUR = 1e-6
_LLOYD_STEPS = 10
_TRIALS = 4  # candidates for each k-means++ centre
_MIXTURES = 16  # random mixtures of a cost's columns that stand in for coordinates


def _k_means(key: Array, points: Array, weights: Array, rank: int) -> Array:
    """Returns the (rank, n) squared distances to the centres of a weighted clustering."""
    points -= dot(weights, points)
    points = safe_divide(points, jnp.max(jnp.abs(points) * (weights > 0)[:, None]))
    norms = jnp.sum(points**2, axis=1)
    weighted = weights[:, None] * points

    def distances(centres: Array) -> Array:
        return jnp.abs(jnp.sum(centres**2, axis=1)[:, None] + norms - 2 * dot(centres, points.T))

    def seed(nearest: Array, chances: Array) -> Pair:
        """Adds the best of a few candidates for the next centre."""
        ends = jnp.cumsum(weights * (nearest + limits(nearest).rounding))
        candidates = distances(points[jnp.argmax(ends >= (1 - chances) * ends[-1], axis=1)])
        best = candidates[jnp.argmin(dot(jnp.minimum(nearest, candidates), weights))]
        return jnp.minimum(nearest, best), best

    def lloyd(_: Array, old: Array) -> Array:
        members = jnp.argmin(old, axis=0) == jnp.arange(rank)[:, None]
        sizes = dot(members, weights)[:, None]
        return jnp.where(sizes > 0, distances(safe_divide(dot(members, weighted), sizes)), old)

    chances = jax.vmap(lambda k: jax.random.uniform(k, (_TRIALS, 1), weights.dtype))(
        jax.random.split(jax.random.split(key)[1], rank)
    )
    _, seeded = lax.scan(seed, jnp.full_like(weights, 4 * points.shape[1]), chances)
    return lax.fori_loop(0, _LLOYD_STEPS, lloyd, seeded)


def clusters(key: Array, model: Model, rank: int, points: Array | None = None) -> Factors:
    """Returns a clustering of the rows. The columns start undecided, and the descent matches them."""
    a, b = model.split(model.weights)
    if points is None:
        noise = jax.random.normal(jax.random.split(key)[0], (b.size, _MIXTURES), b.dtype)
        points = model.kernel.times(b[:, None] * (noise - dot(b, noise)), 1)
    distances = _k_means(key, points, a, rank)
    nearest = jnp.min(distances, axis=0)
    width = weighted_sum(nearest, a) + 10 * limits(a).rounding
    log_q = normalised(bounded((nearest - distances) / width))[0]
    log_g = jnp.log(dot(jnp.exp(log_q), a))
    return Factors(jnp.append(log_q, jnp.tile(log_g[:, None], b.size), axis=1), log_g)


def perturbed(key: Array, model: Model, rank: int, rank_two: bool) -> Factors:
    """Returns the trivial fixed point times random noise.

    Noise of the form `1 + s t^T` gives Q and R of rank 2, as in Section E.
    """
    weights = model.weights
    if rank_two:
        draws = jax.random.uniform(key, (rank + weights.size,), weights.dtype, -0.5, 0.5)
        noise = jnp.log1p(jnp.outer(draws[:rank], draws[rank:]) / 3)
    else:
        noise = jax.random.normal(key, (rank, weights.size), weights.dtype)
    return Factors(normalised(noise)[0], -jnp.log(jnp.full(rank, rank, weights.dtype)))


def resumed(model: Model, q: Array, r: Array) -> Factors:
    """Returns the factors of an earlier plan, blurred a little so that its points can still move."""
    factors = safe_divide(jnp.concatenate([q, r]).T, q.sum())
    marginals = factors.sum(0)
    return Factors(
        normalised(jnp.log(safe_divide(factors, marginals) + _BLUR))[0],
        jnp.log(factors.sum(1) / 2 + _BLUR**2),
        bounded(safe_log(marginals) - safe_log(model.weights, 0.0)),
    )


def merged(model: Model, factors: Factors, rank: int) -> Factors:
    """Returns `factors` with `rank` components, by joining those whose union costs least."""
    shares = jnp.exp(factors.log_shares)
    q, r = model.split(model.weights * shares)
    between = dot(q, model.kernel.times(r.T, 1))
    g = q.sum(1)

    def join(_: Array, groups: Array) -> Array:
        costs = dot(dot(groups, between), groups.T)
        masses = dot(groups, g)
        own = jnp.diagonal(costs)
        apart = safe_divide(own, masses)
        together = safe_divide(own + own[:, None] + costs + costs.T, masses + masses[:, None])
        pairs = jnp.triu(jnp.outer(groups.any(1), groups.any(1)), 1)
        loss = jnp.where(pairs, together - apart - apart[:, None], jnp.inf)
        first, second = jnp.divmod(jnp.argmin(loss), g.size)
        return groups.at[first].add(groups[second]).at[second].set(0)

    groups = lax.fori_loop(0, g.size - rank, join, jnp.eye(g.size, dtype=g.dtype))
    groups = groups[lax.top_k(groups.sum(1), rank)[1]]
    return Factors(jnp.log(dot(groups, shares)), safe_log(dot(groups, g)))
