"""Regular grids."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.geometry.costs import CostFunction, as_pytree, sqeuclidean
from jaxscreen.numerics.arrays import ArrayLike, as_array
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.trees import exportable


@exportable
@jax.tree_util.register_pytree_node_class
class Grid:
    """The cost between the bins of a regular grid, such as the pixels of an image.

    Weights come in the grid's shape or flat, in row-major order; potentials and plans are flat.
    No n x m array is formed. `sqeuclidean`, `manhattan` and `per_axis` apply one axis at a time,
    `euclidean` and `wfr` skip distant tiles, and any other cost is streamed.

    Args:
        shape: bins along each axis.
        spacing: the distance between neighbouring bins: a number, or one per axis.
        cost: a JAX function of two points.

    >>> import jaxscreen as js
    >>> grid = js.Grid((2, 3), spacing=0.5)
    >>> grid.shape, grid.points[-1].tolist()
    ((2, 3), [0.5, 1.0])
    """

    def __init__(
        self, shape: int | Sequence[int], spacing: ArrayLike = 1.0, cost: CostFunction = sqeuclidean
    ) -> None:
        sizes = tuple(shape) if isinstance(shape, Iterable) else (shape,)
        if not sizes or not all(isinstance(k, numbers.Integral) and int(k) >= 1 for k in sizes):
            raise ValueError(f"`shape` must hold a positive integer per axis; got {shape!r}")
        self.shape = tuple(int(k) for k in sizes)
        self.spacing = as_array(spacing, "spacing")
        if self.spacing.shape not in ((), (len(sizes),)):
            raise ValueError(
                f"`spacing` must be a number or one per axis; got shape {self.spacing.shape}"
            )
        self.cost = as_pytree(cost)

    @property
    def size(self) -> int:
        """The number of bins."""
        return math.prod(self.shape)

    @property
    @with_default_modes
    def points(self) -> Array:
        """The (size, dimension) coordinates of the bins, starting at the origin."""
        require(
            8 * self.size * len(self.shape), f"the points of a grid {self.shape}", "Use fewer bins"
        )
        indices = jnp.indices(self.shape).reshape(len(self.shape), -1).T
        return indices * jnp.asarray(self.spacing)

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, spacing={self.spacing!r}, cost={self.cost!r})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[int, ...]]:
        return (self.spacing, self.cost), self.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], leaves: tuple[Any, ...]) -> "Grid":
        grid = object.__new__(cls)
        grid.spacing, grid.cost = leaves
        grid.shape = shape
        return grid
