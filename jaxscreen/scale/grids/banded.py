"""A separable cost on a large grid, at a cost that grows about as the bins do.

Plain matrix products serve wherever their bound shows that nothing was lost, which is at large
epsilon. Otherwise each axis is summed over bands. Both choose their work by the values at hand, so
derivatives in the potentials and the vector are products of the same kind. Only those in epsilon
and the spacing visit whole lines.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core import sinkhorn
from jaxscreen.core.derivative import linear_map, with_derivative
from jaxscreen.core.exponential import gibbs, with_weights
from jaxscreen.core.kernel import Gibbs, Operator
from jaxscreen.core.sinkhorn import Answer, Method, Request
from jaxscreen.core.transport import Transport
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.control import at_length
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide
from jaxscreen.numerics.trees import pytree, static, zeros_like_result
from jaxscreen.scale.grids.bands import (
    Band,
    band_of,
    band_sums,
    blocks_by_offset,
    in_lines,
    margin,
)
from jaxscreen.scale.grids.separable import Separable
from jaxscreen.scale.search import from_coarse
from jaxscreen.scale.unstabilised import Bounded, Scaled

SMALL = 2**20  # numbers in the stored lines of a grid of 64 x 64

Item = TypeVar("Item")
Bands = Any  # one `Band` per axis, stacked if the sides are equal


@pytree
class Banded(Separable):
    in_loop: bool = static(default=False, kw_only=True)  # not differentiated

    truncates = True

    @classmethod
    def of(cls, sizes: tuple[int, ...], spacing: Array, cost: CostFunction) -> Separable:
        """On a small grid, whole lines are as fast and compile sooner."""
        kernel = Separable.of(sizes, spacing, cost)
        small = kernel.footprint <= SMALL
        return kernel if small else cls(kernel.axes, spacing, cost, sizes)

    @property
    def footprint(self) -> int:
        return 8 * self.shape[0] * len(self.sizes)

    def frozen(self) -> Self:
        return replace(super().frozen(), in_loop=True)

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        coarse = self.coarse(problem.rows.shares, problem.columns.shares, problem.epsilon)
        return sinkhorn.solve(problem, from_coarse(problem, request, coarse), method)

    def each_axis(
        self, step: Callable[[Array, int, Item, Any], tuple[Item, Any]], flat: Item, bands: Bands
    ) -> tuple[Item, Bands]:
        """Fold `step(blocks, side, flat arrays, band)` over the axes; alike ones share a loop."""
        blocks = [
            blocks_by_offset(side, lambda k, h=h: self.cost((k * h)[..., None], 0 * h[None]))  # type: ignore[misc]
            for side, h in zip(self.sizes, self.spacing, strict=True)
        ]
        if len(set(self.sizes)) == 1:
            items = jnp.stack(blocks), bands
            return lax.scan(lambda x, item: step(item[0], self.sizes[0], x, item[1]), flat, items)
        found = []
        for k, side in enumerate(self.sizes):
            flat, band = step(blocks[k], side, flat, bands and bands[k])
            found.append(band)
        return flat, found

    @jax.jit  # this and the others, so that they are traced once
    def bands(self, scores: Array, epsilon: Array) -> tuple[Array, Bands]:
        """Each target's largest `score - cost`, and the bands that hold the terms near it."""

        def step(blocks: Array, side: int, scores: Array, _: None) -> tuple[Array, Band]:
            lines = scores.reshape(side, -1)
            band = band_of(blocks, lines, epsilon * margin(scores, scores.size))
            return in_lines(band, band.top, lines.shape).ravel(), band

        return self.each_axis(step, scores, None)

    @partial(jax.jit, static_argnames="times_cost")
    def sums(self, bands: Bands, values: Array, epsilon: Array, times_cost: bool = False) -> Array:
        """The sums over `bands`, relative to their largest terms."""

        def step(
            blocks: Array, side: int, flat: list[Array], band: Band
        ) -> tuple[list[Array], None]:
            lines = [x.reshape(side, -1) for x in flat]
            return [x.ravel() for x in band_sums(blocks, band, lines, epsilon)], None

        return self.each_axis(step, [values] + [jnp.zeros_like(values)] * times_cost, bands)[0][-1]

    @partial(jax.jit, static_argnames="times_cost")
    def _product(
        self, source: Array, target: Array, epsilon: Array, values: Array, times_cost: bool
    ) -> Array:
        """The kernel times one vector. It has no derivative."""
        size = jnp.max(jnp.abs(values))
        rough, values = self.rough(epsilon), safe_divide(values, size)
        scaled = rough.scale(source, values, 1)
        (c_transform, exact), zeros = rough.softmin(scaled), jnp.zeros_like(target)

        def by_bands(_: Array) -> Array:
            scores, rest = with_weights(source, values, epsilon)
            top, bands = self.bands(scores, epsilon)
            return gibbs(target, top, zeros, epsilon) * self.sums(bands, rest, epsilon, times_cost)

        # Each sum is first brought to about 1, which keeps the factors in range.
        sums, _ = rough.sums(scaled, rough.after(scaled, c_transform), 1 + zeros, 1, times_cost)
        sums *= gibbs(target, -c_transform, zeros, epsilon)
        unsure = jnp.any(~exact & (target > -FORBIDDEN / 2)) & (size > 0)
        return size * at_length(unsure, by_bands, sums)

    @partial(jax.jit, static_argnames="times_cost")
    def _products(
        self, source: Array, target: Array, epsilon: Array, columns: Array, times_cost: bool
    ) -> Array:
        one = in_groups(partial(Banded._product, times_cost=times_cost), self.footprint)
        if columns.shape[1] == 1:
            return one(self, source, target, epsilon, columns[:, 0])[:, None]
        return jax.vmap(partial(one, self, source, target, epsilon), 1, 1)(columns)

    def apply(self, at: Gibbs, vector: Array, axis: int, times_cost: bool = False) -> Array:
        at = at.facing(axis)
        values = at.weigh(vector, 1).reshape(len(vector), -1)
        return self._apply(at, values, times_cost).reshape(vector.shape)

    @partial(jax.jit, static_argnames="times_cost")
    def _apply(self, at: Gibbs, values: Array, times_cost: bool) -> Array:
        kernel, fixed = self.frozen(), lax.stop_gradient(at)
        product = partial(kernel._products, times_cost=times_cost)
        if self.in_loop:
            return product(at.g, at.f, at.epsilon, values)

        def whole(x: Array) -> Array:
            return self.sum_inside(
                fixed._replace(epsilon=at.epsilon), x, fixed.b > 0, 1, times_cost
            )

        (f, g, epsilon, _, _), moves = fixed, (at.f - fixed.f, at.g - fixed.g)
        after, before = (jnp.exp(x / at.epsilon)[:, None] for x in moves)
        forward, backward = partial(product, g, f, epsilon), partial(product, f, g, epsilon)
        return after * linear_map(whole, forward, backward, values * before, values)

    @jax.jit
    def _softmin(self, potential: Array, epsilon: Array) -> Array:
        rough, scores = self.rough(epsilon), jnp.maximum(potential, -FORBIDDEN)
        c_transform, exact = rough.softmin(rough.scale(scores, jnp.ones_like(scores), 1))

        def by_bands(_: Array) -> Array:
            top, bands = self.bands(scores, epsilon)
            sums = self.sums(bands, jnp.ones_like(top), epsilon)
            return -top - epsilon * jnp.log(jnp.maximum(sums, 0.5))

        return at_length(~exact.all(), by_bands, c_transform)

    def softmin(self, potential: Array, epsilon: Array, axis: int) -> Array:
        fixed = self.frozen(), *lax.stop_gradient((potential, epsilon))
        value = in_groups(Banded._softmin, self.footprint)(*fixed)
        return with_derivative(_whole_softmin, value, (self, potential, epsilon), None)

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        if support:
            return super().minimum(potential, axis, support)
        scores = jnp.maximum(lax.stop_gradient(potential), -FORBIDDEN)
        value = -self.frozen().bands(scores, jnp.zeros((), scores.dtype))[0]
        return with_derivative(_whole_minimum, value, (self, potential), None)

    def absorb(self, at: Gibbs) -> Operator:
        sides = jnp.stack(at.on_support()[:2]), jnp.stack([at.a, at.b])
        both = lax.map(
            lambda x: self._direction(at.epsilon, *x), (*sides, *(x[::-1] for x in sides))
        )
        return _Absorbed(self, at.epsilon, tuple(jax.tree.map(itemgetter(k), both) for k in (0, 1)))

    @jax.jit
    def _direction(
        self, epsilon: Array, source: Array, weights: Array, target: Array, wanted: Array
    ) -> "_Direction":
        rough = self.rough(epsilon)
        scaled = rough.scale(source, weights, 1)
        after = rough.after(scaled, target)
        # Plain products must be exact with some room for the scalings to move.
        room = limits(after).rounding * math.exp(-limits(after).drift / 2)
        plain = ~jnp.any((scaled.floor * after * after > room) & (wanted > 0))

        def by_bands(_: object) -> tuple[Bands, Array, Array]:
            scores, rest = with_weights(source, weights, epsilon)
            top, bands = self.bands(scores, epsilon)
            return bands, rest, gibbs(target, top, jnp.zeros_like(top), epsilon)

        blank = zeros_like_result(lambda: by_bands(None)[0])
        bands, before, after = at_length(~plain, by_bands, (blank, scaled.before, after))
        return _Direction(plain, scaled._replace(before=before), after, bands)


def _whole_softmin(given: tuple[Banded, Array, Array], _: None) -> Array:
    return Separable.softmin(*given, 1)


def _whole_minimum(given: tuple[Banded, Array], _: None) -> Array:
    return Separable.minimum(*given, 1)


class _Direction(NamedTuple):
    plain: Array  # whether matrix products serve; if so, `bands` is blank
    scaled: Scaled
    after: Array
    bands: Bands


@jax.jit
def _bounded(kernel: Banded, epsilon: Array, direction: _Direction, vector: Array) -> Pair:
    plain, scaled, after, bands = direction

    def by_products(_: Pair) -> Pair:
        return kernel.rough(epsilon).sums(scaled, after, vector, 1)

    def by_bands(_: Pair) -> Pair:
        values = scaled.before * vector
        share = len(kernel.sizes) * vector.size * math.exp(-margin(vector, vector.size))
        return after * kernel.sums(bands, values, epsilon), after * (
            share * jnp.max(jnp.abs(values))
        )

    return at_length(~plain, by_bands, at_length(plain, by_products, (after, after)))


@pytree
class _Absorbed(Bounded):
    kernel: Banded
    epsilon: Array
    directions: tuple[_Direction, ...]

    def bounded(self, vector: Array, axis: int) -> Pair:
        run = in_groups(_bounded, self.kernel.footprint)
        return run(self.kernel, self.epsilon, self.directions[axis], vector)
