"""Anderson acceleration of a fixed-point iteration `x <- update(x)` (Walker and Ni, 2011).

The residual is `r = update(x) - x`, times weights. Let the rows of R and U be the latest changes in
r and in the update. The coefficients c minimise `|r - c @ R|`, and the next x is `update - c @ U`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics.arrays import with_row
from jaxscreen.numerics.control import largest_member
from jaxscreen.numerics.factorisations import eliminate
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.numerics.sums import dot, placeholder, products_with

MEMORY = 8  # a power of two
_RIDGES = 1e-5, 1e-8  # relative, in float32 and float64; the rows of R are nearly dependent
_IDENTITY = np.eye(MEMORY, MEMORY + 1, dtype=bool)


class History(NamedTuple):
    """The latest differences between updates and between residuals, in a ring.

    `pushes` is the same for all members of a batch, so that one row is written in place under
    `vmap` too.
    """

    updates: Array
    residuals: Array
    system: Array  # the normal equations, with their right side as a last column
    filled: Array  # only so many of the latest rows count
    pushes: Array


def empty(x: Array) -> History:
    """Returns no history, for iterates shaped like `x`."""
    ring = placeholder((MEMORY, x.size), x.dtype)
    system = jnp.asarray(_IDENTITY, x.dtype)
    return History(ring, ring, system, jnp.int32(0), jnp.int32(0))


def extrapolate(
    history: History, changes: Pair, residual: Array, keep: Array
) -> tuple[History, Array]:
    """Returns the new history, and what to subtract from the update to minimise the residual.

    `changes` are those of the update and of the residual since the last call. Unless `keep` holds,
    they are dropped with all earlier ones, and the correction is 0.
    """
    slot = lax.rem(largest_member(history.pushes), np.int32(MEMORY))
    update_change, residual_change = (jnp.where(keep, x.ravel(), 0) for x in changes)
    updates = with_row(history.updates, update_change, slot)
    residuals = with_row(history.residuals, residual_change, slot)
    filled = jnp.where(keep, jnp.minimum(history.filled + 1, MEMORY), 0)

    # The normal equations get a new row and column at `slot`, and a new right side.
    row, column = np.indices(_IDENTITY.shape, np.int32)
    products, right = products_with(residuals, residual_change, residual.ravel())
    ridge = _RIDGES[residual.dtype != jnp.float32]
    ridged = products[:, None] * (1 + ridge) + limits(residual).tiny
    system = jnp.where(row == slot, jnp.pad(products, (0, 1)), history.system)
    system = jnp.where(column == slot, jnp.where(_IDENTITY, ridged, products[:, None]), system)
    system = jnp.where(column == MEMORY, right[:, None], system)
    # An entry that involves a change from before the last clearing becomes that of the identity.
    oldest = jnp.maximum(
        (slot - row) & (MEMORY - 1), (slot - column) & ((MEMORY - 1) * (column < MEMORY))
    )
    system = jnp.where(oldest < filled, system, _IDENTITY.astype(system.dtype))
    correction = dot(eliminate(system), updates).reshape(residual.shape)
    return History(updates, residuals, system, filled, history.pushes + 1), correction
