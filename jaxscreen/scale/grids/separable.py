"""A grid cost that is a sum over the axes, applied one axis at a time (Solomon et al., 2015).

With `C[i, j] = sum_k C_k[i_k, j_k]`, a product with the kernel on n bins sums `n * sum(sides)`
terms in place of `n * n`. `scale/factored.py` chains the axes, and this module chooses how to sum
along each:

- Whole lines, each with its own stabilised matrix. A small grid always takes these.
- One matrix for all lines. A large grid takes it wherever its bound shows that nothing is lost, as
  at a large epsilon.
- Bands, which skip the negligible terms. A large grid takes them otherwise.

The last two choose their work by the values at hand, so a large grid's derivatives in epsilon and
the spacing are those of whole lines.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxscreen.core import sinkhorn
from jaxscreen.core.kernel import Gibbs, Operator, allowed
from jaxscreen.core.rows import map_rows, rows_holding
from jaxscreen.core.sinkhorn import Answer, Method, Request
from jaxscreen.core.transport import Transport
from jaxscreen.device import profile
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.batching import in_groups, map_alike
from jaxscreen.numerics.control import at_length
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.exponential import gibbs
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.numerics.pairwise import largest_of_pairs, products_of_pairs
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import pytree, zeros_like_result
from jaxscreen.scale.factored import BothDirections, Factored, Factors, Multiply, by_axes
from jaxscreen.scale.grids.bands import band_factor
from jaxscreen.scale.grids.base import OnGrid, Sizes
from jaxscreen.scale.unstabilised import is_small_grid, matrix_factor

_BAND_ARRAYS = 4  # about how many arrays of the grid's size an axis holds, in one direction


def _largest(cost: Array, scores: Array) -> Array:
    """Returns the largest `score - cost` along the first axis, for each (line, target)."""
    lines = scores.reshape(len(cost), -1).T
    rows = rows_holding(cost.size)
    return map_rows(lambda x: largest_of_pairs(x[:, None] - cost, 2), (lines,), rows)


def _stored_sums(entries: Array, cost: Array, values: Array, times_cost: Any) -> Array:
    """Returns the flat sums with (line, target, source) entries."""
    lines = values.reshape(len(cost), -1).T
    return products_of_pairs(entries * jnp.where(times_cost, allowed(cost), 1), lines).ravel()


def _entries(cost: Array, epsilon: Array, scores: Array, top: Array) -> Array:
    """Returns the (line, target, source) entries `exp((scores - cost - top) / epsilon)`."""
    return gibbs(scores[:, None], -top[..., None], cost, epsilon)


def _streamed_sums(
    cost: Array, epsilon: Array, scores: Array, top: Array, values: Array, times_cost: Any
) -> Array:
    """Returns `_stored_sums`, with the entries of a few lines at a time."""

    # Without the checkpoint and the barrier, XLA would store entries that two products share.
    @jax.checkpoint
    def sums(scores: Array, top: Array, values: Array) -> Array:
        top = lax.optimization_barrier(top)
        entries = _entries(cost, epsilon, scores, top)
        return _stored_sums(entries, cost, values.T, times_cost).reshape(top.shape)

    lines = values.reshape(len(cost), -1).T
    return map_rows(sums, (scores, top, lines), rows_holding(cost.size)).ravel()


@jax.jit  # so that it is traced once
def _line_factor(cost: Array, scores: Array, epsilon: Array, _: Array | None) -> Factors:
    """Returns the factor of one axis, with a matrix for each line, stored if they are small."""
    top = _largest(*lax.stop_gradient((cost, scores)))
    line = cost, epsilon, scores.reshape(len(cost), -1).T, top
    if scores.size * len(cost) <= profile().stored_lines:
        return Factors(top.ravel(), Partial(_stored_sums, _entries(*line), cost))
    return Factors(top.ravel(), Partial(_streamed_sums, *line))


def _either(
    unsure: Array, matrices: Multiply, bands: Multiply, values: Array, times_cost: bool
) -> Array:
    """Returns the product by `bands` if the matrices are `unsure`, and otherwise by `matrices`."""
    values = at_length(~unsure, lambda x: matrices(x, times_cost), values)
    return at_length(unsure, lambda x: bands(x, times_cost), values)


@partial(jax.jit, static_argnums=3)  # so that it is traced once
def _by_bands(axes: Any, scores: Array, epsilon: Array, convex: bool) -> Factors:
    """Returns the factors of all axes, with sums over bands."""
    return by_axes(partial(band_factor, convex), axes, scores, epsilon)


@pytree
class Separable(Factored, OnGrid):
    """`C[i, j] = sum_k axes[k][i_k, j_k]`, for a cost that is convex along each axis."""

    axes: tuple[Array, ...]

    @classmethod
    def of(cls, sizes: Sizes, spacing: Array, cost: CostFunction) -> "Separable":
        def along(side: int, step: Array) -> Array:
            steps = jnp.arange(side)[:, None] - jnp.arange(side)
            return cost(steps[..., None] * step, 0 * step)

        return cls(spacing, cost, sizes, tuple(map(along, sizes, spacing)))

    @property
    def work(self) -> int:
        return self.shape[0] * sum(self.sizes)

    @property
    def has_bands(self) -> bool:
        """Whether its frozen products choose their work by the values."""
        return self.work > profile().whole_lines

    @property
    def footprint(self) -> int:
        """How many numbers the absorbed kernels of both directions hold."""
        if self.has_bands:
            return 2 * _BAND_ARRAYS * len(self.sizes) * self.shape[0]
        return 2 * self.work

    def costs_by_axis(self) -> tuple[Array, ...]:
        return self.axes

    def search(self, problem: Transport, request: Request, method: Method) -> Answer:
        search = sinkhorn.solve if is_small_grid(self) else super().search
        return search(problem, request, method)

    def absorb(self, at: Gibbs) -> Operator:
        if not self.has_bands:
            return super().absorb(at)
        kernel = self.frozen()
        sides = [(kernel.facing(axis), at.facing(axis)) for axis in (0, 1)]
        return BothDirections(*map_alike(lambda side: Factored.direction(*side), sides))

    def factorise(self, scores: Array, epsilon: Array, wanted: Array | None, axis: int) -> Factors:
        """Returns the factors by whole lines, shared matrices or bands, as the module describes."""
        if not (self.has_bands and self.is_frozen):
            return by_axes(_line_factor, self.facing(axis).axes, scores, epsilon)
        stack: Any = jnp.stack if len(set(self.sizes)) == 1 else tuple
        by_bands = partial(
            _by_bands, stack(self.facing(axis).axes), scores, epsilon, self.is_symmetric
        )
        if wanted is None or self.is_coarse:
            return by_bands()
        top, matrices, lost = by_axes(
            matrix_factor, stack(self.facing(1 - axis).axes), scores, epsilon
        )
        # The products must stay accurate while the scalings move a little.
        room = limits(top).rounding * math.exp(-limits(top).drift / 2)
        unsure = jnp.any(wanted & (lost > room))
        blank = Factors(top, zeros_like_result(by_bands).multiply, lost)
        top, bands, lost = at_length(unsure, lambda _: by_bands(), blank)
        return Factors(top, Partial(_either, unsure, matrices, bands), lost)

    def product(self, at: Gibbs, values: Array, times_cost: bool) -> Array:
        def product(kernel: Separable, at: Gibbs, values: Array) -> Array:
            return kernel.direction(at).apply(values, times_cost)

        grouped = self.is_frozen and self.has_bands
        return (in_groups(product, self.footprint) if grouped else product)(self, at, values)

    def softmin(self, potential: Array, epsilon: Array, axis: int = 1) -> Array:
        if not self.has_bands:
            return super().softmin(potential, epsilon, axis)
        fixed = lax.stop_gradient((potential, epsilon))

        def softmin(kernel: Separable, potential: Array, epsilon: Array) -> Array:
            return Factored.softmin(kernel, potential, epsilon, axis)

        value = in_groups(softmin, self.footprint)(self.frozen(), *fixed)
        given = self, potential, epsilon
        return with_derivative(lambda given, _: softmin(*given), value, given, None)

    def minimum(self, potential: Array, axis: int, support: bool = False) -> Array:
        if support:
            return jnp.full_like(potential, -jnp.max(potential))
        for cost in self.facing(axis).axes:
            potential = _largest(cost, potential).ravel()
        return -potential

    def outer_cost(self, u: Array, v: Array, ceiling: Array | None = None) -> Pair:
        def marginal(weights: Array, k: int) -> Array:
            others = [axis for axis in range(len(self.sizes)) if axis != k]
            return jnp.sum(weights.reshape(self.sizes), others)

        zero = jnp.zeros((), u.dtype)
        costs = (dot(marginal(u, k), dot(cost, marginal(v, k))) for k, cost in enumerate(self.axes))
        return sum(costs, zero), zero
