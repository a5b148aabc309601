"""From a validated cost to the kernel that a solver runs on.

Every kernel computes the same sums with `exp((f + g - C) / epsilon)`. They differ in time and
memory. `as_kernel` takes the first row that applies, with sizes from `device.Profile`:

| Cost | Kernel |
|---|---|
| a matrix | `Dense` |
| a sparse matrix | `Sparse` |
| a cloud with a `chunk` | `Streamed` |
| a cloud that is worth storing, and fits | `Dense` |
| a large cloud that `Tiled.suits` | `Tiled` |
| any other cloud | `Streamed`, or `Sketched` if it is large enough for a coarse start |
| a grid with `sqeuclidean` or `manhattan`, and no axis too long | `Separable` |
| a grid with `per_axis`, whose axes can be stored | `AnySeparable`, or `Dense` on a line |
| a grid whose cost depends only on the displacement | `Stencil` |
| any other grid | `Streamed` |

`as_blocks` and `as_materialised` are for solvers that read single rows or entries.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.streamed import Streamed
from jaxscreen.device import profile, settings
from jaxscreen.geometry.centring import mean_of
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.costs import (
    PerAxis,
    ignores_origin,
    is_builtin,
    manhattan,
    sqeuclidean,
    uses_product,
)
from jaxscreen.geometry.custom import numbers_per_pair
from jaxscreen.geometry.grid import Grid
from jaxscreen.geometry.supports import Cost
from jaxscreen.numerics.memory import available, require
from jaxscreen.scale.clouds import sketched
from jaxscreen.scale.clouds.sketched import Sketched
from jaxscreen.scale.clouds.tiled import Tiled
from jaxscreen.scale.grids.per_axis import AnySeparable
from jaxscreen.scale.grids.separable import Separable
from jaxscreen.scale.grids.stencil import Stencil
from jaxscreen.scale.sketches.sparse import Sparse

_CHEAP_TERMS = 8  # coordinates that a pair may take, and be cheap
_PRODUCT_GAIN = 8  # how many more it may take in a matrix product
_ARRAYS = 8  # of the cost's size, which a divergence and its gradient hold
# The cost along one long axis would itself be nearly n x m. So a grid is treated as separable only
# if that matrix has at most this many entries for each bin, or is small anyway.
_AXIS_ENTRIES_PER_BIN = 16
_SMALL_AXIS_ENTRIES = 2**12


def _streamed(cost: PointCloud | Grid, b: Array | None, resolution: Array | None) -> Streamed:
    """Returns the kernel that computes the cost from the points in each pass, centred under `b`."""
    cloud = cost if isinstance(cost, PointCloud) else PointCloud(cost.points, None, cost.cost)
    centre = None if b is None else mean_of(cloud.targets, b)
    return Streamed(
        cloud.x, cloud.targets, cloud.cost, cloud.chunk, *lax.stop_gradient((centre, resolution))
    )


def _most_pairs(kernel: Streamed) -> float:
    """Returns the size up to which storing a cloud's cost is the fastest way."""
    dimension = kernel.x.shape[1]
    terms = max(dimension, numbers_per_pair(kernel.cost, kernel.x))
    if uses_product(kernel.cost, dimension):
        terms = dimension // _PRODUCT_GAIN
    if terms > _CHEAP_TERMS:
        return profile().stored_costly
    return min(profile().stored, profile().tiled) if Tiled.suits(kernel) else profile().stored


def fits(kernel: Blocks) -> bool:
    """Returns whether there is memory to store this cost for the whole batch.

    Weights move the points that have none, so with weights each member has a cloud of its own.
    """
    weighted = isinstance(kernel, Streamed) and kernel.centre is not None
    copies = settings().members if weighted else settings().clouds
    pairs = math.prod(kernel.shape)
    needed = _ARRAYS * copies * pairs * kernel.source.dtype.itemsize
    return pairs <= profile().always_stored or needed <= available()


def materialise(kernel: Blocks) -> Blocks:
    """Returns `kernel` in the form that takes least time for many sweeps and their gradient."""
    if not isinstance(kernel, Streamed):
        return Dense(kernel.matrix())
    if kernel.chunk:
        return kernel
    pairs = math.prod(kernel.shape)
    if pairs <= _most_pairs(kernel) and fits(kernel):
        return Dense(kernel.matrix())
    if pairs > profile().tiled and Tiled.suits(kernel):
        return Tiled.of(kernel.x, kernel.y, kernel.cost)
    if pairs <= sketched.MOST_COARSE**2:  # the coarse problem would be this one, stored
        return kernel
    return Sketched(kernel.x, kernel.y, kernel.cost, None, kernel.centre, kernel.resolution)


def _on_grid(grid: Grid, resolution: Array | None) -> Kernel:
    """Returns the kernel that makes the most of a grid's structure."""
    spacing = jnp.broadcast_to(grid.spacing, len(grid.shape))
    separable = is_builtin(grid.cost, sqeuclidean) or is_builtin(grid.cost, manhattan)
    axis_entries = max(grid.shape) ** 2
    if separable and axis_entries <= max(_AXIS_ENTRIES_PER_BIN * grid.size, _SMALL_AXIS_ENTRIES):
        return Separable.of(grid.shape, spacing, grid.cost)
    if isinstance(grid.cost, PerAxis) and axis_entries <= profile().stored:
        kernel = AnySeparable.of(grid.shape, spacing, grid.cost)
        return kernel if grid.shape[1:] else Dense(kernel.axes[0])
    if ignores_origin(grid.cost):
        return Stencil.of(grid.shape, spacing, grid.cost)
    return _streamed(grid, None, resolution)


def as_kernel(cost: Cost, b: Array | None = None, resolution: Array | None = None) -> Kernel:
    """Returns the fastest kernel for many sweeps over `cost`.

    `b` sums to 1, and columns where it is 0 influence nothing. Costs are accurate against
    `resolution`.
    """
    match cost:
        case Grid():
            return _on_grid(cost, resolution)
        case PointCloud():
            return materialise(_streamed(cost, b, resolution))
        case BCOO():
            return Sparse.from_bcoo(cost)
    return Dense(cost)


def as_blocks(cost: Cost, b: Array | None = None, resolution: Array | None = None) -> Blocks:
    """Returns a kernel that gives any row or entry, and computes none in advance."""
    if isinstance(cost, (PointCloud, Grid)):
        return _streamed(cost, b, resolution)
    if isinstance(cost, BCOO):
        require(
            math.prod(cost.shape) * cost.dtype.itemsize,
            f"a dense copy of the sparse `cost` of shape {cost.shape}",
            "Use `sinkhorn`, which keeps it sparse",
        )
    return Dense(as_kernel(cost).matrix())


def as_materialised(cost: Cost, b: Array | None = None, resolution: Array | None = None) -> Blocks:
    """Returns `as_blocks`, with the cost of a cloud computed in advance if it is not too large."""
    kernel = as_blocks(cost, b, resolution)
    return materialise(kernel) if isinstance(cost, PointCloud) else kernel
