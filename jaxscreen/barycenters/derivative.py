"""The derivative of a barycenter, by the implicit function theorem on its sweep."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.ibp import Found, plans_at, sweep
from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.products import absorbed
from jaxscreen.barycenters.semidual import balanced_histogram
from jaxscreen.barycenters.solve import Answer
from jaxscreen.core.fixed_point import Sweep
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import limits, safe_divide
from jaxscreen.numerics.sums import total

_Data = tuple[Inputs, Potentials]


def _sweep(data: _Data, x: Array) -> Sweep[Found]:
    """Returns a differentiable sweep. The last column of `x` moves the measures' scales."""
    inputs, (f, scales) = data
    potentials = Potentials(f, scales + x[: len(scales), -1])
    return sweep(plans_at(inputs, potentials, partial(absorbed, lazy=True)), x[:, :-1])


def _update(data: _Data, x: Array) -> Array:
    """Returns the update less a constant per input, which is undetermined or goes to its scale."""
    inputs = data[0]
    k = len(inputs.weights)
    update, weights, *_, found = _sweep(data, x)
    weights = lax.stop_gradient(weights)
    constants = k * jnp.sum(weights * update, 1, keepdims=True)
    scales = jnp.zeros_like(constants)
    if inputs.debias:
        # A bin that debiasing is emptying has no fixed point in logarithms; it stays empty.
        filled = (weights[k] > limits(x).rounding) & (update[k] - x[k, :-1] > -1e-3)
        update = update.at[k].mul(filled)
        constants = constants.at[k].set(0)
    if found.log_masses is not None:
        scales = jnp.where(inputs.balanced, 0, x[:, -1] + jnp.subtract(*found.log_masses))
    return jnp.column_stack([update - constants, scales])


def _normalised(inputs: Inputs, histogram: Array) -> Array:
    return safe_divide(histogram, jnp.where(inputs.balanced, total(histogram), 1))


def _histogram(moving: tuple[_Data, Array], _: None) -> Array:
    return _normalised(moving[0][0], _sweep(*moving).extra.histogram)


def histogram_of(inputs: Inputs, answer: Answer) -> Array:
    """Returns the answer's histogram as a function of `inputs`, with mass 1 if it is balanced."""
    if inputs.rho is None and not inputs.debias:
        return balanced_histogram(inputs, answer)
    frozen = lax.stop_gradient(inputs)
    f, scales = answer.potentials
    # Constant zeros would have no batch axis under `vmap`, while their tangent has one.
    zeros = jnp.pad(0 * f, ((0, 0), (0, 1)))
    # The derivative in an empty bin's mass needs its potential, which the iteration may not know.
    update = _sweep((frozen, answer.potentials), zeros).update
    data = inputs, Potentials(jnp.where(frozen.sources > 0, f, f + frozen.epsilon * update), scales)
    x = smooth_fixed_point(_update, zeros, data)
    return with_derivative(_histogram, _normalised(frozen, answer.histogram), (data, x), None)
