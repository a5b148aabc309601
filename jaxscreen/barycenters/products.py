"""The two products of a sweep, on an absorbed kernel for each input."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.inputs import Columns, Inputs
from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import Gibbs, Kernel
from jaxscreen.device import profile, settings
from jaxscreen.numerics.floats import FORBIDDEN, accurate_log, limits, safe_log

_MOST_STORED = 2**27  # entries of the absorbed kernels in one direction, for all that run together


class Products(NamedTuple):
    """The plans of all inputs at some potentials, as the two products that a sweep takes."""

    log_sums: Array  # log(K^T u) at log-scalings of 0
    columns: Columns
    # Both are linear. The columns' sums over their values at `u = 1` are `to_columns(u)`, and the
    # row marginals over r are `exp(log_rows) * to_rows(exp(shift) * v)`.
    to_columns: Callable[[Array], Array]
    to_rows: Callable[[Array], Array]
    shift: Array
    log_rows: Array
    reached: Array | None  # the rows that have an allowed pair; None stands for all
    underflow: Array | None = None  # if terms can be lost: the least log(row marginal / r) to trust


def bounded_exp(x: Array) -> Array:
    """Returns `exp(x)`, capped. That binds only in empty bins, where inf would spread NaN."""
    return jnp.exp(jnp.minimum(x, 2 * limits(x).high))


def bounded_log(sums: Array) -> Array:
    bound = limits(sums).cap + limits(sums).high
    return jnp.clip(accurate_log(sums), -bound, bound)


def scaled_product(
    inputs: Inputs, summed: Array, kept: Array, weights: Array, axis: int, lazy: bool = False
) -> Callable[[Array], Array]:
    """Returns each input's product over `axis`, at the potentials of the two sides."""

    def at(f: Array, g: Array, a: Array) -> Gibbs:
        return Gibbs(f, g, inputs.epsilon, a, jnp.ones_like(g)).facing(1 - axis)

    def anew(kernel: Kernel, own: tuple[Array, ...], values: Array) -> Array:
        return kernel.apply(at(*own), values, axis)

    arrays = summed, kept, weights
    together = min(settings().members, profile().lanes)
    if lazy or together * len(weights) * inputs.kernel.footprint > _MOST_STORED:
        return partial(inputs.each, anew, arrays)
    operators = inputs.each(lambda kernel, own: kernel.absorb(at(*own)), arrays)
    return partial(jax.vmap(lambda operator, values: operator.apply(values, axis)), operators)


def _absorbed_product(
    inputs: Inputs, potentials: Array, weights: Array, axis: int, lazy: bool
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Returns soft c-transforms, which of them are finite, and the product that they scale."""
    fixed, scores = lax.stop_gradient((inputs, potentials + inputs.epsilon * safe_log(weights)))
    transform = fixed.each(lambda kernel, h: kernel.softmin(h, fixed.epsilon, axis), scores)
    reached = ~(transform >= FORBIDDEN / 2)
    transform = jnp.where(reached, transform, 0)
    return transform, reached, scaled_product(inputs, potentials, transform, weights, axis, lazy)


def absorbed(inputs: Inputs, f: Array, lazy: bool = False) -> Products:
    """Returns products with kernels whose sums are all 1, so that none can underflow.

    `lazy` ones store nothing, and are differentiable.
    """
    if isinstance(inputs.kernel, Dense) and not lazy:  # each input gets a kernel of its own anyway
        inputs = replace(inputs, kernel=replace(inputs.kernel, unshared=True))
    k = len(inputs.weights)
    epsilon = inputs.epsilon
    transform, reached, to_columns = _absorbed_product(inputs, f, inputs.sources, 0, lazy)
    log_sums = jnp.where(reached, -transform / epsilon, -FORBIDDEN)
    columns = inputs.columns(f, log_sums)
    live = reached[:k] & (columns.log_mean > -FORBIDDEN * limits(f).negligible)
    log_marginals = jnp.where(live, columns.log_marginals, 0)
    g = lax.stop_gradient(transform[:k] + epsilon * log_marginals)
    # This makes up for the rounding of g, so that all plans meet in one barycenter.
    shift = log_marginals - (g - transform[:k]) / epsilon
    shift += lax.stop_gradient(jnp.clip(shift, -1, 1) - shift)
    transform, reached, to_rows = _absorbed_product(inputs, g, live.astype(f.dtype), 1, lazy)
    log_rows = (f[:k] - transform) / epsilon
    return Products(log_sums, columns, to_columns, to_rows, shift, log_rows, reached)
