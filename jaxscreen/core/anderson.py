"""Anderson acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics.factorisations import eliminate
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.sums import dot

MEMORY = 8


class History(NamedTuple):
    """The latest differences between updates and between residuals, in a ring.

    `pushes` is the same for all members of a batch, so that one row is written in place under
    `vmap` too. Its shape (1,) keeps it apart from a loop's scalars, which differ between members.
    """

    updates: Array
    residuals: Array
    gram: Array  # of the residuals, with zeros for the rows that have been forgotten
    pushes: Array


def empty(x: Array) -> History:
    """Returns no history, for iterates shaped like `x`."""
    ring = jnp.zeros((MEMORY, x.size), x.dtype)
    return History(ring, ring, jnp.zeros((MEMORY, MEMORY), x.dtype), jnp.zeros(1, jnp.int32))


def push(history: History, update: Array, residual: Array, keep: Array) -> History:
    """Returns the history with one more pair of differences, or an empty one unless `keep`."""
    slot = lax.rem(history.pushes[0], np.int32(MEMORY))

    def written(ring: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(ring, row, slot, 0, allow_negative_indices=False)

    residual = jnp.where(keep, residual.ravel(), 0)
    residuals = written(history.residuals, residual)
    updates = written(history.updates, jnp.where(keep, update.ravel(), 0))
    new = np.arange(MEMORY) == slot
    products = dot(residuals, residual)
    gram = jnp.where(new[:, None], products, jnp.where(new, products[:, None], history.gram))
    remembered = keep & (new | (jnp.diagonal(history.gram) > 0))
    gram = jnp.where(remembered & remembered[:, None], gram, 0)
    return History(updates, residuals, gram, history.pushes + 1)


def correction(history: History, residual: Array) -> Array:
    """Returns what to subtract from the plain update to minimise the linearised residual."""
    ridge = 1e-5 if residual.dtype == jnp.float32 else 1e-8
    squares = jnp.diagonal(history.gram)
    used = squares > limits(residual).tiny
    diagonal = jnp.where(used, squares * (1 + ridge), 1)
    gram = jnp.where(np.eye(MEMORY, dtype=bool), diagonal, history.gram)
    mix = eliminate(gram, jnp.where(used, dot(history.residuals, residual.ravel()), 0))
    return dot(mix, history.updates).reshape(residual.shape)
