"""A grid cost that is a sum over the axes, applied one axis at a time.

Each axis is a small log-sum-exp with its own maximum per line and target, so no product
underflows, whatever epsilon is and however much of the grid is empty.
"""

import functools
from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.exponential import gibbs
from jaxscreen.core.kernel import Gibbs, Operator
from jaxscreen.core.rows import map_rows, rows_holding
from jaxscreen.core.scales import scattered
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.floats import FORBIDDEN, limits, safe_sqrt
from jaxscreen.numerics.sums import along, dot, moments
from jaxscreen.numerics.trees import pytree, static
from jaxscreen.scale.grids.base import OnGrid
from jaxscreen.scale.grids.products import PerAxis
from jaxscreen.scale.unstabilised import Rough


def _rotate(lines: Array, size: int) -> Array:
    """From (lines, bins of one axis, ...) to the same layout for the previous axis."""
    return jnp.swapaxes(lines, 0, 1).reshape(-1, size, *lines.shape[2:])


def _factor(cost: Array, potential: Array, epsilon: Array) -> tuple[Array, Array]:
    """The (line, target, source) kernel of one axis, over its maximum for each target."""
    gain = potential[:, None, :] - cost
    top = lax.stop_gradient(jnp.max(gain, axis=2))
    return gibbs(potential[:, None, :], -top[..., None], cost, epsilon), top


def _contract(factor: Array, values: Array) -> Array:
    if values.shape[2] == 1:
        return jnp.sum(factor * values[:, None, :, 0], axis=2)[..., None]
    return dot(factor, values)


@pytree
class Separable(OnGrid):
    """`C = sum_k axes[k][i_k, j_k]`, with symmetric `axes`."""

    axes: tuple[Array, ...]
    spacing: Array
    cost: CostFunction
    sizes: tuple[int, ...] = static()
    is_coarse: bool = static(default=False)

    rough_stages = True

    @classmethod
    def of(cls, sizes: tuple[int, ...], spacing: Array, cost: CostFunction) -> "Separable":
        lines = [jnp.arange(k, dtype=spacing.dtype) for k in sizes]
        steps = [(x[:, None] - x)[..., None] * h for x, h in zip(lines, spacing, strict=True)]
        return cls(tuple(cost(x, jnp.zeros_like(x)) for x in steps), spacing, cost, sizes)

    @property
    def footprint(self) -> int:
        return 2 * self.shape[0] * sum(self.sizes)

    def across(
        self, step: Callable[..., Sequence[Array]], *flat: Array, blocked: bool = True
    ) -> list[Array]:
        """Apply `step(cost, *lines) -> lines` along each axis in turn, last axis first."""
        sizes = self.sizes
        arrays = [x.reshape(-1, sizes[-1], *x.shape[1:]) for x in flat]
        for k in reversed(range(len(sizes))):
            along_axis = partial(step, self.axes[k])
            if blocked:
                results = map_rows(along_axis, tuple(arrays), rows_holding(sizes[k] ** 2))
            else:
                results = along_axis(*arrays)
            arrays = [_rotate(x, sizes[k - 1]) for x in results]
        return [x.reshape(-1, *x.shape[2:]) for x in arrays]

    def sum_inside(
        self, at: Gibbs, values: Array, inside: Array, axis: int, times_cost: bool
    ) -> Array:
        def step(cost: Array, potential: Array, *sums: Array) -> tuple[Array, ...]:
            factor, top = _factor(cost, potential, at.epsilon)
            new = [_contract(factor, x) for x in sums]
            if times_cost:
                new[1] += _contract(factor * cost, sums[0])
            return top, *new

        source, target = (at.g, at.f) if axis else (at.f, at.g)
        start = (values, jnp.zeros_like(values)) if times_cost else (values,)
        top, *sums = self.across(step, jnp.where(inside, source, -FORBIDDEN), *start)
        return gibbs(target, top, jnp.zeros_like(top), at.epsilon)[:, None] * sums[-1]

    def absorb(self, at: Gibbs) -> Operator:
        def factors(
            source: Array, weights: Array, target: Array
        ) -> tuple[tuple[Array, ...], Array]:
            found = []

            def step(cost: Array, potential: Array) -> tuple[Array]:
                factor, top = _factor(cost, potential, at.epsilon)
                found.append(factor)
                return (top,)

            (top,) = self.across(step, jnp.where(weights > 0, source, -FORBIDDEN), blocked=False)
            return tuple(found), gibbs(target, top, jnp.zeros_like(top), at.epsilon)

        return _Factors((factors(at.f, at.a, at.g), factors(at.g, at.b, at.f)), at)

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        def step(cost: Array, potential: Array) -> tuple[Array]:
            factor, top = _factor(cost, potential, epsilon)
            sums = dot(factor, jnp.ones_like(cost[0]))
            return (top + epsilon * jnp.log(jnp.maximum(sums, limits(sums).tiny)),)

        return -self.across(step, jnp.maximum(potential, -FORBIDDEN))[0]

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        if support:
            return jnp.full_like(potential, -jnp.max(potential))
        return -self.across(lambda cost, h: (jnp.max(h[:, None, :] - cost, axis=2),), potential)[0]

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> tuple[Array, Array]:
        def marginal(weights: Array, k: int) -> Array:
            return jnp.moveaxis(weights.reshape(self.sizes), k, 0).reshape(self.sizes[k], -1).sum(1)

        costs = (dot(marginal(u, k), dot(cost, marginal(v, k))) for k, cost in enumerate(self.axes))
        return functools.reduce(jnp.add, costs), jnp.zeros((), u.dtype)

    def _between(self, rows: Array, columns: Array) -> Array:
        pairs = zip(
            self.axes,
            jnp.unravel_index(rows, self.sizes),
            jnp.unravel_index(columns, self.sizes),
            strict=True,
        )
        return functools.reduce(jnp.add, (cost[i, j] for cost, i, j in pairs))

    def rows(self, rows: Array) -> Array:
        return self._between(rows[:, None], jnp.arange(self.shape[0])[None])

    def probe(self, a: Array, b: Array) -> Array:
        return jnp.append(
            self._between(*map(jnp.asarray, scattered(*self.shape))), self.axes[0][0, 0]
        )

    def spread(self, rows: Array, columns: Array, ceiling: Array | float) -> Array:
        deviations = (moments(cost.ravel(), jnp.ones(cost.size), 0)[2] for cost in self.axes)
        return safe_sqrt(functools.reduce(jnp.add, (x**2 for x in deviations)))

    def rough(self, epsilon: Array) -> Rough:
        return PerAxis(self.axes, epsilon)


@pytree
class _Factors(Operator):
    """Per direction: the stored kernel of each axis, last axis first, and the final scaling."""

    directions: tuple[tuple[tuple[Array, ...], Array], ...]
    at: Gibbs

    def apply(self, vector: Array, axis: int) -> Array:
        factors, scaling = self.directions[axis]
        sizes = [factor.shape[-1] for factor in factors]
        lines = self.at.weigh(vector, axis).reshape(-1, sizes[0], 1)
        for factor, following in zip(factors, sizes[1:] + sizes[:1], strict=True):
            lines = _rotate(dot(factor, lines), following)
        return along(scaling, vector) * lines.reshape(vector.shape)
