"""From the cost that a user passes to the kernel that a solver runs on."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO, BCSR

from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.costs import (
    Wfr,
    euclidean,
    is_builtin,
    is_symmetric,
    manhattan,
    sqeuclidean,
    with_closure,
)
from jaxscreen.geometry.grid import Grid
from jaxscreen.kernels.base import Kernel
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.kernels.clouds.streamed import Streamed
from jaxscreen.kernels.clouds.tiled import Tiled
from jaxscreen.kernels.dense import Dense
from jaxscreen.kernels.grids.separable import Separable
from jaxscreen.kernels.grids.stencil import Stencil
from jaxscreen.kernels.sketches.sparse import Sparse
from jaxscreen.numerics.arrays import as_array, cast, is_traced
from jaxscreen.numerics.memory import require

# Point clouds with more pairs than this are streamed.
DENSE_LIMIT = 2**27


def shape_of(cost: Any) -> tuple[int, int]:
    """The (n, m) of a checked cost."""
    return (cost.size, cost.size) if isinstance(cost, Grid) else cost.shape[-2:]


def as_cost(cost: Any) -> Any:
    """Check the shape of a cost and make it a pytree of arrays."""
    if isinstance(cost, Grid):
        return cost
    if isinstance(cost, PointCloud):
        if cost.x.ndim != 2 or cost.targets.ndim != 2:
            raise ValueError(
                f"`x` and `y` must have shape (points, coordinates); got {cost.x.shape} and "
                f"{cost.targets.shape}. Flatten each point, or use jax.vmap for a batch"
            )
        return cost
    if isinstance(cost, BCSR):
        cost = cost.to_bcoo()
    elif hasattr(cost, "tocoo"):
        cost = BCOO.from_scipy_sparse(cost)
    elif not isinstance(cost, BCOO):
        cost = as_array(cost, "cost")
    if cost.ndim != 2:
        raise ValueError(
            f"`cost` must be an (n, m) matrix; got shape {cost.shape}. Wrap points in "
            "js.PointCloud, or use jax.vmap for a batch"
        )
    if 0 in cost.shape or (isinstance(cost, BCOO) and cost.nse == 0):
        raise ValueError(f"`cost` is empty (shape {cost.shape}); give at least one pair")
    return cost


def numbers_in(cost: Any) -> list[Any]:
    """The arrays of a cost that decide the working precision."""
    if isinstance(cost, PointCloud):
        return [cost.x, cost.targets]
    if isinstance(cost, Grid):  # the spacing is a parameter, like epsilon
        return []
    return [cost.data] if isinstance(cost, BCOO) else jax.tree.leaves(cost)


def cast_cost(cost: Any, dtype: Any) -> Any:
    """The cost with its numbers in `dtype`."""
    if isinstance(cost, PointCloud):
        y = None if cost.y is None else jnp.asarray(cast(cost.y, dtype))
        function = with_closure(cost.cost, jax.ShapeDtypeStruct(cost.x.shape[1:], dtype))
        return cost.tree_unflatten(cost.chunk, (jnp.asarray(cast(cost.x, dtype)), y, function))
    if isinstance(cost, Grid):
        function = with_closure(cost.cost, jax.ShapeDtypeStruct((len(cost.shape),), dtype))
        return Grid(cost.shape, cast(cost.spacing, dtype), function)
    if isinstance(cost, BCOO):
        data = cast(cost.data, dtype)
        return BCOO((data, cost.indices), shape=cost.shape, unique_indices=cost.unique_indices)
    return jax.tree.map(lambda leaf: jnp.asarray(cast(leaf, dtype)), cost)


def _streamed(cost: PointCloud | Grid) -> Streamed:
    cloud = cost if isinstance(cost, PointCloud) else PointCloud(cost.points, None, cost.cost)
    value = jax.eval_shape(lambda x: cloud.cost(x[0], x[0]), cloud.x)
    if getattr(value, "shape", None) != ():
        raise ValueError("`cost` must return one number for two points; sum over the coordinates")
    return Streamed(cloud.x, cloud.targets, cloud.cost, cloud.chunk)


def held(kernel: Blocks) -> Blocks:
    """`kernel` with its cost computed once and stored, unless it is large or asked to stream."""
    if not isinstance(kernel, Streamed):
        return Dense(kernel.matrix())
    if kernel.chunk:
        return kernel
    if math.prod(kernel.shape) <= DENSE_LIMIT:
        return Dense(kernel.matrix())
    return Tiled(kernel.x, kernel.y, kernel.cost) if Tiled.suits(kernel) else kernel


def _grid_kernel(grid: Grid) -> Kernel:
    spacing = jnp.broadcast_to(grid.spacing, len(grid.shape))
    separable = is_builtin(grid.cost, sqeuclidean) or is_builtin(grid.cost, manhattan)
    # The cost along one long axis would itself be an n x m array.
    if separable and max(grid.shape) ** 2 <= max(8 * grid.size, 2**12):
        lines = [jnp.arange(k, dtype=spacing.dtype) for k in grid.shape]
        steps = [(x[:, None] - x)[..., None] * h for x, h in zip(lines, spacing, strict=True)]
        return Separable(tuple(grid.cost(x, jnp.zeros_like(x)) for x in steps))
    if separable or is_builtin(grid.cost, euclidean) or isinstance(grid.cost, Wfr):
        return Stencil.of(grid.shape, spacing, grid.cost)
    return _streamed(grid)


def as_kernel(cost: Any) -> Kernel:
    """The fastest kernel for many sweeps over `cost`."""
    if isinstance(cost, Grid):
        return _grid_kernel(cost)
    if isinstance(cost, PointCloud):
        return held(_streamed(cost))
    return Sparse.from_bcoo(cost) if isinstance(cost, BCOO) else Dense(cost)


def as_blocks(cost: Any, hold: bool = False) -> Blocks:
    """A kernel that gives any row or entry of `cost`. Only `hold` computes them in advance."""
    if isinstance(cost, PointCloud):
        return held(_streamed(cost)) if hold else _streamed(cost)
    if isinstance(cost, BCOO):
        require(
            math.prod(cost.shape) * cost.dtype.itemsize,
            f"a dense copy of the sparse `cost` of shape {cost.shape}",
            "Use `sinkhorn`, which keeps it sparse",
        )
    return _streamed(cost) if isinstance(cost, Grid) else Dense(as_kernel(cost).matrix())


def known_symmetric(cost: Any) -> bool:
    """Whether a checked cost is certain to equal its transpose, without tracing its values."""
    if isinstance(cost, PointCloud):
        return (cost.y is None or cost.y is cost.x) and is_symmetric(cost.cost)
    if isinstance(cost, Grid):
        return is_symmetric(cost.cost)
    if isinstance(cost, BCOO) or is_traced(cost):
        return False
    return np.array_equal(np.asarray(cost), np.asarray(cost).T)
