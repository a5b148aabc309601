"""To be deleted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics.factorisations import eliminate
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.sums import dot

MEMORY = 8


class History(NamedTuple):
    """The latest differences between iterates, in a ring, and their Gram matrix.

    Only the `filled` latest rows count. `pushes` is the same for all members of a batch, so
    that one row is written in place under `vmap` too; its shape (1,) keeps it apart from the
    loop's scalars, which differ between members.
    """

    steps: Array
    residuals: Array
    gram: Array
    filled: Array
    pushes: Array


def empty(x: Array) -> History:
    """No history, for iterates shaped like `x`."""
    zeros, count = jnp.zeros((MEMORY, x.size), x.dtype), jnp.zeros((), jnp.int32)
    return History(zeros, zeros, jnp.zeros((MEMORY, MEMORY), x.dtype), count, count[None])


def push(history: History, step: Array, residual: Array, keep: Array) -> History:
    """Add one pair of differences if `keep` holds; otherwise forget everything."""
    slot = lax.rem(history.pushes[0], jnp.int32(MEMORY))
    step, residual = (jnp.where(keep, x.ravel(), 0) for x in (step, residual))
    steps, residuals = (
        lax.dynamic_update_index_in_dim(ring, row, slot, 0, allow_negative_indices=False)
        for ring, row in ((history.steps, step), (history.residuals, residual))
    )
    here, products = jnp.arange(MEMORY) == slot, dot(residuals, residual)
    gram = jnp.where(here[:, None], products, jnp.where(here, products[:, None], history.gram))
    return History(
        steps, residuals, gram, jnp.where(keep, history.filled + 1, 0), history.pushes + 1
    )


def correction(history: History, residual: Array) -> Array:
    """What to subtract from the plain step to minimise the linearised residual."""
    age = (history.pushes - 1 - jnp.arange(MEMORY)) % MEMORY
    used, identity = age < history.filled, jnp.eye(MEMORY, dtype=bool)
    ridge = 1e-5 if residual.dtype == jnp.float32 else 1e-8
    gram = jnp.where(identity, history.gram * (1 + ridge) + limits(residual).tiny, history.gram)
    gram = jnp.where(used & used[:, None], gram, identity)
    mix = eliminate(
        jnp.column_stack([gram, jnp.where(used, dot(history.residuals, residual.ravel()), 0)])
    )
    return dot(mix, history.steps).reshape(residual.shape)
