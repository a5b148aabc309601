"""The derivative of a barycenter, by the implicit function theorem on its sweep.

At the answer, the log-scalings satisfy `x = T(x, inputs)`, where T is the sweep. So their change
solves

    (I - dT/dx) dx = dT/d(inputs) d(inputs),

and the histogram's change follows from one more sweep. `core.gmres` solves that system for relaxed
and debiased barycenters. A plain balanced one has a symmetric system, in `semidual.py`.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.ibp import Found, plans_at, sweep
from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.products import absorbed
from jaxscreen.barycenters.semidual import balanced_histogram
from jaxscreen.barycenters.stages import Answer
from jaxscreen.core.fixed_point import Sweep
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import limits, safe_divide
from jaxscreen.numerics.sums import total

_Data = tuple[Inputs, Potentials]

# A bin whose log d still falls by this in a sweep is being emptied. A smaller figure would also
# catch bins that have merely not quite converged.
_EMPTYING = 1e-3


def _sweep(data: _Data, x: Array) -> Sweep[Found]:
    """Returns a differentiable sweep. The last column of `x` moves the measures' scales."""
    inputs, (f, scales) = data
    potentials = Potentials(f, scales + x[: len(scales), -1])
    return sweep(plans_at(inputs, potentials, partial(absorbed, lazy=True)), x[:, :-1])


def _update(data: _Data, x: Array) -> Array:
    """Returns the map T: the sweep's update, less its weighted mean for each input.

    That constant is undetermined in a balanced problem. In a relaxed one the input's scale stands
    for it, and the last column updates the scale by the plan's log-mass less its target's.
    """
    inputs = data[0]
    k = len(inputs.weights)
    swept = _sweep(data, x)
    update = swept.update
    found = swept.extra
    weights = lax.stop_gradient(swept.weights)
    constants = k * jnp.sum(weights * update, 1, keepdims=True)
    scales = jnp.zeros_like(constants)
    if inputs.debias:
        # A bin that debiasing is emptying has no fixed point in logarithms; it stays empty.
        filled = (weights[k] > limits(x).rounding) & (update[k] - x[k, :-1] > -_EMPTYING)
        update = update.at[k].mul(filled)
        constants = constants.at[k].set(0)
    if found.log_masses is not None:
        scales = jnp.where(inputs.balanced, 0, x[:, -1] + jnp.subtract(*found.log_masses))
    return jnp.column_stack([update - constants, scales])


def _normalised(inputs: Inputs, histogram: Array) -> Array:
    """Returns the histogram, scaled to mass 1 if the problem is balanced."""
    return safe_divide(histogram, jnp.where(inputs.balanced, total(histogram), 1))


def _histogram(moving: tuple[_Data, Array], _: None) -> Array:
    """Returns the histogram as a differentiable function of the data and the fixed point."""
    data, x = moving
    return _normalised(data[0], _sweep(data, x).extra.histogram)


def histogram_of(inputs: Inputs, answer: Answer) -> Array:
    """Returns the answer's histogram with its derivative in `inputs`, at mass 1 if balanced."""
    if inputs.rho is None and not inputs.debias:
        return balanced_histogram(inputs, answer)
    frozen = lax.stop_gradient(inputs)
    f, scales = answer.potentials
    # Constant zeros would have no batch axis under `vmap`, while their tangent has one.
    zeros = jnp.pad(0 * f, ((0, 0), (0, 1)))
    # The derivative in an empty bin's mass needs its potential, which the iteration may not know.
    update = _sweep((frozen, answer.potentials), zeros).update
    f = jnp.where(frozen.sources > 0, f, f + frozen.epsilon * update)
    data = inputs, Potentials(f, scales)
    x = smooth_fixed_point(_update, zeros, data)
    return with_derivative(_histogram, _normalised(frozen, answer.histogram), (data, x), None)
