"""The two products of a barycenter's sweep, `K^T u_k` and `K v_k`, for each input k.

`Products` is the form in which a sweep takes them. `absorbed` builds them for any cost: each input
gets a kernel `exp((f + g - C) / epsilon)` for each direction, where one potential is the soft
c-transform of the other, so that every sum is 1. The sums themselves are the kernel's own, which on
a separable grid are those of `scale/factored.py`.

`matrices.py` builds the same `Products` from matrix products. Those are faster, but can underflow
and have no derivative.
"""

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
    """The plans of all inputs at some potentials, as the two products that a sweep takes.

    Here u and v are changes to the scalings of the rows and the columns, and are 1 at those
    potentials.

    Attributes:
        log_sums: `log(K^T u_k)` at those potentials.
        columns: the barycenter and the plans' column marginals that follow from `log_sums`.
        to_columns: the linear map from u to the columns' sums, divided by `exp(log_sums)`.
        to_rows, shift, log_rows: the row marginals over r are
            `u * exp(log_rows) * to_rows(exp(shift) * v)`, where `to_rows` is linear.
        reachable: which rows are reachable. None stands for all.
        underflow: the least `log(row marginal / r)` to trust, or None if no term can be lost.
    """

    log_sums: Array
    columns: Columns
    to_columns: Callable[[Array], Array]
    to_rows: Callable[[Array], Array]
    shift: Array
    log_rows: Array
    reachable: Array | None
    underflow: Array | None = None


def bounded_exp(x: Array) -> Array:
    """Returns `exp(x)`, capped. That binds only in empty bins, where inf would spread NaN."""
    return jnp.exp(jnp.minimum(x, 2 * limits(x).high))


def bounded_log(sums: Array) -> Array:
    """Returns `log(sums)`, clipped so that its exponential and the inverse of that are finite."""
    bound = limits(sums).cap + limits(sums).high
    return jnp.clip(accurate_log(sums), -bound, bound)


def scaled_product(
    inputs: Inputs, summed: Array, kept: Array, weights: Array, axis: int, lazy: bool = False
) -> Callable[[Array], Array]:
    """Returns the map from one vector per input to its product with that input's kernel.

    Args:
        inputs: the problem.
        summed, weights: the potentials and the weights of the side that `axis` sums over.
        kept: the potentials of the other side.
        axis: 0 sums over the inputs' bins, and 1 over the barycenter's.
        lazy: never store the kernels. Otherwise they are stored unless they are too large.
    """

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
    """Returns the other side's soft c-transform, its reachable points, and the product at both."""
    fixed, scores = lax.stop_gradient((inputs, potentials + inputs.epsilon * safe_log(weights)))
    transform = fixed.each(lambda kernel, h: kernel.softmin(h, fixed.epsilon, axis), scores)
    reachable = ~(transform >= FORBIDDEN / 2)
    transform = jnp.where(reachable, transform, 0)
    return transform, reachable, scaled_product(inputs, potentials, transform, weights, axis, lazy)


def absorbed(inputs: Inputs, f: Array, lazy: bool = False) -> Products:
    """Returns products with kernels whose sums are all 1, so that none can underflow.

    `lazy` ones store nothing, and are differentiable.
    """
    if isinstance(inputs.kernel, Dense) and not lazy:  # each input gets a kernel of its own anyway
        inputs = replace(inputs, kernel=replace(inputs.kernel, unshared=True))
    k = len(inputs.weights)
    epsilon = inputs.epsilon
    transform, reachable, to_columns = _absorbed_product(inputs, f, inputs.sources, 0, lazy)
    log_sums = jnp.where(reachable, -transform / epsilon, -FORBIDDEN)
    columns = inputs.columns(f, log_sums)
    # A bin of the barycenter that some input cannot reach has a huge negative `log_mean`.
    has_mass = reachable[:k] & (columns.log_mean > -FORBIDDEN * limits(f).negligible)
    log_marginals = jnp.where(has_mass, columns.log_marginals, 0)
    g = lax.stop_gradient(transform[:k] + epsilon * log_marginals)
    # This makes up for the rounding of g, so that all plans meet in one barycenter.
    shift = log_marginals - (g - transform[:k]) / epsilon
    shift += lax.stop_gradient(jnp.clip(shift, -1, 1) - shift)
    column_weights = has_mass.astype(f.dtype)
    transform, reachable, to_rows = _absorbed_product(inputs, g, column_weights, 1, lazy)
    return Products(
        log_sums=log_sums,
        columns=columns,
        to_columns=to_columns,
        to_rows=to_rows,
        shift=shift,
        log_rows=(f[:k] - transform) / epsilon,
        reachable=reachable,
    )
