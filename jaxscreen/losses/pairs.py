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
    """Returns clouds of different sizes as (k, n, d) points and (k, n) weights, for `jax.vmap`.

    The padding repeats each cloud's last point, so that any cost is defined on it, and has
    weight 0. A cloud without weights gets uniform ones of mass 1.

    >>> import jaxscreen as js
    >>> js.pad([[0.0, 1.0], [5.0]])[1].tolist()
    [[0.5, 0.5], [1.0, 0.0]]
    """
    return stack_clouds(clouds, weights, "weights")


def stack_clouds(
    clouds: Sequence[ArrayLike], weights: Sequence[ArrayLike | None] | None, name: str
) -> Pair:
    """Returns `pad`, for a caller whose weights go by `name`."""
    mismatch = ValueError(f"`{name}` must hold one vector per cloud, with one weight per point")
    if isinstance(clouds, Array) and clouds.ndim == 3 and clouds.size and not on_host(clouds):
        # These may be sharded, which taking them apart would undo.
        shape = clouds.shape[:2]
        stacked = np.full(shape, 1 / shape[1]) if weights is None else as_array(weights, name, 0)
        if stacked.shape != shape:
            raise mismatch
        dtype = float_dtype(clouds) if weights is None else float_dtype(clouds, stacked)
        return cast(clouds, dtype), jnp.asarray(cast_weights(stacked, name, dtype))

    points = [as_points(cloud, "clouds") for cloud in clouds]
    if not points or any(x.shape[1:] != points[0].shape[-1:] for x in points):
        raise ValueError(
            "`clouds` must hold at least one (points, coordinates) array, all with the same "
            f"number of coordinates; got shapes {[x.shape for x in points]}"
        )
    given = [None] * len(points) if weights is None else weights
    masses = [None if w is None else as_weights(w, name) for w in given]
    if len(masses) != len(points):
        raise mismatch
    dtype = float_dtype(*points, *(w for w in masses if w is not None))
    size = max(map(len, points))
    padded = []
    for x, w in zip(points, masses, strict=True):
        w = cast_weights(np.full(len(x), 1 / len(x)) if w is None else w, name, dtype)
        if w.shape != x.shape[:1]:
            raise mismatch
        if on_host(x) and x.dtype != dtype:
            warn_if_rounded(x, w, dtype)
        end = 0, size - len(x)
        padded.append(
            (_module(x).pad(cast(x, dtype), (end, (0, 0)), "edge"), _module(w).pad(w, end))
        )
    return jax.tree.map(lambda *parts: jnp.asarray(_module(*parts).stack(parts)), *padded)


def _module(*arrays: Array) -> Any:
    """Returns NumPy for arrays on the host, where JAX would compile a program for each shape."""
    return np if all(map(on_host, arrays)) else jnp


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
    """Returns the values between every histogram in `measures` and every one in `others`.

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
    cost = as_cost(cost)
    solve = Configured.of(solver, **options)
    first = histograms(measures, "measures", cost, 0)
    given, name = (measures, "measures") if others is None else (others, "others")
    second = histograms(given, name, cost, 1)
    dtype = float_dtype(*numbers_in(cost), first, second)
    per_side = any(
        isinstance(value, (tuple, list)) or getattr(value, "ndim", 0)
        for value in map(solve.keywords.get, ("rho", "budget"))
    )
    mirrored = others is None and not per_side and known_symmetric(cost)
    if batch_size is None:
        batch_size = max(1, min(256, 2**19 // max(shape_of(cost))))
    batches, places = _batches(
        len(first), len(second), mirrored, as_count(batch_size, "batch_size")
    )

    weights = cast_weights(first, "measures", dtype), cast_weights(second, name, dtype)
    cost, (a, b) = jax.tree.map(jnp.asarray, (narrow(cost, None, None, dtype)[0], weights))
    found, errors = collect(partial(_solve_batch, cost, a, b, solve), batches, "pairwise", progress)
    result = Pairwise(*(x.ravel()[places] for x in found))
    if is_traced(result):
        return result
    for i, j in np.argwhere(result.status == Status.INVALID_INPUT)[:1]:
        try:
            solve(cost, a[i], b[j])
        except ValueError as error:
            raise ValueError(
                f"with `measures[{i}]` as `a` and histogram {j} as `b`: {error}"
            ) from None
    caution = checks.caution_for(errors, solve.keywords.get("tol", 1e-4))
    checks.raise_or_warn("pairwise", result.status, 0, caution)
    return result


def _batches(rows: int, columns: int, mirrored: bool, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns equal batches of pairs of indices, and the place of each (i, j) among the pairs."""
    pairs = np.indices((rows, columns)).reshape(2, -1)
    keys = np.ravel_multi_index(np.sort(pairs, 0) if mirrored else pairs, (rows, columns))
    keys, places = np.unique(keys, return_inverse=True)
    count = -(-len(keys) // size)
    return np.resize(pairs.T[keys], (count, -(-len(keys) // count), 2)), places.reshape(rows, -1)


@program()
def _solve_batch(
    cost: Cost, first: Array, second: Array, solve: Configured, pairs: Array
) -> tuple[Pairwise, Array]:
    def one(a: Array, b: Array) -> tuple[Pairwise, Array]:
        solution = solve(cost, a, b)
        values = Pairwise(solution.objective, solution.transport_cost, solution.status)
        return values, solution.marginal_error

    return jax.vmap(one)(first[pairs[:, 0]], second[pairs[:, 1]])
