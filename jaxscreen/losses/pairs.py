"""Many problems at once."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.core.solution import Solver
from jaxscreen.core.status import Status
from jaxscreen.eager.progress import collect
from jaxscreen.geometry.centring import warn_if_rounded
from jaxscreen.geometry.cloud import as_points
from jaxscreen.geometry.supports import (
    Cost,
    CostLike,
    as_cost,
    known_symmetric,
    numbers_in,
    shape_of,
)
from jaxscreen.numerics.arrays import ArrayLike, as_array, as_count, cast, float_dtype, on_host
from jaxscreen.numerics.floats import Pair
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.trees import is_traced
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import Configured
from jaxscreen.validation.problem import narrow
from jaxscreen.validation.weights import as_weights, cast_weights, histograms


@with_default_modes
def pad(clouds: Sequence[ArrayLike], weights: Sequence[ArrayLike | None] | None = None) -> Pair:
    """Stack clouds of different sizes for `jax.vmap`.

    Returns (k, n, d) points and (k, n) weights. The padding repeats each cloud's last point,
    so that any cost is defined on it, and has weight 0. A cloud without weights gets uniform
    ones of mass 1.

    >>> import jaxscreen as js
    >>> js.pad([[0.0, 1.0], [5.0]])[1].tolist()
    [[0.5, 0.5], [1.0, 0.0]]
    """
    return stack_clouds(clouds, weights, "weights")


def stack_clouds(
    clouds: Sequence[ArrayLike], weights: Sequence[ArrayLike | None] | None, name: str
) -> Pair:
    """`pad`, for a caller whose weights go by `name`."""
    if getattr(clouds, "ndim", 0) == 3 and np.size(clouds) and not on_host(clouds):  # type: ignore[arg-type]
        return _stacked_already(clouds, weights, name)  # type: ignore[arg-type]
    points = [as_points(cloud, "clouds") for cloud in clouds]
    if not points or any(x.ndim != 2 or x.shape[1] != points[0].shape[1] for x in points):
        raise ValueError(
            "`clouds` must hold at least one (points, coordinates) array, all with the same "
            f"number of coordinates; got shapes {[x.shape for x in points]}"
        )
    given = [None] * len(points) if weights is None else weights
    masses = [None if w is None else as_weights(w, name) for w in given]
    if len(masses) != len(points) or any(
        w is not None and w.shape != x.shape[:1] for x, w in zip(points, masses, strict=True)
    ):
        raise ValueError(f"`{name}` must hold one vector per cloud, with one weight per point")
    dtype, size = float_dtype(*points, *(w for w in masses if w is not None)), max(map(len, points))
    filled = [
        cast_weights(np.full(len(x), 1 / len(x)) if w is None else w, name, dtype)
        for x, w in zip(points, masses, strict=True)
    ]

    def stacked(arrays: list[Array], mode: str) -> Array:
        module: Any = np if all(map(on_host, arrays)) else jnp
        edges = [[(0, size - len(x))] + [(0, 0)] * (x.ndim - 1) for x in arrays]
        return module.stack([module.pad(x, e, mode) for x, e in zip(arrays, edges, strict=True)])

    for x, w in zip(points, filled, strict=True):
        if on_host(x) and x.dtype != dtype:
            warn_if_rounded(x, w, dtype)
    return jnp.asarray(stacked([cast(x, dtype) for x in points], "edge")), jnp.asarray(
        stacked(filled, "constant")
    )


def _stacked_already(clouds: Array, weights: ArrayLike | None, name: str) -> Pair:
    """Clouds that may be sharded, which taking them apart would undo."""
    shape = clouds.shape[:2]
    masses = (
        np.full(shape, 1 / shape[1], np.float32) if weights is None else as_array(weights, name, 0)
    )
    if masses.shape != shape:
        raise ValueError(f"`{name}` must hold one vector per cloud, with one weight per point")
    dtype = float_dtype(clouds, masses)
    masses = np.full(shape, 1 / shape[1]) if weights is None else masses
    return cast(clouds, dtype), jnp.asarray(cast_weights(masses, name, dtype))


class Pairwise(NamedTuple):
    """(k, l) arrays with one entry per pair of histograms."""

    objective: Array
    transport_cost: Array
    status: Array


@with_default_modes
def pairwise(
    cost: CostLike,
    measures: ArrayLike,
    others: ArrayLike | None = None,
    *,
    solver: Solver = sinkhorn,
    batch_size: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Pairwise:
    """Solve between every histogram in `measures` and every one in `others`.

    Args:
        cost: the cost on the histograms' support.
        measures: (k, n) histograms.
        others: (l, m) histograms; by default `measures`. Each pair is then solved once if the
            cost is known to be symmetric: a built-in cost on one support, or a concrete matrix.
        solver: any solver.
        batch_size: pairs solved at once, which bounds the memory.
        progress: show a progress bar. Under a transform there is none.
        **options: passed to `solver`, such as `epsilon` or `rho`.

    >>> import jaxscreen as js, numpy as np
    >>> costs = js.pairwise(js.PointCloud([0.0, 1.0, 3.0]), np.eye(3), epsilon=0.1).transport_cost
    >>> np.round(costs[0]).tolist()
    [0.0, 1.0, 9.0]
    """
    cost, solve = as_cost(cost), Configured.of(solver, **options)
    first = histograms(measures, "measures", cost, 0)
    second = histograms(
        measures if others is None else others, "measures" if others is None else "others", cost, 1
    )
    dtype = float_dtype(*numbers_in(cost), first, second)
    rows, columns = cast_weights(first, "measures", dtype), cast_weights(second, "others", dtype)
    mirrored = others is None and known_symmetric(cost)
    cost, _ = narrow(cost, None, None, dtype)
    return _over_pairs(cost, rows, columns, mirrored, solve, batch_size, progress)


def _over_pairs(
    cost: Cost,
    first: Array,
    second: Array,
    symmetric: bool,
    solve: Configured,
    batch_size: int | None,
    progress: bool,
) -> Pairwise:
    """`pairwise` on checked arguments."""
    sided = any(
        isinstance(value, (tuple, list)) or getattr(value, "ndim", 0)
        for value in map(solve.keywords.get, ("rho", "budget"))
    )
    mirrored = symmetric and not sided
    wanted = np.ones((len(first), len(second)), bool)
    pairs = np.argwhere(np.triu(wanted) if mirrored else wanted)
    place = np.zeros(wanted.shape, int)
    if mirrored:
        place[pairs[:, 1], pairs[:, 0]] = np.arange(len(pairs))
    place[pairs[:, 0], pairs[:, 1]] = np.arange(len(pairs))

    if batch_size is None:
        batch_size = max(1, min(256, 2**19 // max(shape_of(cost))))
    rounds = -(-len(pairs) // as_count(batch_size, "batch_size"))
    batches = np.resize(pairs, (rounds, -(-len(pairs) // rounds), 2))
    cost, first, second = jax.tree.map(jnp.asarray, (cost, first, second))
    found, errors = collect(
        partial(_batch, cost, first, second, solve), batches, "pairwise", progress
    )
    result = Pairwise(*(x.ravel()[place] for x in found))
    if is_traced(result):
        return result
    for i, j in np.argwhere(result.status == Status.INVALID_INPUT)[:1]:
        try:
            solve(cost, first[i], second[j])
        except ValueError as error:
            raise ValueError(
                f"with `measures[{i}]` as `a` and histogram {j} as `b`: {error}"
            ) from None
    checks.raise_or_warn(
        "pairwise", result.status, 0, checks.caution_for(errors, solve.keywords.get("tol", 1e-4))
    )
    return result


@program()
def _batch(
    cost: Cost, first: Array, second: Array, solve: Configured, pairs: Array
) -> tuple[Pairwise, Array]:
    def one(a: Array, b: Array) -> tuple[Pairwise, Array]:
        solution = solve(cost, a, b)
        values = Pairwise(solution.objective, solution.transport_cost, solution.status)
        return values, solution.marginal_error

    return jax.vmap(one)(first[pairs[:, 0]], second[pairs[:, 1]])
