"""Many problems at once."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxscreen.core.solution import Solver
from jaxscreen.core.status import Status
from jaxscreen.device import profile
from jaxscreen.eager.progress import collect
from jaxscreen.geometry.centring import TOO_FAR, needs_float64
from jaxscreen.geometry.cloud import as_points
from jaxscreen.geometry.supports import Cost, CostLike, as_cost, known_symmetric, numbers_in
from jaxscreen.numerics.arrays import ArrayLike, as_array, as_count, cast, float_dtype, is_readable
from jaxscreen.numerics.closures import as_it_is_now
from jaxscreen.numerics.floats import Pair
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import is_eager, program, with_default_modes
from jaxscreen.numerics.trees import exportable, is_traced
from jaxscreen.numerics.warning import warn
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import Configured
from jaxscreen.validation.problem import narrow
from jaxscreen.validation.weights import as_weights, cast_weights, histograms

_BYTES_PER_PAIR = 80  # of the indices on the host


@with_default_modes
def pad(
    clouds: Sequence[ArrayLike],
    weights: Sequence[ArrayLike | None] | None = None,
    *,
    square: bool = False,
) -> Pair:
    """Returns clouds of different sizes as (k, n, d) points and (k, n) weights, for `jax.vmap`.

    The padding repeats each cloud's last point, so that any cost is defined on it, and has
    weight 0. A cloud without weights gets uniform ones of mass 1. With `square`, each item is a
    matrix between its own points, such as a graph's distances, and they stack to (k, n, n).

    >>> import jaxscreen as js
    >>> js.pad([[0.0, 1.0], [5.0]])[1].tolist()
    [[0.5, 0.5], [1.0, 0.0]]
    """
    points, masses = stack_clouds(clouds, weights, "weights", square)
    if points.dtype == masses.dtype:
        return jnp.asarray(points), jnp.asarray(masses)
    warn(TOO_FAR)  # they stay in float64, but only `all_pairs` keeps that
    return points, jnp.asarray(masses)


def stack_clouds(
    clouds: Sequence[ArrayLike],
    weights: Sequence[ArrayLike | None] | None,
    name: str,
    square: bool = False,
    items: str = "clouds",
) -> Pair:
    """Returns `pad`, for a caller whose weights go by `name` and whose clouds go by `items`.

    What the host can read stays there. Points that need float64 keep it.
    """
    mismatch = ValueError(
        f"`{name}` must hold one vector for each of `{items}`, with one weight per point"
    )
    if isinstance(clouds, Array) and clouds.ndim == 3 and clouds.size and not is_readable(clouds):
        # These may be sharded, which taking them apart would undo.
        shape = clouds.shape[:2]
        stacked = np.full(shape, 1 / shape[1]) if weights is None else as_array(weights, name, 0)
        if stacked.shape != shape:
            raise mismatch
        if square and clouds.shape[1] != clouds.shape[2]:
            raise ValueError(f"`{items}` must hold square matrices; got shape {clouds.shape}")
        dtype = float_dtype(clouds) if weights is None else float_dtype(clouds, stacked)
        return cast(clouds, dtype), jnp.asarray(cast_weights(stacked, name, dtype))

    points = [as_points(cloud, items) for cloud in clouds]
    shapes = [x.shape for x in points]
    if not points or any(s[1:] != (s[0] if square else shapes[0][-1],) for s in shapes):
        kind = "square matrix" if square else "array, all with the same number of coordinates"
        raise ValueError(f"`{items}` must hold at least one {kind}; got shapes {shapes}")
    given = [None] * len(points) if weights is None else weights
    masses = [None if w is None else as_weights(w, name) for w in given]
    sizes = zip(points, masses, strict=False)
    if len(masses) != len(points) or any(
        w is not None and w.shape != x.shape[:1] for x, w in sizes
    ):
        raise mismatch
    dtype = float_dtype(*points, *(w for w in masses if w is not None))
    size = max(map(len, points))
    far = not square and any(map(needs_float64, points, masses))
    padded = []
    for x, w in zip(points, masses, strict=True):
        w = cast_weights(np.full(len(x), 1 / len(x)) if w is None else w, name, dtype)
        end = 0, size - len(x)
        x = _module(x).pad(x if far else cast(x, dtype), (end, end if square else (0, 0)), "edge")
        padded.append((x, _module(w).pad(w, end)))
    return jax.tree.map(lambda *parts: _module(*parts).stack(parts), *padded)


def _module(*arrays: Array) -> Any:
    """Returns NumPy for arrays on the host, where JAX would compile a program for each shape."""
    return np if all(map(is_readable, arrays)) else jnp


@with_default_modes
def all_pairs(
    function: Callable[[Any, Any], Any],
    items: Any,
    others: Any = None,
    *,
    symmetric: bool = False,
    batch_size: int | None = None,
    progress: bool = False,
) -> Any:
    """Returns `function(item, other)` for all pairs, with leading axes (k, l) on each result.

    `function` runs under `jax.vmap`, where a solver does not warn, so return its `status` too.
    Float64 points too far from the origin for float32 are instead passed to it one pair at a time.

    Args:
        function: a JAX function that returns any pytree. It is traced in each call, so that it
            sees the current values of what it closes over. New values do not recompile.
        items: an array or a pytree of arrays, each with a leading axis of length k. `pad` makes
            such a pair from items of different sizes.
        others: the same, of length l; by default `items`.
        symmetric: compute only the pairs (i, j) with i <= j, and copy their results to (j, i).
        batch_size: pairs computed at once, which bounds the memory. By default at most 256 on a
            CPU and 2,048 on an accelerator, and fewer for large items.
        progress: show a progress bar. Under a transform there is none.

    >>> import jaxscreen as js, numpy as np
    >>> js.all_pairs(lambda p, q: p - q, np.arange(3))[2].tolist()
    [2, 1, 0]
    """
    if symmetric and others is not None:
        raise ValueError("`symmetric` is for `items` against themselves; leave out `others`")
    first, rows = _stacked(items, "items")
    second, columns = (first, rows) if others is None else _stacked(others, "others")
    require(_BYTES_PER_PAIR * rows * columns, f"{rows:,} x {columns:,} pairs", "Pass fewer `items`")
    given = items, items if others is None else others
    if is_eager() and any(map(_is_far, jax.tree.leaves(given))):
        return _pair_by_pair(function, *given, (rows, columns))
    if batch_size is None:
        numbers = max(x.size // len(x) for x in jax.tree.leaves((first, second)))
        batch_size = max(1, profile().pairs // max(numbers, 2**11))

    # The batches are equal, so that one program serves them all.
    pairs = np.indices((rows, columns)).reshape(2, -1)
    i, j = np.sort(pairs, 0) if symmetric else pairs
    keys, places = np.unique(i * columns + j, return_inverse=True)
    count = math.ceil(len(keys) / as_count(batch_size, "batch_size"))
    batches = np.resize(pairs.T[keys], (count, math.ceil(len(keys) / count), 2))

    def of_batch(first: Any, second: Any, pairs: Array) -> Any:
        items = jax.tree.map(lambda x: x[pairs[:, 0]], first)
        return jax.vmap(function)(items, jax.tree.map(lambda x: x[pairs[:, 1]], second))

    traced = as_it_is_now(of_batch, first, second, batches[0])
    found = collect(partial(_call, traced, first, second), batches, "pairs", progress)
    return jax.tree.map(lambda x: x[divmod(places.reshape(rows, -1), x.shape[1])], found)


def _is_far(stack: Any) -> bool:
    """Returns whether stacked items hold points that float32 would round together."""
    return np.ndim(stack) > 1 and needs_float64(stack.reshape(-1, stack.shape[-1]))


def _pair_by_pair(function: Callable[..., Any], items: Any, others: Any, shape: Any) -> Any:
    """Returns `all_pairs` by eager calls, which see the items before JAX has narrowed them."""
    found = [
        function(jax.tree.map(itemgetter(i), items), jax.tree.map(itemgetter(j), others))
        for i, j in np.ndindex(shape)
    ]
    return jax.tree.map(lambda *x: np.reshape(x, shape + np.shape(x[0])), *found)


def _stacked(tree: Any, name: str) -> tuple[Any, int]:
    """Returns a pytree of stacked arrays on the device, and how many items it holds."""
    shapes = [np.shape(x) for x in jax.tree.leaves(tree)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] < (1,) or type(tree) is list:
        raise ValueError(
            f"`{name}` must be an array, or a tuple or dict of arrays, with one row per item; got "
            f"shapes {shapes[:8]}. Stack a list of items with js.pad or np.stack"
        )
    return jax.tree.map(jnp.asarray, tree), shapes[0][0]


@program()
def _call(function: Partial, *arguments: Any) -> Any:
    return function(*arguments)


@exportable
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
    symmetric = others is None and not per_side and known_symmetric(cost)
    a = cast_weights(first, "measures", dtype)
    b = cast_weights(second, name, dtype)
    cost = jax.tree.map(jnp.asarray, narrow(cost, None, None, dtype)[0])
    result, errors = all_pairs(
        partial(_values, cost, solve),
        a,
        None if symmetric else b,
        symmetric=symmetric,
        batch_size=batch_size,
        progress=progress,
    )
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


def _values(cost: Cost, solve: Configured, a: Array, b: Array) -> tuple[Pairwise, Array]:
    solution = solve(cost, a, b)
    values = Pairwise(solution.objective, solution.transport_cost, solution.status)
    return values, solution.marginal_error
