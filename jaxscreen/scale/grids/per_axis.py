"""A grid cost that is a sum over the axes of any function, as `js.costs.per_axis` makes.

The cost is `C[i, j] = sum_k h(x[i_k], x[j_k])`, where x is the position along an axis, so it has
the products of `Separable`. The function h need not be symmetric or convex, nor depend on the
distance alone, and it may forbid pairs. So everything is read from its matrices.
"""

from dataclasses import replace
from functools import reduce
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.kernel import allowed, support_only
from jaxscreen.core.scales import octaves_of
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.floats import FORBIDDEN, Pair
from jaxscreen.numerics.statistics import moments, norm
from jaxscreen.numerics.sums import dot, weighted_sum
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.grids.base import Sizes
from jaxscreen.scale.grids.separable import Separable


@pytree
class AnySeparable(Separable):
    """`C[i, j] = sum_k axes[k][i_k, j_k]`, for any matrices."""

    is_symmetric = False

    @classmethod
    def of(cls, sizes: Sizes, spacing: Array, cost: CostFunction) -> Self:
        def along(side: int, step: Array) -> Array:
            bins = jnp.arange(side)[:, None] * step
            return jnp.minimum(cost(bins[:, None], bins).astype(step.dtype), FORBIDDEN)

        return cls(spacing, None, sizes, tuple(map(along, sizes, spacing)))  # type: ignore[arg-type]

    def facing(self, axis: int) -> Self:
        return self if axis else replace(self, axes=tuple(cost.T for cost in self.axes))

    def looks_symmetric(self, probe: Array) -> Array:
        return jnp.stack([jnp.all(cost == cost.T) for cost in self.axes]).all()

    def has_nan(self) -> Array:
        return ~jnp.stack([jnp.all(cost > -jnp.inf) for cost in self.axes]).all()

    def _between(self, rows: Array, columns: Array) -> Array:
        places = (jnp.unravel_index(bins, self.sizes) for bins in (rows, columns))
        terms = (cost[i, j] for cost, i, j in zip(self.axes, *places, strict=True))
        return reduce(jnp.add, terms)

    def octaves(self, rows: Array, columns: Array, unit: Array) -> Array:
        return jnp.concatenate([octaves_of(cost, cost < FORBIDDEN, unit) for cost in self.axes])

    def spread(self, rows: Array, columns: Array, ceiling: Array | float) -> Array:
        """Returns the cost's standard deviation, from the sum of the axes' variances."""
        parts = [moments(cost.ravel(), cost.ravel() < ceiling, 0)[2] for cost in self.axes]
        return norm(jnp.stack(parts), jnp.ones(()), 0)

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        axes = tuple(map(support_only, self.axes)) if support else self.axes
        return Separable.minimum(replace(self, axes=axes), potential, axis)

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        """Returns the cost of the plan `outer(u, v)` on allowed pairs, and its forbidden mass.

        With a `ceiling`, the sum of the terms' sizes stands for the size of the cost.
        """
        limit = FORBIDDEN if ceiling is None else ceiling
        # Each axis carries on the sums over allowed pairs, their cost, and the other pairs' sums.
        free = v
        paid = jnp.zeros_like(v)
        blocked = jnp.zeros_like(v)
        for cost in self.axes:
            cost = (cost if ceiling is None else jnp.abs(cost)).T
            usable = (cost < limit).astype(v.dtype)
            free, paid, blocked = (x.reshape(len(cost), -1).T for x in (free, paid, blocked))
            blocked = blocked.sum(1, keepdims=True) + dot(free, 1 - usable)
            paid = dot(paid, usable) + dot(free, allowed(cost, limit))
            free = dot(free, usable)
        return weighted_sum(paid.ravel(), u), weighted_sum(blocked.ravel(), u)

    def _enlarged(self, sizes: Sizes, factors: Array, epsilon: Array) -> tuple[Self, Array]:
        """Returns a grid with larger bins, and an epsilon whose blur spans one of them.

        A large bin has the costs of its middle, so the function is never asked off the grid.
        """
        axes = []
        for cost, side, factor in zip(self.axes, sizes, factors, strict=True):
            middles = jnp.minimum(jnp.arange(side) * factor + factor // 2, len(cost) - 1)
            coarse = cost[middles][:, middles]
            axes.append(coarse)
            # This difference leaves out what a row or a column adds to all of its costs.
            corner = coarse[:2, :2]
            step = jnp.abs(corner.sum() - 2 * jnp.trace(corner)) / 2
            usable = (factor > 1) & (corner.max() < FORBIDDEN)
            epsilon = jnp.maximum(epsilon, jnp.where(usable, step, 0))
        return replace(self, sizes=sizes, axes=tuple(axes), is_coarse=True).frozen(), epsilon
