"""Costs given as a product of two thin matrices."""

import jax
from jax import Array

from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.costs import inner
from jaxscreen.numerics.arrays import ArrayLike, as_array
from jaxscreen.numerics.trees import exportable


@exportable
@jax.tree_util.register_pytree_node_class
class Factored(PointCloud):
    """The cost `C = left @ right.T`, for (n, k) and (m, k) factors. `factorize` makes one.

    Every solver accepts it, and a step of `low_rank` on it is linear in n + m.

    >>> import jaxscreen as js
    >>> js.Factored([[1.0], [2.0]], [[3.0], [4.0], [5.0]]).shape
    (2, 3)
    """

    def __init__(self, left: ArrayLike, right: ArrayLike) -> None:
        left = as_array(left, "left")
        right = as_array(right, "right")
        if (
            min(left.ndim, right.ndim) < 2
            or left.shape[-1] != right.shape[-1]
            or not left.size * right.size
        ):
            raise ValueError(
                "`left` and `right` must have shapes (n, k) and (m, k), with no size 0; got "
                f"{left.shape} and {right.shape}"
            )
        super().__init__(left, right, inner)

    @property
    def left(self) -> Array:
        return self.x

    @property
    def right(self) -> Array:
        return self.targets

    def __repr__(self) -> str:
        return f"Factored(left={self.left!r}, right={self.right!r})"
