"""The kinds of cost that a solver takes, and what is known about each without evaluating it."""

import math
from typing import Any, TypeAlias

import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.costs import CostFunction, Wfr, is_known, is_symmetric
from jaxscreen.geometry.custom import traced
from jaxscreen.geometry.grid import Grid
from jaxscreen.numerics.arrays import ArrayLike, as_array, cast
from jaxscreen.numerics.trees import is_traced

Cost: TypeAlias = Array | PointCloud | Grid | BCOO  # once it is checked
CostLike: TypeAlias = ArrayLike | PointCloud | Grid | BCOO | BCSR


def shape_of(cost: Cost) -> tuple[int, int]:
    """Returns the (n, m) of a checked cost."""
    return (cost.size, cost.size) if isinstance(cost, Grid) else (cost.shape[-2], cost.shape[-1])


def function_of(cost: Cost) -> CostFunction | None:
    """Returns the function of two points behind a cloud or a grid."""
    return getattr(cost, "cost", None)


def as_cost(cost: CostLike) -> Cost:
    """Returns a cost as a pytree of arrays, with its shape checked. Masked pairs are forbidden."""
    match cost:
        case Grid():
            return cost
        case PointCloud() if cost.x.ndim == cost.targets.ndim == 2:
            return cost
        case PointCloud():
            raise ValueError(
                f"`x` and `y` must have shape (points, coordinates); got {cost.x.shape} and "
                f"{cost.targets.shape}. Flatten each point, or use jax.vmap for a batch"
            )
        case BCOO():
            matrix: Any = cost
        case BCSR():
            matrix = cost.to_bcoo()
        case _:
            sparse = hasattr(cost, "tocoo")
            matrix = BCOO.from_scipy_sparse(cost) if sparse else as_array(cost, "cost", math.inf)
    if matrix.ndim != 2:
        raise ValueError(
            f"`cost` must be an (n, m) matrix; got shape {matrix.shape}. Wrap points in "
            "js.PointCloud, or use jax.vmap for a batch"
        )
    if 0 in matrix.shape or getattr(matrix, "nse", 1) == 0:
        raise ValueError(f"`cost` is empty (shape {matrix.shape}); give at least one pair")
    return matrix


def numbers_in(cost: Cost) -> list[Array]:
    """Returns the arrays of a cost that decide the working precision. A spacing is like epsilon."""
    match cost:
        case PointCloud():
            return [cost.x, cost.targets]
        case Grid():
            return []
    return [cost.data if isinstance(cost, BCOO) else cost]


def cast_cost(cost: Cost, dtype: np.dtype) -> Cost:
    """Returns the cost with its numbers in `dtype`, and its function as it is now."""
    match cost:
        case PointCloud():
            x = cast(cost.x, dtype)
            y = None if cost.y is None else cast(cost.y, dtype)
            return cost.between(x, y, traced(cost.cost, x.shape[1], dtype))
        case Grid():
            spacing = cast(cost.spacing, dtype)
            return Grid(cost.shape, spacing, traced(cost.cost, len(cost.shape), dtype))
        case BCOO():
            data = cast(cost.data, dtype)
            return BCOO((data, cost.indices), shape=cost.shape, unique_indices=cost.unique_indices)
    return cast(cost, dtype)


def known_symmetric(cost: Cost) -> bool:
    """Returns whether a cost is certain to equal its transpose, without tracing its values."""
    if (function := function_of(cost)) is not None:
        return has_one_support(cost) and is_symmetric(function)
    if isinstance(cost, BCOO) or is_traced(cost):
        return False
    return np.array_equal(np.asarray(cost), np.asarray(cost).T)


def has_one_support(cost: Cost) -> bool:
    """Returns whether the rows and the columns can stand for the same points."""
    if isinstance(cost, PointCloud):
        return cost.y is None or cost.y is cost.x
    return shape_of(cost)[0] == shape_of(cost)[1]


def may_hold_penalties(cost: Cost) -> bool:
    """Returns whether the user chose the entries, so that some may be huge or forbidden at will."""
    function = function_of(cost)
    return function is None or not is_known(function)


def is_finite(cost: Cost) -> bool:
    """Returns whether the cost is known to forbid no pair."""
    return not may_hold_penalties(cost) and not isinstance(function_of(cost), Wfr)
