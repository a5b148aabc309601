"""A grid cost that is a sum over the axes, applied one axis at a time (Solomon et al., 2015).

A small grid sums over whole lines. A large one takes matrix products wherever their bound shows
that nothing is lost, as at a large epsilon, and otherwise sums over bands. Both choose their work
by the values at hand, so its derivatives in epsilon and the spacing are those of whole lines.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxscreen.core import sinkhorn
from jaxscreen.core.derivative import with_derivative
from jaxscreen.core.exponential import gibbs
from jaxscreen.core.kernel import Gibbs, Operator
from jaxscreen.core.rows import map_rows, rows_holding
from jaxscreen.core.sinkhorn import Answer, Method, Request
from jaxscreen.core.transport import Transport
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.batching import in_groups, map_alike
from jaxscreen.numerics.control import at_length
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide
from jaxscreen.numerics.sums import along, dot
from jaxscreen.numerics.trees import pytree, static, zeros_like_result
from jaxscreen.scale.factored import BothDirections, Factored, Factors, Multiply, chain
from jaxscreen.scale.grids.bands import Axis, by_bands
from jaxscreen.scale.grids.base import OnGrid
from jaxscreen.scale.unstabilised import by_matrices

# The most kernel entries, in whole lines, of a small grid: those of 64 x 64 bins. Up to there,
# whole lines are as fast as bands and compile sooner.
SMALL = 2**19


Sums = Literal["lines", "bands", "either"]  # the last is matrix products if they serve, or bands


def _is_small(sizes: tuple[int, ...]) -> bool:
    return math.prod(sizes) * sum(sizes) <= SMALL


def _axes(sizes: tuple[int, ...], spacing: Array, cost: CostFunction) -> list[Axis]:
    return [Axis(cost, spacing[k], side) for k, side in enumerate(sizes)]


def _each_line(function: Callable[..., Array], cost: Array, *lines: Array) -> Array:
    return map_rows(function, lines, rows_holding(cost.size))


def _largest(cost: Array, scores: Array) -> Array:
    """Returns the largest `score - cost` along the first axis, for each (line, target)."""
    lines = scores.reshape(len(cost), -1).T
    return _each_line(lambda scores: jnp.max(scores[:, None] - cost, axis=2), cost, lines)


def _stored_sums(entries: Array, cost: Array, values: Array, times_cost: bool) -> Array:
    """Returns the flat sums with (line, target, source) entries."""
    lines = values.reshape(len(cost), -1).T
    return dot(entries * cost if times_cost else entries, lines[..., None]).ravel()


def _entries(cost: Array, epsilon: Array, scores: Array, top: Array) -> Array:
    return gibbs(scores[:, None], -top[..., None], cost, epsilon)


def _streamed_sums(
    cost: Array, epsilon: Array, scores: Array, top: Array, values: Array, times_cost: bool
) -> Array:
    """Returns `_stored_sums`, with the entries of a few lines at a time."""

    def sums(scores: Array, top: Array, values: Array) -> Array:
        entries = _entries(cost, epsilon, scores, top)
        return _stored_sums(entries, cost, values.T, times_cost).reshape(top.shape)

    return _each_line(sums, cost, scores, top, values.reshape(len(cost), -1).T).ravel()


def _either(
    unsure: Array, matrices: Multiply, bands: Multiply, values: Array, times_cost: bool
) -> Array:
    values = at_length(~unsure, lambda x: matrices(x, times_cost), values)
    return at_length(unsure, lambda x: bands(x, times_cost), values)


@pytree
class Separable(Factored, OnGrid):
    """`C[i, j] = sum_k axes[k][i_k, j_k]`, for a cost that is convex along each axis."""

    axes: tuple[Array, ...]
    sums_by: Sums = static()
    softmin_by: Sums = static()

    @classmethod
    def of(cls, sizes: tuple[int, ...], spacing: Array, cost: CostFunction) -> "Separable":
        axes = tuple(
            axis.cost_of(jnp.arange(axis.side)[:, None] - jnp.arange(axis.side))
            for axis in _axes(sizes, spacing, cost)
        )
        way: Sums = "lines" if _is_small(sizes) else "either"
        return cls(spacing, cost, sizes, axes, way, way)

    @property
    def is_small(self) -> bool:
        return _is_small(self.sizes)

    @property
    def footprint(self) -> int:
        return 2 * self.shape[0] * (sum(self.sizes) if self.is_small else 4 * len(self.sizes))

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        if self.is_small:
            return sinkhorn.solve(problem, request, method)
        # The loop seldom needs `softmin`, so it gets one that compiles sooner.
        kernel = replace(self, softmin_by="lines" if self.is_coarse else "bands")
        return super().search(replace(problem, kernel=kernel), request, method)

    def absorb(self, at: Gibbs) -> Operator:
        if self.is_small:
            return super().absorb(at)
        down, across = map_alike(partial(self.frozen().direction, axis=1), [at.facing(0), at])
        return BothDirections((down, across))

    def factorise(self, scores: Array, epsilon: Array, wanted: Array, axis: int) -> Factors:
        if self.sums_by == "lines" or not self.is_frozen:
            return self._by_lines(scores, epsilon)
        if self.sums_by == "bands":
            return self._by_bands(scores, epsilon)
        return self._by_either(scores, epsilon, wanted)

    @jax.jit  # this and the others, so that they are traced once
    def _by_lines(self, scores: Array, epsilon: Array) -> Factors:
        factors = []
        for cost in self.axes:
            top = _largest(*lax.stop_gradient((cost, scores)))
            line = cost, epsilon, scores.reshape(len(cost), -1).T, top
            stored = self.is_small and Partial(_stored_sums, _entries(*line), cost)
            factors.append(stored or Partial(_streamed_sums, *line))
            scores = top.ravel()
        return Factors(scores, Partial(chain, factors))

    @jax.jit
    def _by_bands(self, scores: Array, epsilon: Array) -> Factors:
        return by_bands(_axes(self.sizes, self.spacing, self.cost), scores, epsilon)

    @jax.jit
    def _by_either(self, scores: Array, epsilon: Array, wanted: Array) -> Factors:
        top, matrices, lost = by_matrices(self.axes, scores, epsilon)
        # The products must stay accurate while the scalings move a little.
        room = limits(top).rounding * math.exp(-limits(top).drift / 2)
        unsure = jnp.any(wanted & (lost > room))  # type: ignore[operator]
        banded = partial(self._by_bands, scores, epsilon)
        blank = Factors(top, zeros_like_result(banded).multiply, lost)
        top, bands, lost = at_length(unsure, lambda _: banded(), blank)
        return Factors(top, Partial(_either, unsure, matrices, bands), lost)

    def product(self, at: Gibbs, values: Array, times_cost: bool) -> Array:
        if self.is_frozen and not self.is_small:
            product = partial(Separable._truncated_product, times_cost=times_cost)
            return in_groups(product, self.footprint)(self, at, values)
        return self.direction(at, 1).apply(values, times_cost)

    def _truncated_product(self, at: Gibbs, values: Array, times_cost: bool) -> Array:
        """Returns `product`, with the values' sizes as weights. They decide what is negligible."""
        size = jnp.max(jnp.abs(values), axis=0)
        values = safe_divide(values, size)
        weights = jnp.max(jnp.abs(values).reshape(len(values), -1), axis=1)
        direction = self.direction(at._replace(a=at.f > -FORBIDDEN / 2, b=weights), 1)
        return size * direction.apply(safe_divide(values, along(weights, values)), times_cost)

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        softmin = partial(Factored.softmin, axis=1)
        kernel = replace(self.frozen(), sums_by=self.softmin_by)
        fixed = kernel, *lax.stop_gradient((potential, epsilon))
        value = in_groups(softmin, self.footprint)(*fixed)
        return with_derivative(lambda x, _: softmin(*x), value, (self, potential, epsilon), None)

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        def by_lines(given: tuple[tuple[Array, ...], Array], _: None = None) -> Array:
            axes, scores = given
            for cost in axes:
                scores = _largest(cost, scores).ravel()
            return -scores

        if support:
            return jnp.full_like(potential, -jnp.max(potential))
        if self.is_small:
            return by_lines((self.axes, potential))
        scores = jnp.maximum(lax.stop_gradient(potential), -FORBIDDEN)
        top = self.frozen()._by_bands(scores, jnp.zeros((), scores.dtype)).top
        return with_derivative(by_lines, -top, (self.axes, potential), None)

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        def marginal(weights: Array, k: int) -> Array:
            others = [axis for axis in range(len(self.sizes)) if axis != k]
            return jnp.sum(weights.reshape(self.sizes), others)

        zero = jnp.zeros((), u.dtype)
        costs = (dot(marginal(u, k), dot(cost, marginal(v, k))) for k, cost in enumerate(self.axes))
        return sum(costs, zero), zero
