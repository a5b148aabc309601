"""How a solve ended."""

import enum

import jax.numpy as jnp
from jax import Array

from jaxscreen.numerics.programs import with_default_modes


class Status(enum.IntEnum):
    """Why a solver stopped. Results hold it as an integer array; `Status(int(s))` names it."""

    CONVERGED = 0
    """The error is at most `tol` and every output is finite."""
    APPROXIMATE = 1
    """The solver's test is met, but the method or the floating-point type limits the answer."""
    MAX_ITER = 2
    """`max_iter` ran out."""
    STALLED = 3
    """The error stopped falling, or a value left the range of the floating-point type."""
    INFEASIBLE = 4
    """No plan on the allowed pairs has the given marginals."""
    INVALID_INPUT = 5
    """An argument had a bad value under a transform. The outputs are NaN."""


# What the status is inside a solver, before it is one of those.
RUNNING = -1


def first_of(*cases: tuple[Array | bool, Array | int], otherwise: Array | int) -> Array:
    """Returns the code of the first case that holds."""
    result = jnp.asarray(otherwise, jnp.int32)
    for holds, code in reversed(cases):
        result = jnp.where(holds, jnp.asarray(code, jnp.int32), result)
    return result


def final_status(status: Array, good: Array, shortfall: Array | Status) -> Array:
    """Returns a loop's status, or `shortfall` if it converged to an answer that is not `good`."""
    return first_of(((status == Status.CONVERGED) & ~good, shortfall), otherwise=status)


@with_default_modes
def has_converged(status: Array) -> Array:
    return status == Status.CONVERGED
