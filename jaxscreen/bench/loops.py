"""The loops of about ten lines that a user could write in place of jaxscreen.

Each has a kernel form, which is the fast one, and a log form for where that underflows. None tests
for convergence: each takes a given number of sweeps, so that it never waits for the host.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

Count = int | Array
Pair = tuple[Array, Array]


def squared_distances(x: Array, y: Array) -> Array:
    """Returns the cost matrix between two clouds."""
    return jnp.sum(x**2, 1)[:, None] + jnp.sum(y**2, 1) - 2 * x @ y.T


def _scalings(kernel: Array, sweeps: Count) -> Pair:
    """Returns u and v, such that `u[:, None] * kernel * v` has uniform marginals."""
    n, m = kernel.shape

    def sweep(_: int, state: Pair) -> Pair:
        u = 1 / (n * (kernel @ state[1]))
        return u, 1 / (m * (u @ kernel))

    return lax.fori_loop(0, sweeps, sweep, (jnp.ones_like(kernel[:, 0]), jnp.ones_like(kernel[0])))


def sinkhorn(cost: Array, sweeps: Count, *, epsilon: float) -> Pair:
    """Returns the potentials between uniform weights, in jaxscreen's convention."""
    u, v = _scalings(jnp.exp(-cost / epsilon), sweeps)
    return epsilon * jnp.log(len(u) * u), epsilon * jnp.log(len(v) * v)


def log_sinkhorn(cost: Array, sweeps: Count, *, epsilon: float) -> Pair:
    """Returns `sinkhorn` in the log domain."""
    n, m = cost.shape

    def sweep(_: int, state: Pair) -> Pair:
        f = epsilon * (jnp.log(m) - logsumexp((state[1] - cost) / epsilon, 1))
        return f, epsilon * (jnp.log(n) - logsumexp((f[:, None] - cost) / epsilon, 0))

    return lax.fori_loop(0, sweeps, sweep, (jnp.zeros_like(cost[:, 0]), jnp.zeros_like(cost[0])))


def divergence(x: Array, y: Array, sweeps: Count, own_sweeps: Count, *, epsilon: float) -> Array:
    """Returns a loss whose gradient in `x` is the Sinkhorn divergence's.

    By the envelope theorem the plans count as constants, so no sweep is differentiated.
    """
    costs = squared_distances(x, y), squared_distances(x, x)
    cross, own = (jnp.exp(-lax.stop_gradient(cost) / epsilon) for cost in costs)
    u, v = _scalings(cross, sweeps)
    start = jnp.ones_like(u) / len(x)
    w = lax.fori_loop(0, own_sweeps, lambda _, w: jnp.sqrt(w / (len(x) * (own @ w))), start)
    return jnp.sum(u[:, None] * cross * v * costs[0]) - jnp.sum(w[:, None] * own * w * costs[1]) / 2


def log_divergence(
    x: Array, y: Array, sweeps: Count, own_sweeps: Count, *, epsilon: float
) -> Array:
    """Returns `divergence` in the log domain."""
    costs = squared_distances(x, y), squared_distances(x, x)
    cross, own = lax.stop_gradient(costs)

    def own_sweep(_: int, h: Array) -> Array:
        return (h + epsilon * (jnp.log(len(x)) - logsumexp((h - own) / epsilon, 1))) / 2

    f, g = log_sinkhorn(cross, sweeps, epsilon=epsilon)
    h = lax.fori_loop(0, own_sweeps, own_sweep, jnp.zeros_like(f))
    between = jnp.mean(jnp.exp((f[:, None] + g - cross) / epsilon) * costs[0])
    return between - jnp.mean(jnp.exp((h[:, None] + h - own) / epsilon) * costs[1]) / 2


def _line_cost(images: Array) -> Array:
    """Returns the cost along one axis of square images that cover the unit square."""
    line = jnp.linspace(0, 1, images.shape[-1], dtype=images.dtype)
    return (line[:, None] - line) ** 2


def barycenters(sets: Array, sweeps: Count, *, epsilon: float, debias: bool = False) -> Array:
    """Returns the barycenter of each set of images, by iterated Bregman projections."""
    kernel = jnp.exp(-_line_cost(sets) / epsilon)

    def blur(images: Array) -> Array:
        return kernel @ images @ kernel + 1e-30

    def sweep(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        v, d, _last = state
        sums = blur(sets / blur(v))
        q = d * jnp.exp(jnp.log(sums).mean(1, keepdims=True))
        return q / sums, jnp.sqrt(d * q / blur(d)) if debias else d, q

    ones = jnp.ones_like(sets)
    return lax.fori_loop(0, sweeps, sweep, (ones, ones[:, :1], ones[:, :1]))[2][:, 0]


def log_barycenters(sets: Array, sweeps: Count, *, epsilon: float) -> Array:
    """Returns `barycenters` in the log domain."""
    cost = _line_cost(sets) / epsilon
    logs = jnp.log(sets + 1e-30)

    def blur(images: Array) -> Array:
        across = logsumexp(images[..., None, :] - cost, -1)
        return logsumexp(across[..., None, :, :] - cost[..., None], -2)

    def sweep(_: int, state: Pair) -> Pair:
        sums = blur(logs - blur(state[0]))
        q = sums.mean(1, keepdims=True)
        return q - sums, q

    zeros = jnp.zeros_like(sets)
    return jnp.exp(lax.fori_loop(0, sweeps, sweep, (zeros, zeros[:, :1]))[1][:, 0])
