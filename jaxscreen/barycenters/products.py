"""The two ways in which a barycenter's sweep multiplies by the kernel."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.inputs import Inputs
from jaxscreen.core.kernel import Gibbs, Kernel, Lazy, Operator
from jaxscreen.numerics.floats import FORBIDDEN, accurate_log, limits, safe_divide, safe_log
from jaxscreen.scale.unstabilised import Bounded, Scaled, unstabilised

# Absorbed kernels with more entries than this in all are evaluated anew in each product.
_STORE_LIMIT = 2**28


class Product(NamedTuple):
    """`log(K @ (weights * exp(potentials / epsilon + x)))` for each input."""

    c_transform: Array  # -epsilon times its value at x = 0
    # From x to an upper bound on its change, and the share of each sum that may be too much.
    change: Callable[[Array], tuple[Array, Array | None]]
    reached: Array  # the sums that have an allowed pair


def _logs(
    bounded: Callable[[Array], tuple[Array, Array | None]], x: Array
) -> tuple[Array, Array | None]:
    """The limits bind only in bins without mass, where an overflow would spread NaN."""
    most = limits(x).cap + limits(x).high - 4
    sums, lost = bounded(jnp.exp(jnp.minimum(x, most - 10)))
    sums = sums if lost is None else sums + lost
    return jnp.clip(accurate_log(sums), -most, most), (
        None if lost is None else safe_divide(lost, sums)
    )


# From the inputs, potentials, weights, epsilon and an axis.
Multiplier = Callable[[Inputs, Array, Array, Array, int], Product]


def absorbed(
    inputs: Inputs, potentials: Array, weights: Array, epsilon: Array, axis: int, lazy: bool = False
) -> Product:
    """A kernel per input with sums of 1, so that no product can underflow.

    A `lazy` one is not stored, and is differentiable.
    """
    fixed, scores, unit = lax.stop_gradient(
        (inputs, potentials + epsilon * safe_log(weights), epsilon)
    )
    c_transform = fixed.each(lambda kernel, h: kernel.softmin(h, unit, axis), scores)
    reached = ~(c_transform >= FORBIDDEN / 2)
    c_transform, ones = jnp.where(reached, c_transform, 0), jnp.ones_like(c_transform)
    f, g, a, b = (
        (c_transform, potentials, ones, weights)
        if axis
        else (potentials, c_transform, weights, ones)
    )

    def operator(kernel: Kernel, f: Array, g: Array, a: Array, b: Array) -> Operator:
        at = Gibbs(f, g, epsilon, a, b)
        return Lazy(kernel, at) if lazy else kernel.absorb(at)

    def logs(operator: Operator, x: Array) -> tuple[Array, Array | None]:
        if isinstance(operator, Bounded):
            return _logs(partial(operator.bounded, axis=axis), x)
        return _logs(lambda v: (operator.apply(v, axis), None), x)

    change: Callable[..., tuple[Array, Array | None]]
    if lazy := lazy or 2 * len(f) * inputs.kernel.footprint > _STORE_LIMIT:
        change = partial(
            inputs.each, lambda *given: logs(operator(*given[:-1]), given[-1]), f, g, a, b
        )
    else:
        change = partial(jax.vmap(logs), inputs.each(operator, f, g, a, b))
    return Product(c_transform, change, reached)


def rough(inputs: Inputs, potentials: Array, weights: Array, epsilon: Array, axis: int) -> Product:
    """Plain matrix products for all inputs at once. They may lose terms, and say how much."""
    kernel = unstabilised(inputs.kernel, epsilon)
    assert kernel is not None
    scaled = jax.vmap(partial(kernel.scale, axis=axis))(potentials, weights)
    c_transform, _ = jax.vmap(kernel.softmin)(scaled)

    def logs(scaled: Scaled, after: Array, x: Array) -> tuple[Array, Array | None]:
        return _logs(partial(kernel.sums, scaled, after, axis=axis), x)

    change = partial(jax.vmap(logs), scaled, jax.vmap(kernel.after)(scaled, c_transform))
    return Product(c_transform, change, jnp.ones(c_transform.shape, bool))


def at_anchor(
    inputs: Inputs, potentials: Array, weights: Array, epsilon: Array, axis: int
) -> Product:
    """`absorbed` for a single sweep at the anchor itself, which needs no kernel."""
    product = absorbed(inputs, potentials, weights, epsilon, axis, lazy=True)
    return product._replace(change=lambda _: (jnp.zeros_like(product.c_transform), None))
