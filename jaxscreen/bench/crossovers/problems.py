"""The jobs on which settings of the profile compete, each made for a given size.

They all call `js.sinkhorn`, and their error is the L1 error of both marginals in float64.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxscreen as js
from jaxscreen.bench import data, reference
from jaxscreen.bench.case import Case
from jaxscreen.bench.solves import cost_matrix

_LIMIT = 3e-4  # three times the solver's `tol`, since the error on a cloud is an estimate
_CHECKED_POINTS = 256
_CHECKED_MEMBERS = 8
_BLOCK = 16  # points that are checked at once
_ROUND = 64  # a large count is a multiple of this, so that blocks of rows divide it

Result = tuple[Any, Any, Any]  # the two potentials, and the number of sweeps


def _solve(cost: Any, epsilon: float, *weights: Array) -> Result:
    solution = js.sinkhorn(cost, *weights, epsilon=epsilon, max_iter=1000)
    return solution.f, solution.g, solution.n_iter


def _case(name: str, function: Callable[..., Result], **fields: Any) -> Case:
    return Case(name=name, function=function, limit=_LIMIT, work=1, unit="problems", **fields)


def _points(pairs: int) -> int:
    """Returns the points a side of a problem that has a little under so many pairs, or as many."""
    n = math.isqrt(pairs)
    return n - n % _ROUND if n >= 4 * _ROUND else n


def _clouds(*shape: int) -> data.Clouds:
    """Returns clouds between which no cost exceeds 1."""
    x, y = data.clouds(*shape)
    scale = np.float32(shape[-1] ** -0.5)
    return scale * x, scale * y


def _row_error(f: Any, g: Any, x: np.ndarray, y: np.ndarray, epsilon: float) -> float:
    """Returns the L1 error of the row sums, as estimated from evenly spaced rows."""
    rows = np.unique(np.linspace(0, len(x) - 1, _CHECKED_POINTS).astype(int))
    errors = []
    for block in np.array_split(rows, -(-len(rows) // _BLOCK)):
        gains = f[block, None].astype(float) + g - reference.squared_distances(x[block], y)
        errors.append(np.abs(np.exp(gains / epsilon).mean(1) - 1))
    return float(np.concatenate(errors).mean())


def _cloud_error(f: Any, g: Any, x: np.ndarray, y: np.ndarray, epsilon: float) -> float:
    return _row_error(f, g, x, y, epsilon) + _row_error(g, f, y, x, epsilon)


def matrix(pairs: int) -> Case:
    """Returns a solve on a cost matrix."""
    n = _points(pairs)
    epsilon = 5e-3
    x, y = _clouds(n, 3)
    return _case(
        f"a matrix, n = {n}",
        lambda cost: _solve(cost, epsilon),
        split=(x,),
        shared=(y,),
        prepare=cost_matrix,
        error=lambda result: _cloud_error(result[0], result[1], x, y, epsilon),
    )


def cloud(pairs: int, *, dimension: int, epsilon: float) -> Case:
    """Returns a solve between two clouds."""
    n = _points(pairs)
    x, y = _clouds(n, dimension)
    return _case(
        f"clouds in {dimension}-D, n = {n}",
        lambda x, y: _solve(js.PointCloud(x, y), epsilon),
        split=(x, y),
        error=lambda result: _cloud_error(result[0], result[1], x, y, epsilon),
    )


def batch(pairs: int) -> Case:
    """Returns small solves under `vmap`, which have so many pairs between them."""
    n = 64 if pairs <= 2**24 else 256
    members = pairs // n**2
    epsilon = 5e-3
    x, y = _clouds(members, n, 2)

    def error(result: Result) -> float:
        f, g, _ = result
        checked = np.linspace(0, members - 1, _CHECKED_MEMBERS).astype(int)
        return float(np.max([_cloud_error(f[k], g[k], x[k], y[k], epsilon) for k in checked]))

    solve = jax.vmap(lambda x, y: _solve(js.PointCloud(x, y), epsilon))
    return _case(f"a batch of {members}, n = {n}", solve, split=(x, y), error=error)


def grid(terms: int, *, axes: int) -> Case:
    """Returns a solve between square images, whose product sums `terms` along so many axes."""
    side = int((terms / axes) ** (1 / 3) + 1e-9)
    epsilon = 4e-3
    a, b = (0.8 * data.blobs(2, side) + 0.2 / side**2).astype(np.float32)

    def error(result: Result) -> float:
        kernel = reference.line_kernel(side, epsilon)
        f, g = (np.asarray(h, float).reshape(side, side) for h in result[:2])
        u = a * np.exp(f / epsilon)
        v = b * np.exp(g / epsilon)
        rows = u * (kernel @ v @ kernel)
        columns = v * (kernel @ u @ kernel)
        return float(np.abs(rows - a).sum() + np.abs(columns - b).sum())

    return _case(
        f"images of {side} x {side}",
        lambda a, b: _solve(js.Grid((side, side), 1 / (side - 1)), epsilon, a, b),
        split=(a, b),
        error=error,
    )
