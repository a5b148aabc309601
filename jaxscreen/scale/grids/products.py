"""Rough products on a grid: one matrix product per axis."""

import math
from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.exponential import gibbs, with_weights
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.unstabilised import Rough, Scaled, lift_for


@pytree
class PerAxis(Rough):
    """Before each product, a potential per line and one per source are taken out exactly.

    That covers translations and dilations, so only what remains has to fit the range.
    """

    axes: tuple[Array, ...]
    epsilon: Array

    @property
    def sizes(self) -> list[int]:
        return [len(cost) for cost in self.axes]

    @property
    def lift(self) -> float:
        return lift_for(self.epsilon, max(self.sizes))[0]

    def _lines(self, flat: Array, k: int) -> Array:
        return flat.reshape(math.prod(self.sizes[:k]), self.sizes[k], -1)

    def _times(self, matrix: Array, flat: Array, k: int) -> Array:
        lines = self._lines(flat, k)
        if lines.shape[2] == 1:
            return dot(lines[..., 0], matrix.T).ravel()
        return dot(matrix, lines if len(lines) > 1 else lines[0]).ravel()

    def _split(self, scores: Array, k: int) -> tuple[Array, Array, Array]:
        """The potential to take out of `scores`, the matrix of axis k, and its sums' level."""
        # Multiples of a power of two add up without rounding.
        unit = jnp.ldexp(jnp.ones_like(self.epsilon), jnp.frexp(self.epsilon)[1] - 2)

        def highest(x: Array, axis: int | tuple[int, ...]) -> Array:
            top = jnp.max(x, axis=axis, keepdims=True)
            return jnp.where(top < -FORBIDDEN / 16, -FORBIDDEN / 8, jnp.ceil(top / unit) * unit)

        lines, cost = self._lines(scores, k), self.axes[k]
        by_line = highest(lines, 1)
        by_source = highest(lines - by_line, (0, 2))
        by_target = highest(by_source[..., 0] - cost, 1)
        gain = (by_source[..., 0] - by_target) - cost
        matrix = gibbs(gain, 0 * unit, -self.lift * self.epsilon, self.epsilon)
        return (by_line + by_source).ravel(), matrix, (by_line + by_target).ravel()

    def scale(self, potential: Array, weights: Array, axis: int) -> Scaled:
        epsilon, (lift, least) = self.epsilon, lift_for(self.epsilon, max(self.sizes))
        scores, rest = with_weights(potential, weights, epsilon)
        taken, matrix, level = self._split(scores, 0)
        before = self.before(scores, rest, taken)
        sizes, floor = self._times(matrix, jnp.abs(before), 0), jnp.full_like(level, least)
        matrices, between = [matrix], list[Array]()
        for k in range(1, len(self.axes)):
            last = jnp.where(level < -FORBIDDEN / 16, -FORBIDDEN, level)
            taken, matrix, level = self._split(
                last + epsilon * (jnp.log(sizes + floor) - 2 * lift), k
            )
            root = gibbs(last, -taken, lift * epsilon, 2 * epsilon)
            sizes, floor = (self._times(matrix, x * root * root, k) for x in (sizes, floor))
            matrices, between, floor = [*matrices, matrix], [*between, root], floor + least
        return Scaled(before, level, sizes, floor, tuple(matrices), tuple(between))

    def multiply(self, scaled: Scaled, vector: Array, axis: int, times_cost: bool) -> Pair:
        def through(matrices: Sequence[Array]) -> Array:
            x = self._times(matrices[0], vector, 0)
            for k, root in enumerate(scaled.between, 1):
                x = self._times(matrices[k], x * root * root, k)
            return x

        matrices = scaled.matrices
        if not times_cost:
            return through(matrices), jnp.ones_like(self.epsilon)
        unit = sum(cost[0, -1] for cost in self.axes) + jnp.asarray(
            limits(vector).tiny, vector.dtype
        )
        parts = (
            through([*matrices[:k], matrices[k] * (cost / unit), *matrices[k + 1 :]])
            for k, cost in enumerate(self.axes)
        )
        return reduce(jnp.add, parts), unit
