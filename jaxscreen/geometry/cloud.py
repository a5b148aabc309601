"""Point clouds."""

import numbers
from typing import Any, Self

import jax
from jax import Array

from jaxscreen.geometry.costs import CostFunction, as_pytree, sqeuclidean
from jaxscreen.numerics.arrays import ArrayLike, as_array
from jaxscreen.numerics.programs import Points
from jaxscreen.numerics.trees import exportable


@exportable
@jax.tree_util.register_pytree_node_class
class PointCloud(Points):
    """The cost `C[i, j] = cost(x[i], y[j])` between two sets of points.

    Args:
        x: (n, d) points, or (n,) points on a line.
        y: (m, d) points. By default, `x`.
        cost: a JAX function of two points that returns a scalar, or a Flax module that is one.
        chunk: rows per block. Setting it streams the cost, so that no n x m array is stored.
            By default, the cost is stored if that is faster and it fits in memory.

    >>> import jaxscreen as js
    >>> js.PointCloud([0.0, 1.0, 2.0], [0.5, 1.5]).shape
    (3, 2)
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        cost: CostFunction = sqeuclidean,
        chunk: int | None = None,
    ) -> None:
        self.x = as_points(x, "x")
        self.y = None if y is None else as_points(y, "y")
        self.cost = as_pytree(cost)
        if chunk is not None and (not isinstance(chunk, numbers.Integral) or chunk < 1):
            raise ValueError(f"`chunk` must be a positive number of rows or None; got {chunk!r}")
        self.chunk: int | None = None if chunk is None else int(chunk)
        if self.x.shape[-1] != self.targets.shape[-1]:
            raise ValueError(
                "`x` and `y` must have the same number of coordinates, one point per row; "
                f"got shapes {self.x.shape} and {self.targets.shape}"
            )

    @property
    def targets(self) -> Array:
        """`y`, or `x` when there is one support."""
        return self.x if self.y is None else self.y

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (n, m) of the cost."""
        return self.x.shape[-2], self.targets.shape[-2]

    def between(self, x: Array, y: Array | None, cost: CostFunction | None = None) -> Self:
        """Returns this kind of cost between other points, which are not checked."""
        return self.tree_unflatten(self.chunk, (x, y, self.cost if cost is None else cost))

    def __repr__(self) -> str:
        return f"PointCloud(x={self.x!r}, y={self.y!r}, cost={self.cost!r}, chunk={self.chunk})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], int | None]:
        return (self.x, self.y, self.cost), self.chunk

    @classmethod
    def tree_unflatten(cls, chunk: int | None, leaves: tuple[Any, ...]) -> Self:
        cloud = object.__new__(cls)
        cloud.x, cloud.y, cloud.cost = leaves
        cloud.chunk = chunk
        return cloud


def as_points(points: ArrayLike, name: str) -> Array:
    """Returns an array with one point per row. Leading batch axes are kept for `jax.vmap`."""
    array = as_array(points, name)
    if array.ndim == 0 or array.size == 0:
        raise ValueError(
            f"`{name}` is empty or a scalar (shape {array.shape}); give at least one point"
        )
    return array[:, None] if array.ndim == 1 else array  # type: ignore[return-value]
