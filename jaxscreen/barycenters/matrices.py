"""The products of a barycenter's sweep by one matrix per axis of a grid (Solomon et al., 2015).

On a separable grid, `K^T u` for an image u is `K_1^T @ u @ K_2`. A dense cost is a grid with one
axis. Terms far below the largest underflow, so the columns' sums are taken as upper bounds and the
rows' as lower bounds. Whatever was lost then shows as mass that the rows lack. A grid can then go
on with a matrix per line, from `lines.py`, which loses nothing.

Sinkhorn's matrix products in `scale/unstabilised.py` take out the same `Offsets`. What the two
build from them differs in substance:

| | Here | `scale/unstabilised.py` |
|---|---|---|
| Built from | the rows' potentials alone | each side's potentials, for its own direction |
| The other direction | the same factors, transposed | a second set of factors |
| Underflow shows | as mass that is missing | in a bound that comes with each sum |
| Offsets | plain maxima, in units of epsilon | rounded up, so that they add exactly |
| Fallback | a matrix per line, or absorbed kernels | bands, or absorbed kernels |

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
from jaxscreen.scale.unstabilised import Maximum, offsets_of

_FEW_ENTRIES = 2**14  # of all inputs' kernels, up to which sharing one matrix gains nothing
# An entry that underflowed counts as this many of the least normal numbers. It has to be at least 1
# to be an upper bound, and a larger one gives up some of the range.
_UNDERFLOW_IN_TINIES = 400
# Both operands are raised by this share of `Limits.high`, to use more of the exponents. The rest is
# left for the scalings that they multiply.
_HEADROOM_SHARE = 0.75
_FLOOR_RATIO = 8  # each axis divides the floor of its offsets by this, to stay above an empty bin
_TILE_MARGIN = 4  # with tiles, how far below `log(Limits.negligible)` a row's mass is still trusted


def costs_of(inputs: Inputs) -> tuple[Array, ...]:
    """Returns the cost along each axis, or nothing if matrix products do not suit the inputs.

    They suit every separable grid of two or more axes. A single matrix suits unless the problem is
    debiased or small. A cost for each input never suits.
    """
    kernel = inputs.kernel
    if inputs.stacked:
        return ()
    costs = (kernel.cost,) if isinstance(kernel, Dense) else kernel.costs_by_axis()
    shared = len(inputs.weights) * kernel.footprint > _FEW_ENTRIES and not inputs.debias
    return costs if len(costs) > 1 or shared else ()


def _times_transpose(matrix: Array, values: Array) -> Array:
    """Returns `matrix @ values.mT`. `einsum` would swap the operands and transpose the result."""
    if len(matrix) < len(values):
        return einsum("klt,st->ksl", values, matrix[0])
    return lax.dot_general(matrix, values, (((2,), (2,)), ((0,), (0,))), "highest")


def _least(like: Array) -> float:
    """Returns an upper bound on an entry that underflowed."""
    return _UNDERFLOW_IN_TINIES * limits(like).tiny


class _Factor(NamedTuple):
    """The kernel along one axis, scaled so that the sum at each target is 1."""

    before: Array  # (k, s, l): the exponential of the scores less their offsets, plus `_least`
    matrix: Array  # (k, s, t), or (1, s, t) for all inputs
    lines: Lines | None  # a matrix for each line, if the shared one may not do
    after: Array  # (k, l, t): the inverse of each target's sum

    def forward(self, values: Array) -> Array:
        """Returns an upper bound on the (k, l, t) sums: entries that underflowed are rounded up."""
        values = self.before * values.reshape(self.before.shape)
        shared = partial(einsum, "ksl,kst->klt", values, self.matrix + _least(values))
        return (self.lines.forward(values, shared) if self.lines else shared()) * self.after

    def backward(self, values: Array) -> Array:
        """Returns a lower bound on the (k, s, l) product with the transpose.

        `values` has no row for the debiasing vector d, so the factor's own last row may go unused.
        """
        k = len(values)
        values = self.after[:k] * values.reshape(self.after[:k].shape)
        shared = partial(_times_transpose, self.matrix[:k], values)
        sums = self.lines.backward(values, shared) if self.lines else shared()
        return sums * self.before[:k] - sums * _least(sums)


def _maximum_above(floor: float) -> Maximum:
    """Returns a maximum that is at least `floor`, so that it is finite where there is no mass."""
    return lambda x, axis: x.max(axis, keepdims=True, initial=floor)


def factorise(
    costs: list[Array], scores: Array, by_line: Array | bool, is_coarse: bool = False
) -> tuple[Array, list[_Factor]]:
    """Returns an upper bound on `log(exp(scores) @ exp(-cost))`, and the factor of each axis.

    Args:
        costs: the (source, target) cost along each axis, divided by epsilon.
        scores: (k, n) logarithms of the vectors to multiply.
        by_line: whether each line gets its own matrix. A plain False leaves that code out.
        is_coarse: whether the grid only gives a finer one its start.
    """
    k = len(scores)
    headroom = _HEADROOM_SHARE * limits(scores).high
    scores = jnp.maximum(scores, -FORBIDDEN)
    floor = -FORBIDDEN
    factors = []
    for cost in costs:
        floor /= _FLOOR_RATIO
        scores = scores.reshape(k, len(cost), -1)
        offsets = offsets_of(
            scores,
            cost[None],
            _maximum_above(floor),
            target_maximum=_maximum_above(-FORBIDDEN),
            per_source=len(costs) > 1,  # a dense cost keeps one matrix for all inputs
        )
        scores -= offsets.line
        log_matrix = offsets.source - cost[None] - offsets.target + headroom
        log_before = scores - offsets.source + headroom
        top = offsets.target - 2 * headroom
        lines = None
        if by_line is not False:
            lines, own_top, rest = line_kernels(by_line, cost, scores, has_tiles(costs), is_coarse)
            log_matrix = jnp.where(by_line, -jnp.inf, log_matrix)
            log_before = jnp.where(by_line, rest, log_before)
            top = jnp.where(by_line, own_top, top)
        factor = _Factor(
            before=jnp.exp(log_before) + _least(cost),
            matrix=jnp.exp(log_matrix),
            lines=lines,
            after=jnp.ones((), cost.dtype),
        )
        sums = factor.forward(jnp.ones_like(scores))
        factors.append(factor._replace(after=1 / sums))
        scores = offsets.line.mT + top + accurate_log(sums)
    return scores.reshape(k, -1), factors


def by_matrices(
    inputs: Inputs, f: Array, by_line: Array | bool, choose_scores: Callable[[Array], Array]
) -> Products:
    """Returns the products of a sweep at the potentials `f`.

    `by_line` says whether each line gets a matrix. `choose_scores` is given the `log(u)` of those
    potentials, and returns the scores to factorise, which are normally the same.
    """
    log_measures = safe_log(inputs.sources)
    scale = 1 / inputs.epsilon  # XLA fuses a product with its users, but not a quotient
    costs = [cost * scale for cost in costs_of(inputs)]
    log_u = choose_scores(f * scale + log_measures)
    log_sums, factors = factorise(costs, log_u, by_line, inputs.is_coarse)
    columns = inputs.columns(f, log_sums)
    top = columns.log_marginals.max()
    inverse_measures = safe_divide(jnp.ones_like(top), inputs.measures)

    def to_columns(values: Array) -> Array:
        for factor in factors:
            values = factor.forward(values)
        return values.reshape(log_sums.shape)

    def to_rows(values: Array) -> Array:
        for factor in reversed(factors):
            values = factor.backward(values)
        return values.reshape(inverse_measures.shape) * inverse_measures

    # The logarithm of the least row marginal to trust, relative to the heaviest column.
    trusted = limits(f).low / 2
    if has_tiles(
        costs
    ):  # tiles skip the entries of lighter rows, which underflow in float32 anyway
        trusted = math.log(limits(f).negligible) - _TILE_MARGIN
    return Products(
        log_sums=log_sums,
        columns=columns,
        to_columns=to_columns,
        to_rows=to_rows,
        shift=columns.log_marginals - top,
        log_rows=top,
        reachable=None,
        underflow=top + trusted - log_measures[: len(inputs.measures)],
    )
