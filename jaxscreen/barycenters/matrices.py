"""Products by one matrix per axis of a grid, as in `K @ image @ K` (Solomon et al., 2015).

A dense cost is a grid with one axis. Terms far below the largest underflow, so the columns' sums
are taken as upper bounds and the rows' as lower bounds. Whatever was lost then shows as mass that
the rows lack. A grid can then go on with a matrix per line, which loses nothing.

In the subscripts, k is the input, l the line, s the source along it and t the target.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.inputs import Inputs
from jaxscreen.barycenters.lines import Lines, einsum, has_tiles, line_kernels
from jaxscreen.barycenters.products import Products
from jaxscreen.core.dense import Dense
from jaxscreen.numerics.floats import FORBIDDEN, accurate_log, limits, safe_divide, safe_log

_FEW_ENTRIES = 2**14  # of all inputs' kernels, up to which sharing one matrix gains nothing


def costs_of(inputs: Inputs) -> tuple[Array, ...]:
    """Returns the cost along each axis, or nothing if matrix products do not suit the inputs."""
    kernel = inputs.kernel
    if inputs.stacked:
        return ()
    costs = (kernel.cost,) if isinstance(kernel, Dense) else kernel.costs_by_axis()
    shared = len(inputs.weights) * kernel.footprint > _FEW_ENTRIES and not inputs.debias
    return costs if costs[1:] or shared else ()


def _times_transpose(matrix: Array, values: Array) -> Array:
    """Returns `matrix @ values.mT`. `einsum` would swap the operands and transpose the result."""
    if len(matrix) < len(values):
        return einsum("klt,st->ksl", values, matrix[0])
    return lax.dot_general(matrix, values, (((2,), (2,)), ((0,), (0,))), "highest")


def _least(like: Array) -> float:
    """Returns an upper bound on an entry that underflowed."""
    return 400 * limits(like).tiny


class _Factor(NamedTuple):
    """The kernel along one axis, scaled so that the sum at each target is 1."""

    before: Array  # (k, s, l), with `_least` added
    matrix: Array  # (k, s, t), or (1, s, t) for all inputs
    lines: Lines | None
    after: Array  # (k, l, t)

    def forward(self, values: Array) -> Array:
        """Returns an upper bound on the product: entries that underflowed are rounded up."""
        values = self.before * values.reshape(self.before.shape)
        shared = partial(einsum, "ksl,kst->klt", values, self.matrix + _least(values))
        return (self.lines.forward(values, shared) if self.lines else shared()) * self.after

    def backward(self, values: Array) -> Array:
        """Returns a lower bound on the product with the transpose, without the row of d."""
        k = len(values)
        values = self.after[:k] * values.reshape(self.after[:k].shape)
        shared = partial(_times_transpose, self.matrix[:k], values)
        sums = self.lines.backward(values, shared) if self.lines else shared()
        return sums * self.before[:k] - sums * _least(sums)


def factorise(
    costs: list[Array], scores: Array, by_line: Array | bool, is_coarse: bool = False
) -> tuple[Array, list[_Factor]]:
    """Returns an upper bound on `log(exp(scores) @ exp(-cost))`, and the factor of each axis.

    The largest score of each line is taken out of the sums. On a grid, so is that of each source.
    That covers translations and dilations, and only what remains has to fit the range.
    """
    k = len(scores)
    headroom = 0.75 * limits(scores).high  # both operands are raised, to use more of the exponents
    scores = jnp.maximum(scores, -FORBIDDEN)
    lowest = -FORBIDDEN
    factors = []
    for cost in costs:
        lowest /= 8  # above what an empty bin holds by now
        scores = scores.reshape(k, len(cost), -1)
        of_line = scores.max(1, keepdims=True, initial=lowest)
        scores -= of_line
        of_source = scores.max(2, keepdims=True, initial=lowest) if costs[1:] else 0
        gain = of_source - cost[None]
        top = gain.max(1, keepdims=True, initial=-FORBIDDEN)
        log_matrix = gain - top + headroom
        log_before = scores - of_source + headroom
        top -= 2 * headroom
        lines = None
        if by_line is not False:
            lines, own_top, rest = line_kernels(by_line, cost, scores, has_tiles(costs), is_coarse)
            log_matrix = jnp.where(by_line, -jnp.inf, log_matrix)
            log_before = jnp.where(by_line, rest, log_before)
            top = jnp.where(by_line, own_top, top)
        before = jnp.exp(log_before) + _least(cost)
        factor = _Factor(before, jnp.exp(log_matrix), lines, jnp.ones((), cost.dtype))
        sums = factor.forward(jnp.ones_like(scores))
        factors.append(factor._replace(after=1 / sums))
        scores = of_line.mT + top + accurate_log(sums)
    return scores.reshape(k, -1), factors


def by_matrices(
    inputs: Inputs, f: Array, by_line: Array | bool, swap: Callable[[Array], Array]
) -> Products:
    """Returns the products at `f`. `by_line` says whether each line gets a matrix.

    `swap` is given the `log(u)` of those potentials, and returns the ones to use.
    """
    log_measures = safe_log(inputs.sources)
    scale = 1 / inputs.epsilon  # XLA fuses a product with its users, but not a quotient
    costs = [cost * scale for cost in costs_of(inputs)]
    log_u = swap(f * scale + log_measures)
    log_sums, factors = factorise(costs, log_u, by_line, inputs.is_coarse)
    columns = inputs.columns(f, log_sums)
    top = columns.log_marginals.max()
    inverse = safe_divide(jnp.ones_like(top), inputs.measures)

    k = len(inverse)

    def to_columns(values: Array) -> Array:
        for factor in factors:
            values = factor.forward(values)
        return values.reshape(log_sums.shape)

    def to_rows(values: Array) -> Array:
        for factor in reversed(factors):
            values = factor.backward(values)
        return values.reshape(inverse.shape) * inverse

    shift = columns.log_marginals - top
    # Tiles skip the entries of rows that are lighter than this, which underflow in float32 anyway.
    trusted = math.log(limits(f).negligible) - 4 if has_tiles(costs) else limits(f).low / 2
    underflow = top + trusted - log_measures[:k]
    return Products(log_sums, columns, to_columns, to_rows, shift, top, None, underflow)
