"""Products by one matrix per axis of a grid, as in `K @ image @ K` (Solomon et al., 2015).

A dense cost is a grid with one axis. Terms far below the largest underflow, so the columns' sums
are taken as upper bounds and the rows' as lower bounds. Whatever was lost then shows as mass that
the rows lack. A small grid can then go on with a matrix per line, which loses nothing.

In the subscripts, k is the input, l the line, s the source along it and t the target.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.inputs import Inputs
from jaxscreen.barycenters.products import Products
from jaxscreen.core.dense import Dense
from jaxscreen.device import profile
from jaxscreen.numerics.floats import FORBIDDEN, accurate_log, limits, safe_divide, safe_log
from jaxscreen.numerics.trees import zeros_like_result

T = TypeVar("T")

_FEW_ENTRIES = 2**14  # of all inputs' kernels, up to which sharing one matrix gains nothing

_einsum = partial(jnp.einsum, precision="highest")


def costs_of(inputs: Inputs) -> tuple[Array, ...]:
    """Returns the cost along each axis, or nothing if matrix products do not suit the inputs."""
    kernel = inputs.kernel
    if inputs.stacked:
        return ()
    costs = (kernel.cost,) if isinstance(kernel, Dense) else kernel.costs_by_axis()
    shared = len(inputs.weights) * kernel.footprint > _FEW_ENTRIES and not inputs.debias
    return costs if costs[1:] or shared else ()


def _either(by_line: Array | bool, own: Callable[[], T], shared: Callable[[], T]) -> T:
    """Returns `own()` if `by_line` holds, and else `shared()`."""
    if isinstance(by_line, bool):
        return own() if by_line else shared()
    return lax.cond(by_line, own, shared)


def _times_transpose(matrix: Array, values: Array) -> Array:
    """Returns `matrix @ values.mT`. `einsum` would swap the operands and transpose the result."""
    if len(matrix) < len(values):
        return _einsum("klt,st->ksl", values, matrix[0])
    return lax.dot_general(matrix, values, (((2,), (2,)), ((0,), (0,))), "highest")


class _Lines(NamedTuple):
    """The kernel of each line, over its largest term at each target."""

    scores: Array  # (k, l, s, 1)
    cost: Array  # (1, s, t)
    top: Array  # (k, l, t), the logarithms of those terms
    stored: Array | None = None  # the `entries`, if reading them is faster than computing them

    @classmethod
    def of(cls, scores: Array, cost: Array) -> "_Lines":
        scores = scores.mT[..., None]
        lines = cls(scores, cost[None], jnp.max(scores - cost, 2))
        stores = scores[0].size * len(cost) <= profile().stored_lines
        return lines._replace(stored=lines.entries()) if stores else lines

    def entries(self) -> Array:
        return jnp.exp(self.scores - self.cost - self.top[:, :, None])

    def contract(self, subscripts: str, values: Array) -> Array:
        return _einsum(subscripts, values, self.entries() if self.stored is None else self.stored)


class _Factor(NamedTuple):
    """The kernel along one axis, scaled so that the sum at each target is 1."""

    before: Array  # (k, s, l)
    matrix: Array  # (k, s, t), or (1, s, t) for all inputs
    lines: Any  # the `_Lines`, unless `by_line` is False
    by_line: Array | bool
    after: Array | float = 1.0  # (k, l, t)

    def forward(self, values: Array) -> Array:
        """Returns an upper bound on the product: entries that underflowed are rounded up."""
        least = 400 * limits(values).tiny
        values = (self.before + least) * values.reshape(self.before.shape)
        own = partial(_Lines.contract, self.lines, "ksl,klst->klt", values)
        shared = partial(_einsum, "ksl,kst->klt", values, self.matrix + least)
        return _either(self.by_line, own, shared) * self.after

    def backward(self, values: Array) -> Array:
        """Returns a lower bound on the product with the transpose."""
        values = self.after * values.reshape(jnp.shape(self.after))
        own = partial(_Lines.contract, self.lines, "klt,klst->ksl", values)
        return (
            _either(self.by_line, own, lambda: _times_transpose(self.matrix, values)) * self.before
        )


def factorise(
    costs: list[Array], scores: Array, by_line: Array | bool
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
        matrix = jnp.exp(gain - top + headroom)
        log_before = scores - of_source + headroom
        top -= 2 * headroom
        lines = None
        if by_line is not False:
            own = partial(_Lines.of, scores, cost)
            lines = _either(by_line, own, partial(zeros_like_result, own))
            log_before = jnp.where(by_line, 0, log_before)
            top = jnp.where(by_line, lines.top, top)
        factor = _Factor(jnp.exp(log_before), matrix, lines, by_line)
        sums = factor.forward(jnp.ones_like(scores))
        factors.append(factor._replace(after=1 / sums))
        scores = of_line.mT + top + accurate_log(sums)
    return scores.reshape(k, -1), factors


def by_matrices(inputs: Inputs, f: Array, by_line: Array | bool) -> Products:
    """Returns the products at `f`. `by_line` says whether each line gets a matrix."""
    log_measures = safe_log(inputs.sources)
    costs = [cost / inputs.epsilon for cost in costs_of(inputs)]
    log_sums, factors = factorise(costs, f / inputs.epsilon + log_measures, by_line)
    columns = inputs.columns(f, log_sums)
    top = columns.log_marginals.max()
    inverse = safe_divide(jnp.ones_like(top), inputs.measures)

    k = len(inverse)
    # These leave out the row of d.
    of_inputs = jax.tree.map(lambda x: x[:k] if jnp.ndim(x) else x, factors)

    def to_columns(values: Array) -> Array:
        for factor in factors:
            values = factor.forward(values)
        return values.reshape(log_sums.shape)

    def to_rows(values: Array) -> Array:
        for factor in reversed(of_inputs):
            values = factor.backward(values)
        return values.reshape(inverse.shape) * inverse

    shift = columns.log_marginals - top
    underflow = top + limits(f).low / 2 - log_measures[:k]
    return Products(log_sums, columns, to_columns, to_rows, shift, top, None, underflow)
