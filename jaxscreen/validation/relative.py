"""An epsilon given as a share of the cost's scale."""

import math
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxscreen.core.blocks import Blocks
from jaxscreen.geometry.supports import Cost
from jaxscreen.numerics.arrays import Scalar, as_array
from jaxscreen.numerics.floats import FORBIDDEN
from jaxscreen.numerics.statistics import moments
from jaxscreen.numerics.trees import is_traced, pytree, static
from jaxscreen.scale.choose import as_blocks
from jaxscreen.scale.sketches.sparse import Sparse
from jaxscreen.validation import checks
from jaxscreen.validation.epsilon import thin

SCALES = ("std", "mean", "median", "max")
_MOST_PAIRS = 2**31
_MOST_SORTED = 2**22  # beyond these, a subsample stands for the cost


@pytree
class Relative:
    """What `relative` returns."""

    share: Any  # a number
    to: str = static()


Epsilon: TypeAlias = Scalar | Relative | None


def relative(share: Scalar, to: str = "std") -> Relative:
    """Returns an epsilon that is a share of the costs' `"std"`, `"mean"`, `"median"` or `"max"`.

    Forbidden pairs and padding do not count, and the scale has no derivative. Beyond 2**31 pairs,
    or 2**22 for the median, it comes from a subsample.

    >>> import jaxscreen as js
    >>> float(js.sinkhorn([[0.0, 8.0], [8.0, 0.0]], epsilon=js.relative(0.25, to="max")).epsilon)
    2.0
    """
    array = as_array(share, "share")
    if array.size != 1 or not (is_traced(array) or 0 < array.item() < math.inf):
        raise ValueError(f"`share` must be one positive, finite number; got {share!r}")
    return Relative(
        array if is_traced(array) else float(array.item()), checks.choice(to, "to", SCALES)
    )


def as_epsilon(epsilon: Epsilon, dtype: np.dtype) -> Any:
    """Returns None, or a number or a `Relative` in `dtype`."""
    if isinstance(epsilon, Relative):
        return Relative(checks.scalar(epsilon.share, "share", dtype), epsilon.to)
    return None if epsilon is None else checks.scalar(epsilon, "epsilon", dtype)


def scale_to(kernel: Blocks, rows: Array, columns: Array, to: str) -> Array:
    """Returns one of the `SCALES` of the costs between the masked points."""
    if math.prod(kernel.shape) > (most := _MOST_SORTED if to == "median" else _MOST_PAIRS):
        (i, rows), (j, columns) = (thin(mask, math.isqrt(most)) for mask in (rows, columns))
        kernel = kernel.take(i, j)
    if to == "std":
        return kernel.spread(rows, columns, FORBIDDEN)

    def counted(cost: Array, rows: Array) -> Array:
        return rows[:, None] & columns & ~(cost >= FORBIDDEN)

    if to == "median":
        return jnp.nanmedian(jnp.where(counted(cost := kernel.matrix(), rows), cost, jnp.nan))
    if to == "max":
        return kernel.map(lambda x, i: jnp.where(counted(x, i), x, -jnp.inf).max(1), rows).max()
    count, mean, _ = kernel.map(lambda x, i: moments(x, counted(x, i), 1), rows)
    return moments(mean, count, 0)[1]


def in_units(epsilon: Any, cost: Cost, rows: Array, columns: Array) -> Any:
    """Returns `epsilon`, or the number that a `Relative` stands for on the points with weight."""
    if not isinstance(epsilon, Relative):
        return epsilon
    cost = lax.stop_gradient(cost)
    if isinstance(cost, BCOO):
        cost = Sparse.from_bcoo(cost).price
        rows = jnp.ones(len(cost), bool)
        columns = jnp.ones(1, bool)
    kernel = as_blocks(cost, (columns / columns.sum()).astype(epsilon.share.dtype))
    return epsilon.share * scale_to(kernel, rows > 0, columns > 0, epsilon.to)
