"""The orthogonal factor U of `M = U H`, where H is symmetric and positive semi-definite.

Newton and Schulz's iteration drives every singular value of M to 1 by matrix products alone. It
keeps the digits of small ones where M's rows and columns have very different sizes, which LAPACK's
singular value decomposition does not. It also has derivatives at equal singular values.

A singular value of 0 stays 0, so U is then orthogonal only between the ranges of M.T and M.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics import control
from jaxscreen.numerics.derivative import linear_map
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.statistics import norm
from jaxscreen.numerics.sums import dot
from jaxscreen.numerics.trees import select

_USUAL = 0.01  # the least singular value that the first steps are fastest for, at a norm of 1
_MOST_STEPS = 90  # which reach a singular value of 1e-17


def _stretches() -> np.ndarray:
    """Returns the factor before each step that lifts `_USUAL` soonest (Chen and Chow, 2014)."""
    least = _USUAL
    factors = []
    for _ in range(_MOST_STEPS):
        factors.append(math.sqrt(3 / (1 + least + least**2)))
        least *= factors[-1] * (3 - (factors[-1] * least) ** 2) / 2
    return np.array(factors)


_STRETCHES = _stretches()


def _step(x: Array, count: Array) -> Array:
    stretch = jnp.asarray(_STRETCHES, x.dtype)[count]
    return 1.5 * stretch * x - 0.5 * stretch**3 * dot(dot(x, x.T), x)


@jax.custom_jvp
def _iterate(x: Array) -> Pair:
    """Returns U and the number of steps, for a matrix of norm 1."""
    rank = jnp.minimum(x.any(0).sum(), x.any(1).sum()).astype(x.dtype)  # or an upper bound on it
    # A step squares what the singular values lack of 1, so one more follows this test. A step
    # that stretches would spoil it, so none of those is the last.
    enough = rank - math.sqrt(limits(x).rounding) * (1 + rank / 64)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, count, _ = state
        near = (jnp.sum(x * x) >= enough) & (count >= np.sum(_STRETCHES > 1.001))
        return _step(x, count), count + 1, near | (count + 1 == _MOST_STEPS)

    first = x, jnp.int32(0), jnp.zeros((), bool)
    return control.while_loop(lambda state: ~state[2], advance, first)[:2]


def _carry(x: Array, change: Array, count: Array) -> Pair:
    return jax.jvp(partial(_step, count=count), (x,), (change,))


@_iterate.defjvp
@with_default_modes
def _iterate_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Any]:
    """A change takes the same steps. That map is the nuclear norm's Hessian, so it is symmetric."""
    (x,) = primals
    found, steps = _iterate(x)

    def through(length: Any, change: Array) -> Array:
        def step(count: Array, state: Pair) -> Pair:
            return select(count < steps, _carry(*state, count), state)

        return lax.fori_loop(0, length, step, (x, change))[1]

    quick = partial(through, steps)
    change = linear_map(partial(through, _MOST_STEPS), quick, quick, tangents[0], x)
    return (found, steps), (change, np.zeros((), jax.dtypes.float0))


def polar(matrix: Array) -> Array:
    """Returns U for a square matrix."""
    size = norm(lax.stop_gradient(matrix).ravel(), jnp.ones(()), 0)
    return _iterate(matrix / jnp.where(size > 0, size, 1))[0]
