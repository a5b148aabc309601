"""Starting points. `Q = a g^T` with `R = b g^T` is a fixed point, so none of them is that."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.numerics.floats import Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import dot
from jaxscreen.solvers.low_rank.projection import Factors, conditional
from jaxscreen.solvers.low_rank.relaxed import bounded

STARTS = ("clusters", "rank2", "random")
_BLUR = 1e-6
_LLOYD_STEPS = 10
_TRIALS = 4  # candidates for each k-means++ centre
_PROFILE = 16  # random mixtures of a cost's columns that stand in for coordinates


def _distances(centres: Array, points: Array) -> Array:
    return (
        jnp.sum(centres**2, axis=1)[:, None]
        + jnp.sum(points**2, axis=1)
        - 2 * dot(centres, points.T)
    )


def _k_means(key: Array, points: Array, weights: Array, rank: int) -> Array:
    """The (rank, n) squared distances to the centres of a weighted clustering."""

    def seed(nearest: Array, key: Array) -> tuple[Array, Array]:
        scores = weights * (jnp.maximum(nearest, 0) + limits(nearest).rounding)
        candidates = points[
            jax.random.choice(key, len(points), (_TRIALS,), p=scores / scores.sum())
        ]
        after = jnp.minimum(nearest, _distances(candidates, points))
        best = jnp.argmin(dot(after, weights))
        return after[best], candidates[best]

    def lloyd(_: Array, centres: Array) -> Array:
        members = weights * (
            jnp.argmin(_distances(centres, points), axis=0) == jnp.arange(rank)[:, None]
        )
        sizes = jnp.sum(members, axis=1, keepdims=True)
        return jnp.where(sizes > 0, safe_divide(dot(members, points), sizes), centres)

    points = points - dot(weights, points)
    points = safe_divide(points, jnp.max(jnp.abs(points) * (weights > 0)[:, None]))
    _, centres = lax.scan(
        seed, jnp.full_like(weights, 4 * points.shape[1]), jax.random.split(key, rank)
    )
    return _distances(lax.fori_loop(0, _LLOYD_STEPS, lloyd, centres), points)


def _clusters(
    key: Array, kernel: Blocks, points: Array | None, weights: Pair, rank: int
) -> Factors:
    """Cluster the rows. The columns start undecided, and the first steps match them."""
    (a, b), (first, second) = weights, jax.random.split(key)
    if points is None:
        mixtures = b[:, None] * jax.random.normal(first, (b.size, _PROFILE), b.dtype)
        points = kernel.times(mixtures - b[:, None] * mixtures.sum(0), 1)
    distances = jnp.maximum(_k_means(second, points, a, rank), 0)
    nearest = jnp.min(distances, axis=0)
    width = dot(a, nearest) + 10 * limits(a).rounding
    # Points without weight can be so far away that their logits would lose every digit.
    log_q = conditional(-jnp.clip((distances - nearest) / width, 0, 100))
    log_g = safe_log(dot(jnp.exp(log_q), a))
    return Factors((log_q, jnp.broadcast_to(log_g[:, None], (rank, b.size))), log_g)


def _rank_two(key: Array, weights: Pair, g: Array) -> Pair:
    """Section E: `Q = t a1 g1^T + (1 - t) a2 g2^T`, with `t a1 + (1 - t) a2 = a`."""
    keys = jax.random.split(key, 3)

    def ratios(key: Array, w: Array) -> Pair:
        """`w1 / w` and `w2 / w` for t = 1/4. Drawing `w1` relative to `w` allows zero weights."""
        first = jax.random.uniform(key, w.shape, w.dtype, 0.5, 1.5)
        first /= dot(w, first)
        return first, (4 - first) / 3

    g1, g2 = (g * ratio for ratio in ratios(keys[2], g))
    q, r = (
        jnp.log(jnp.outer(g1, w1) / 4 + 3 * jnp.outer(g2, w2) / 4)
        for w1, w2 in map(ratios, keys, weights)
    )
    return q, r


def start(
    name: str, key: Array, kernel: Blocks, points: Array | None, weights: Pair, g: Array
) -> Factors:
    """Factors to project and descend from."""
    if name == "clusters":
        return _clusters(key, kernel, points, weights, g.size)
    if name == "rank2":
        return Factors(_rank_two(key, weights, g), jnp.log(g))
    keys = jax.random.split(key)
    q, r = (
        conditional(jax.random.normal(k, (g.size, w.size), g.dtype))
        for k, w in zip(keys, weights, strict=True)
    )
    return Factors((q, r), jnp.log(g))


def resumed(q: Array, r: Array, weights: Pair) -> Factors:
    """The factors of an earlier plan, blurred a little so that its points can still move."""
    shares = [safe_divide(x.T, x.sum()) for x in (q, r)]
    log_q, log_r = (conditional(jnp.log(safe_divide(x, x.sum(0)) + _BLUR)) for x in shares)
    rows, columns = (
        bounded(safe_log(x.sum(0)) - safe_log(w, 0.0)) for x, w in zip(shares, weights, strict=True)
    )
    return Factors((log_q, log_r), jnp.log(shares[0].sum(1) + _BLUR**2), (rows, columns))


def merged(kernel: Blocks, weights: Pair, factors: Factors, rank: int) -> Factors:
    """Reduce `factors` to `rank` components, always joining the two whose union costs least."""
    rows, size = [jnp.exp(x) for x in factors.log_rows], factors.log_g.size
    q, r = (x * w for x, w in zip(rows, weights, strict=True))
    between, g, identity = dot(q, kernel.times(r.T, 1)), q.sum(1), jnp.eye(size, dtype=q.dtype)

    def join(_: Array, groups: Array) -> Array:
        costs, masses, live = dot(dot(groups, between), groups.T), dot(groups, g), groups.any(1)
        own = jnp.diagonal(costs)
        apart = safe_divide(own, masses)
        together = safe_divide(own + own[:, None] + costs + costs.T, masses + masses[:, None])
        loss = jnp.where(
            jnp.triu(live & live[:, None], 1), together - apart - apart[:, None], jnp.inf
        )
        first, second = jnp.divmod(jnp.argmin(loss), size)
        return groups.at[first].add(groups[second]).at[second].set(0)

    groups = lax.fori_loop(0, size - rank, join, identity)
    groups = groups[lax.top_k(groups.sum(1), rank)[1]]
    log_q, log_r = (conditional(safe_log(dot(groups, x))) for x in rows)
    return Factors((log_q, log_r), safe_log(dot(groups, g)))
