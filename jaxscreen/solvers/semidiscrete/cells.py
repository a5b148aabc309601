"""The cells into which a potential divides space, one for each data point.

With scores `h`, the point x belongs to the cell `argmin_j C(x, y_j) - h_j`. At a positive epsilon
it belongs to cell j with a probability in proportion to `exp((h_j - C(x, y_j)) / epsilon)`. The
scores are the potential `g`, plus terms that do not depend on x.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.core.plan import inverse_cdf
from jaxscreen.core.rows import map_rows, most_rows, scan_shards
from jaxscreen.device import profile
from jaxscreen.geometry.centring import mean_of
from jaxscreen.geometry.costs import (
    CostFunction,
    as_pytree,
    costs_to,
    inner,
    is_builtin,
    sqeuclidean,
)
from jaxscreen.geometry.custom import numbers_per_pair
from jaxscreen.numerics.floats import Pair, limits, safe_log
from jaxscreen.numerics.sorting import argmin, rounded_once
from jaxscreen.numerics.sums import dot, sum_along, total
from jaxscreen.numerics.trees import pytree

_FEWEST_ROWS = 16  # of a block; with fewer, reading the data takes longer than the products
_MOST_ROWS = 1024  # that a matrix product gains from
_ARRAYS = 4  # of the size of a block, which a step holds


@pytree
class Cells:
    """The data points, as the costs from samples need them."""

    y: Array
    weights: Array  # they sum to 1
    cost: CostFunction
    epsilon: Array | None  # None is a 0 that is known while tracing
    centre: Array  # which is subtracted from each sample
    offsets: Array  # `g`, less the scores

    @classmethod
    def of(
        cls,
        y: Array,
        origin: Array,
        weights: Array,
        cost: CostFunction,
        epsilon: Array | None,
        x: Array,
    ) -> "Cells":
        """Returns the cells of the points `origin + y`, for samples like `x`.

        Of the squared distance, only the product of the centred points affects a cell. The other
        terms would take its digits, so they go into the offsets.
        """
        offsets = jnp.zeros_like(weights)
        if epsilon is not None:
            offsets -= epsilon * safe_log(weights, 0.0)
        if not is_builtin(cost, sqeuclidean):
            return cls(y, weights, cost, epsilon, jnp.zeros_like(y[0]), offsets)
        centre = mean_of(x)
        middle = mean_of(y, weights)
        y -= middle
        offsets += inner(y, y + 2 * (origin - centre + middle))
        return cls(-2 * y, weights, as_pytree(inner), epsilon, centre, offsets)

    @property
    def equal_weights(self) -> Array:
        """Weights that sum to 1, and are the same for all cells that have any."""
        return jnp.sign(self.weights) / total(jnp.sign(self.weights))

    def rows(self, count: int) -> int:
        """Returns the size of equal blocks of so many samples. High dimensions need large ones."""
        m, d = self.y.shape
        numbers = m * numbers_per_pair(self.cost, self.y)
        wanted = max(_FEWEST_ROWS, min(d, _MOST_ROWS), profile().block // numbers)
        blocks = math.ceil(count / min(wanted, most_rows(_ARRAYS * numbers)))
        return math.ceil(count / blocks)

    def _less(self, costs: Array, scores: Array) -> Array:
        return costs - jnp.where(self.weights > 0, scores, -jnp.inf)

    def counts(self, x: Array, scores: Array, blurred: Array, blur: Array) -> Pair:
        """Returns how many of the samples fall in each cell, for two sets of scores.

        The cells of the second have `blur` added to epsilon. A cost that is not finite gives NaN.
        """
        costs_of = costs_to(self.cost, self.y)
        higher = blur if self.epsilon is None else blur + self.epsilon

        def add(counts: Pair, real: Array, x: Array) -> tuple[Pair, None]:
            costs = costs_of(x - self.centre)
            ones = real.astype(x.dtype)
            if self.epsilon is None:
                first = counts[0].at[_least(self._less(costs, scores))].add(ones)
            else:
                first = counts[0] + _soft_counts(self._less(costs, scores), self.epsilon, ones)
            return (first, counts[1] + _soft_counts(self._less(costs, blurred), higher, ones)), None

        zeros = jnp.zeros_like(scores)
        return scan_shards(add, (zeros, zeros), (x,), self.rows(len(x)))[0]

    def containing(self, scores: Array, x: Array, chances: Array) -> Array:
        """Returns the cell of each sample, or -1 if its costs are not finite."""
        costs_of = costs_to(self.cost, self.y)

        def of_block(x: Array, chances: Array) -> Array:
            costs = self._less(costs_of(x - self.centre), scores)
            if self.epsilon is None:
                cells = _least(costs)
            else:
                cells = jax.vmap(inverse_cdf)(_gibbs(costs, self.epsilon), chances)
            is_valid = jnp.all(costs > -jnp.inf, 1) & jnp.any(costs < jnp.inf, 1)
            return jnp.where(is_valid, cells, -1)

        return map_rows(of_block, (x, chances), self.rows(len(x)))

    def start(self, x: Array) -> Pair:
        """Returns scores that cancel each point's mean cost, and the spread of what is left."""
        costs = costs_to(self.cost, self.y)(x[: self.rows(len(x))] - self.centre)
        equal = self.equal_weights
        costs = jnp.where(equal > 0, costs, 0)
        costs -= dot(costs, equal)[:, None]
        means = costs.mean(0)
        spread = dot(jnp.abs(costs - means).mean(0), equal)
        spread = jnp.where(spread == 0, 1, spread)  # then any step size serves
        if self.epsilon is None:
            return means, spread
        return means + self.epsilon * safe_log(self.weights, 0.0), spread + self.epsilon


def _least(costs: Array) -> Array:
    return argmin(costs, jnp.arange(costs.shape[1]))[1]


def _gibbs(costs: Array, epsilon: Array) -> Array:
    """Returns `exp(-costs / epsilon)`, with each row scaled so that its largest entry is 1."""
    costs = rounded_once(costs)
    excess = costs - costs.min(1, keepdims=True)
    excess = jnp.where(excess < 0, 0, excess)  # on a CPU, a fused `maximum` can drop NaN
    return jnp.exp(-excess / jnp.maximum(epsilon, limits(costs).tiny))


def _soft_counts(costs: Array, epsilon: Array, ones: Array) -> Array:
    terms = _gibbs(costs, epsilon)
    return dot(ones / sum_along(terms, 1), terms)
