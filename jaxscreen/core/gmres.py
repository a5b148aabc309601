"""Linear solves for the derivative of a fixed point whose Jacobian has no known structure.

For `x = update(data, x)` with the Jacobian J in x, GMRES solves `(I - J) dx = d update`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.linear import is_solved
from jaxscreen.numerics import control
from jaxscreen.numerics.derivative import Data, fixed_point
from jaxscreen.numerics.floats import Pair, nan_if, safe_divide
from jaxscreen.numerics.statistics import norm
from jaxscreen.numerics.sums import dot, total, totals, weighted_sum

_MEMORY = 40  # directions that are kept; each takes two vectors
_MOST_STEPS = 1000  # of one search
_ROUNDS = 3  # searches, each from the true residual of the last
_CHANGED = 0.9  # a residual below this share of the last one gives the next direction
_RIDGE_PARTS = 5  # the ridge is one in so many parts of the wanted residual, which it cannot spoil
_MOST_ROUNDING = 0.5  # of the right side, which a product reaches only beside distant strays


class _Search(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    directions: Array  # the latest ones, in a ring
    images: Array  # theirs under the matrix, which are orthonormal
    size: Array  # of the residual
    step: Array


class _Round(NamedTuple):
    x: Array
    residual: Array  # the true one
    solved: Array
    number: Array


def tolerances(like: Array) -> tuple[float, float]:
    """Returns the relative residual to aim for, and that above which a solve has failed."""
    return (1e-5, 2e-3) if like.dtype == jnp.float32 else (1e-10, 1e-6)


def _search(image_of: Callable[[Array], Array], right: Array) -> Pair:
    """Returns the x whose image is nearest to a vector, and the relative residual by recurrence.

    This is GMRES in the form that keeps the images of its directions orthonormal (Jiranek and
    Rozloznik, 2010). It needs no factorisation, and a step is a few matrix products.
    """
    scale = norm(right, jnp.ones(()), 0)
    unit = safe_divide(right, scale)

    def advance(s: _Search) -> _Search:
        direction = s.direction
        image = image_of(direction)
        for _ in range(2):  # one pass leaves too much rounding
            overlap = dot(s.images, image)
            direction -= dot(overlap, s.directions)
            image -= dot(overlap, s.images)
        direction, image = (safe_divide(x, jnp.sqrt(total(image**2))) for x in (direction, image))
        length = weighted_sum(image, s.residual)
        residual = s.residual - length * image
        size = jnp.sqrt(total(residual**2))
        slot = s.step % _MEMORY
        return _Search(
            s.x + length * direction,
            residual,
            # A residual that has hardly changed would give no new direction.
            jnp.where(size < _CHANGED * s.size, safe_divide(residual, size), image),
            s.directions.at[slot].set(direction),
            s.images.at[slot].set(image),
            size,
            s.step + 1,
        )

    ring = jnp.zeros((_MEMORY, unit.size), unit.dtype)
    size = jnp.sign(scale)
    first = _Search(0 * unit, unit, unit, ring, ring, size, jnp.int32(0))
    wanted = tolerances(right)[0]
    last = control.while_loop(lambda s: (s.size > wanted) & (s.step < _MOST_STEPS), advance, first)
    return scale * last.x, last.size


def least_residual(multiply: Callable[[Array], Array], right: Array) -> Array:
    """Returns the x with `multiply(x) = right`; NaN if that fails.

    Hard assignments make the matrix singular along shifts that change no plan, so it gets a small
    ridge. The recurrence can lose touch with the true residual, and the search then restarts. What
    is left after searches that have all converged is the rounding of `multiply` itself.
    """
    wanted, accepted = tolerances(right)
    scale = norm(right.ravel(), jnp.ones(()), 0)
    unit = safe_divide(right.ravel(), scale)

    def image_of(x: Array) -> Array:
        return multiply(x.reshape(right.shape)).ravel() + wanted / _RIDGE_PARTS * x

    def refine(state: _Round) -> _Round:
        change, left = _search(image_of, state.residual)
        x = state.x + change
        residual = unit - image_of(x)
        missed, length = totals(residual**2, x**2)
        is_last = state.number + 1 == _ROUNDS
        rounding = _MOST_ROUNDING + accepted * jnp.sqrt(length)
        allowed = jnp.where(is_last & (left <= wanted), rounding, accepted)
        return _Round(x, residual, is_solved(missed, allowed**2, length), state.number + 1)

    first = _Round(0 * unit, unit, jnp.zeros((), bool), jnp.int32(0))
    last = control.while_loop(lambda s: ~s.solved & (s.number < _ROUNDS), refine, first)
    return nan_if(scale * last.x, ~last.solved).reshape(right.shape)


def smooth_fixed_point(update: Callable[[Data, Array], Array], point: Array, data: Data) -> Array:
    """Returns `fixed_point` for an `update` of any kind."""

    def solve(data: Data, point: Array, push: Array) -> Array:
        _, jacobian = jax.linearize(lambda x: update(data, x), point)
        return lax.custom_linear_solve(
            lambda x: x - jacobian(x), push, least_residual, least_residual
        )

    return fixed_point(update, solve, point, data)
