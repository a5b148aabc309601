"""Anderson acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics import dot, limits

MEMORY = 8


class History(NamedTuple):
    """The latest differences between iterates, in a ring, and their Gram matrix.

    Only the `filled` latest rows count.
    """

    steps: Array
    residuals: Array
    gram: Array
    filled: Array


def empty(x: Array) -> History:
    """No history, for iterates shaped like `x`."""
    zeros = jnp.zeros((MEMORY, x.size), x.dtype)
    return History(zeros, zeros, jnp.zeros((MEMORY, MEMORY), x.dtype), jnp.zeros((), jnp.int32))


def push(history: History, step: Array, residual: Array, keep: Array) -> History:
    """Add one pair of differences if `keep` holds; otherwise forget everything."""
    here = jnp.arange(MEMORY) == history.filled % MEMORY
    step, residual = (jnp.where(keep, x.ravel(), 0) for x in (step, residual))
    residuals = jnp.where(here[:, None], residual, history.residuals)
    products = dot(residuals, residual)
    gram = jnp.where(here[:, None], products, jnp.where(here, products[:, None], history.gram))
    steps = jnp.where(here[:, None], step, history.steps)
    return History(steps, residuals, gram, jnp.where(keep, history.filled + 1, 0))


def correction(history: History, residual: Array) -> Array:
    """What to subtract from the plain step to minimise the linearised residual."""
    used, identity = jnp.arange(MEMORY) < history.filled, jnp.eye(MEMORY, dtype=bool)
    ridge = 1e-5 if residual.dtype == jnp.float32 else 1e-8
    gram = jnp.where(identity, history.gram * (1 + ridge) + limits(residual).tiny, history.gram)
    gram = jnp.where(used & used[:, None], gram, identity)
    mix = solve_positive(gram, jnp.where(used, dot(history.residuals, residual.ravel()), 0))
    return dot(mix, history.steps).reshape(residual.shape)


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve a small positive definite system by Gauss-Jordan elimination.

    Plain array operations batch well under `vmap`, where LAPACK is called once per member.
    """
    size = matrix.shape[0]

    def eliminate(k: Array, system: Array) -> Array:
        row = lax.dynamic_index_in_dim(system, k, 0, allow_negative_indices=False)
        row = row / lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(system, k, 1, allow_negative_indices=False)
        return jnp.where((jnp.arange(size) == k)[:, None], row, system - column * row)

    return lax.fori_loop(0, size, eliminate, jnp.column_stack([matrix, right]))[:, -1]
