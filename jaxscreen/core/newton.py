"""A damped Newton step on log-scalings, for Sinkhorn's algorithm and for barycenters.

The step solves `(H + damping * diag(mass)) step = slope`, with H the negated Hessian of the dual. A
line search then takes the multiple of it that raises the dual most.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.numerics.factorisations import solve_positive
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.sums import along, dot

_LENGTHS = 2.0 ** -np.arange(-1, 11)  # of a step, all tried at once
_DAMPING = 0.03  # times the marginal error, so that it fades as the solve converges
_LEAST_DAMPING = 16  # roundings, which keep the matrix positive definite
_LEAST_GROWTH = 8  # roundings; a smaller mean of exponentials has no digits left


def newton_step(hessian: Array, slope: Array, size: Array, error: Array) -> Array:
    """Returns the step, damped in proportion to the error. `size` is the mass of each unknown."""
    bounds = limits(slope)
    damping = _DAMPING * jnp.minimum(error, 1) + _LEAST_DAMPING * bounds.rounding
    damping = damping * size + bounds.negligible**2
    damped = jnp.where(jnp.eye(slope.size, dtype=bool), jnp.maximum(hessian, 0) + damping, hessian)
    return solve_positive(damped, slope)


def log_growth(distributions: Array, steps: Array) -> Array:
    """Returns `log(exp(steps) @ distributions.T)`, with all of its digits when it is small.

    A value that rounding would take to -inf is raised, which only understates a step's gain.
    """
    change = dot(jnp.expm1(steps), distributions.T)
    return jnp.log1p(jnp.maximum(change, _LEAST_GROWTH * limits(change).rounding - 1))


def best_along(step: Array, gains_of: Callable[[Array], Array], x: Array, fallback: Array) -> Array:
    """Returns `x` plus the multiple of `step` that gains most, or `fallback` if none gains."""
    drift = limits(x).drift
    lengths = jnp.asarray(_LENGTHS, x.dtype)
    gains = gains_of(jnp.clip(along(lengths, step[None]) * step, -drift, drift))
    best = jnp.argmax(gains)
    return jnp.where(gains[best] > 0, x + jnp.clip(lengths[best] * step, -drift, drift), fallback)
