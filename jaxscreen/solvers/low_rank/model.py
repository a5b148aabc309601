"""The low-rank problem for weights of mass 1, and its objective.

Q and R play the same part, so the points of both sides lie end to end on the last axis of each
array. What belongs to a whole side has a first axis of length 2.

Relaxed marginals (Scetbon, Klein, Palla and Cuturi, 2023) keep mass 1 too. The objective then gives
the true mass in closed form, so a large rho is as quick as a balanced problem.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.numerics.floats import Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.means import power_mean
from jaxscreen.numerics.sums import dot, sum_along, total, weighted_sum


class Factors(NamedTuple):
    """Q and R. Their transposes, side by side, are `marginals * exp(log_shares)`."""

    log_shares: Array  # (rank, n + m): how each point divides its mass among the components
    tilt: Array | None = None  # log(marginals / weights), if the marginals are relaxed


class Point(NamedTuple):
    """Factors, with the objective and its gradient there."""

    factors: Factors
    g: Array
    gradient: Array  # of the cost in Q and R, less `mean`
    mean: Array  # the mean cost within each component, `omega / g ** 2` in Equation 16
    sums: Array  # the column sums of Q and of R
    objective: Array


class Model(NamedTuple):
    """The cost, the regularisation and the constraints."""

    kernel: Blocks
    epsilon: Array
    weights: Array  # a and b
    lower: Array  # the bounds on g: the paper's alpha and inf, or a fixed g twice
    upper: Array | float
    inverse_rho: Array | None = None

    def split(self, values: Array) -> list[Array]:
        """Returns the rows' part of `values` and the columns' part."""
        return jnp.split(values, [self.kernel.shape[0]], axis=-1)

    def per_point(self, pair: Array) -> Array:
        """Returns each side's value at each of its points."""
        is_row = jnp.arange(self.weights.size) < self.kernel.shape[0]
        return dot(pair.T, jnp.stack([is_row, ~is_row]).astype(self.weights.dtype))

    def marginals(self, tilt: Array | None) -> Array:
        """Returns the row sums of Q and R."""
        return self.weights if tilt is None else self.weights * jnp.exp(tilt)

    def tilt_towards(self, logs: Array, powers: Array | None) -> tuple[Any, Array]:
        """Returns the tilt to marginals of mass 1 in proportion to `weights * exp(powers * logs)`.

        The second result is the sum of the two sides' power means of `logs`. Without `powers`,
        there is no tilt.
        """
        if powers is None:
            return None, weighted_sum(logs, self.weights)
        means = jnp.array([*map(power_mean, self.split(logs), self.split(self.weights), powers)])
        return bounded(self.per_point(powers) * (logs - self.per_point(means))), means.sum()

    def evaluate(self, factors: Factors) -> Point:
        """Returns the objective at Q and R. A free g is the geometric mean of their column sums."""
        log_shares, tilt = factors
        marginals = self.marginals(tilt)
        shares = jnp.exp(log_shares)
        q, r = self.split(marginals * shares)
        sums = jnp.stack([_row_sums(q), _row_sums(r)])
        g = jnp.sqrt(sums[0]) * jnp.sqrt(sums[1])
        # Unlike `clip`, this gives a fixed g no derivative where it equals the mean.
        g = jnp.where(g > self.lower, jnp.minimum(g, self.upper), self.lower)

        by_row = self.kernel.times(r.T, 1).T / sums[1, :, None]
        by_column = self.kernel.times(q.T, 0).T / sums[0, :, None]
        mean = _row_sums(q * by_row) / sums[0]
        # On a CPU, `append` would keep every pass that it is fused into from being vectorised.
        n = self.kernel.shape[0]
        gradient = shares.at[:, :n].set(by_row - mean[:, None])
        gradient = gradient.at[:, n:].set(by_column - mean[:, None])

        by_point = jnp.sum(shares * log_shares, axis=0) + safe_log(marginals, 0.0) - 1
        entropy = -weighted_sum(by_point, marginals) - dot(g, jnp.log(g) - 1)
        objective = dot(g, mean) - self.epsilon * entropy
        if tilt is not None and self.inverse_rho is not None:
            objective += penalty(self.weights, tilt, self.per_point(self.inverse_rho))
        return Point(factors, g, gradient, mean, sums, objective)


def _row_sums(matrix: Array) -> Array:
    return weighted_sum(matrix, jnp.ones_like(matrix[0]))


def normalised(logits: Array) -> Pair:
    """Returns `log_softmax` and `logsumexp` over the components, in a form fast on a CPU."""
    top = lax.stop_gradient(jnp.max(logits, axis=0))
    logits = jnp.clip(logits - top, 1.3 * limits(top).low, 1)
    log_sums = jnp.log(sum_along(jnp.exp(logits), 0))
    return logits - log_sums, top + log_sums


def bounded(logs: Array) -> Array:
    """Returns logarithms with a floor, so that no point or component is lost for good.

    The cap keeps those of points without weight finite.
    """
    return jnp.clip(logs, limits(logs).low / 2, limits(logs).cap)


def penalty(weights: Array, tilt: Array, inverse_rho: Array) -> Array:
    """Returns `rho * KL(weights * exp(tilt) | weights)`, accurate at a large rho too."""
    growth = jnp.expm1(tilt)
    return total(safe_divide(weights * (tilt * growth + (tilt - growth)), inverse_rho))
