"""The parts of a damped Newton step on log-scalings that all schemes share."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics.factorisations import solve_positive
from jaxscreen.numerics.floats import limits, safe_log
from jaxscreen.numerics.sums import along, dot

_LENGTHS = 2.0 ** -np.arange(-1, 9)  # of a step, all tried at once


def newton_step(hessian: Array, slope: Array, size: Array, error: Array) -> Array:
    """The damped step, within the drift limit. `size` is the mass behind each unknown."""
    bounds, identity = limits(slope), jnp.eye(slope.size, dtype=bool)
    damping = 0.03 * jnp.minimum(error, 1) + 16 * bounds.rounding
    unit = lax.rsqrt(jnp.maximum(jnp.diagonal(hessian), 0) + damping * size + bounds.negligible**2)
    step = unit * solve_positive(
        jnp.where(identity, 1, unit[:, None] * hessian * unit), unit * slope
    )
    step = jnp.nan_to_num(step, posinf=0, neginf=0)
    reach = jnp.max(jnp.where(size > bounds.rounding, jnp.abs(step), 0))
    return step * (bounds.drift / jnp.maximum(reach, bounds.drift))


def log_growth(distributions: Array, steps: Array) -> Array:
    """`log(distributions @ exp(steps))`, with all of its digits when it is small."""
    change = dot(distributions, jnp.expm1(steps))
    large = safe_log(dot(distributions, jnp.exp(steps)), 0.0)
    return jnp.where(change > -0.5, jnp.log1p(jnp.maximum(change, -0.5)), large)


def best_along(step: Array, gains_of: Callable[[Array], Array], x: Array, fallback: Array) -> Array:
    """`x` plus the multiple of `step` that gains most, or `fallback` if none gains."""
    bounds, lengths = limits(x), jnp.asarray(_LENGTHS, x.dtype)
    steps = jnp.clip(along(lengths, step[None]) * step, -bounds.drift, bounds.drift)
    tie = 4 * bounds.rounding * jnp.minimum(jnp.max(jnp.abs(step)), 1)  # goes to the full step
    gains = gains_of(steps) + tie * (lengths == 1)
    return jnp.where(jnp.max(gains) > 0, x + steps[jnp.argmax(gains)], fallback)
