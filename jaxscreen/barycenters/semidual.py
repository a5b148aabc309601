"""The derivative of a balanced barycenter, from its semi-dual (Cuturi and Peyre, 2016).

With `y_k = log v_k`, the barycenter q is the multiplier at the saddle point of

    sum_k w_k * (<p_k, log(K exp(y_k))> - <q, y_k>).

Its Hessian in `y_k` is `w_k * (diag(q) - P_k^T diag(1 / p_k) P_k)`, where P_k is plan k. That is
positive semi-definite, so conjugate gradients solve for the derivative.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.inputs import Inputs
from jaxscreen.barycenters.products import scaled_product
from jaxscreen.barycenters.stages import Answer
from jaxscreen.core.gmres import tolerances
from jaxscreen.core.linear import conjugate_gradients
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.derivative import implicit
from jaxscreen.numerics.floats import FORBIDDEN, limits, nan_if, safe_divide
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.sums import dot, sum_along, total

_Data = tuple[Inputs, Array, Array]  # with the potentials of the rows and of the columns

_LEAST_ROW_SUM = 0.5  # a reachable row sums to about 1, so this only keeps the others finite
_LEAST_MASS = 1e5  # least normal numbers; a bin with less is left out, since its mass is a divisor
_RIDGE = 8  # roundings on the diagonal, for plans that rounding has split into blocks
_LEAST_WEIGHT = 1e-12  # stands in for a weight of 0, whose input would have no equations


def _softmins(inputs: Inputs, g: Array) -> Array:
    """Returns each input's soft c-transform of the columns' potentials `g`."""
    return inputs.each(lambda kernel, h: kernel.softmin(h, inputs.epsilon, 1), g)


@partial(jax.grad, argnums=1)
def _optimality(data: _Data, point: Array) -> Array:
    """Returns the gradient in `point` of the module's saddle function, which is 0 at the answer.

    The last row of `point` is q. The other rows are the `y_k`, measured from the potentials in
    `data`. The body computes the function, and the decorator takes its gradient.
    """
    inputs, _, g = data
    has_mass = g > -FORBIDDEN / 2
    g += inputs.epsilon * point[:-1]
    of_rows = jnp.sum(inputs.measures * _softmins(inputs, g), 1)
    of_columns = dot(jnp.where(has_mass, g, 0), point[-1])
    return -dot(inputs.weights, of_rows + of_columns) / inputs.epsilon


def _solve_saddle(inputs: Inputs, f: Array, g: Array, right: Array) -> Array:
    """Returns the z with `H z = right`, where H is the saddle function's Hessian; NaN on failure.

    Both have a row for each `y_k` and a last one for q. The last equation fixes `sum_k w_k y_k`, so
    conjugate gradients run on the y that keep it, and the change in q is read from their residual.
    """
    weights = inputs.weights[:, None]
    bounds = limits(g)
    ones = jnp.ones_like(g)
    to_rows = scaled_product(inputs, g, f, ones, 1)
    to_columns = scaled_product(inputs, f, g, inputs.measures, 0)
    # The potentials are rounded, so the rows' sums are only near 1.
    u = 1 / jnp.maximum(to_rows(ones), _LEAST_ROW_SUM)
    columns = to_columns(u)
    q = dot(inputs.weights, columns)
    mass = jnp.where(weights * q > _LEAST_MASS * bounds.tiny, weights * q, 0)

    def hessian(y: Array) -> Array:
        # No equation sees a constant in `y_k`, so the last term sets it.
        diagonal = columns * (1 + _RIDGE * bounds.rounding) * y
        return weights * (diagonal - to_columns(u * u * to_rows(y))) + mass * dot(y, q)[:, None]

    def projected(image: Array) -> Array:
        """Returns `image` less the part that a change in q makes up for."""
        return jnp.where(mass > 0, image - weights * sum_along(image, 0), 0)

    # The right-hand side is scaled to size 1, and the solution is scaled back.
    unit = total(jnp.abs(right[:-1]) + weights * q * jnp.abs(right[-1])) + bounds.tiny
    by_input = right[:-1] / unit
    by_bin = right[-1] / unit
    # This start meets the last equation, and every step keeps it met.
    start = ones * (total(q * by_bin) - by_bin)
    residual = projected(by_input - hessian(start))
    size = total(residual**2)
    scale = size + total((mass * start) ** 2)
    wanted, accepted = tolerances(q)
    y = start + conjugate_gradients(
        lambda y: projected(hessian(y)),
        residual,
        jnp.ones_like(size),
        lambda residual, *_: safe_divide(residual, mass),
        size,
        wanted**2 * scale,
        inputs.work,
    )
    image = hessian(y) - by_input
    unit = nan_if(unit, ~(total(projected(image) ** 2) <= accepted**2 * scale))
    return unit * jnp.vstack([y, sum_along(image, 0)])


def _change(data: _Data, point: Array, push: Array) -> Array:
    """Returns the change in `point` that cancels a change of `push` in `_optimality`."""

    def multiply(change: Array) -> Array:
        return jax.jvp(partial(_optimality, data), (point,), (change,))[1]

    @with_default_modes
    def solve(_: object, right: Array) -> Array:
        inputs, f, g = lax.stop_gradient(data)
        batchable = in_groups(_solve_saddle, len(f) * inputs.kernel.footprint)
        return batchable(inputs.frozen(), f, g, right)

    return lax.custom_linear_solve(multiply, -push, solve, symmetric=True)


def balanced_histogram(inputs: Inputs, answer: Answer) -> Array:
    """Returns the answer's histogram, with mass 1, and with its derivative in `inputs`."""
    fixed = lax.stop_gradient(inputs)
    has_mass = jnp.abs(answer.log_v) < FORBIDDEN * limits(fixed.epsilon).negligible
    g = jnp.where(has_mass, fixed.epsilon * answer.log_v, -FORBIDDEN)
    f = _softmins(fixed, g)
    reachable = f < FORBIDDEN / 2
    weights = jnp.where(fixed.weights == 0, inputs.weights + _LEAST_WEIGHT, inputs.weights)
    moving = replace(inputs, measures=inputs.measures * reachable, weights=weights)
    data = moving, f * reachable, g
    point = jnp.vstack([jnp.zeros_like(g), answer.histogram])
    q = implicit(_optimality, _change, point, data)[-1]
    return safe_divide(q, total(q))
