"""Many problems at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.calls import checks
from jaxscreen.calls.configured import Configured
from jaxscreen.calls.problem import histograms
from jaxscreen.entropic.solution import Solver
from jaxscreen.fixed_point.status import Status
from jaxscreen.geometry.cloud import as_points
from jaxscreen.kernels.choose import as_cost, known_symmetric, shape_of
from jaxscreen.numerics.arrays import as_array, float_dtype, is_traced
from jaxscreen.numerics.programs import program
from jaxscreen.numerics.progress import collect
from jaxscreen.solvers.sinkhorn import sinkhorn


def pad(clouds: Sequence[Any], weights: Sequence[Any] | None = None) -> tuple[Array, Array]:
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
    clouds: Sequence[Any], weights: Sequence[Any] | None, name: str
) -> tuple[Array, Array]:
    """`pad`, for a caller whose weights go by `name`."""
    points = [as_points(cloud, "clouds") for cloud in clouds]
    if not points or any(x.ndim != 2 or x.shape[1] != points[0].shape[1] for x in points):
        raise ValueError(
            "`clouds` must hold at least one (points, coordinates) array, all with the same "
            f"number of coordinates; got shapes {[x.shape for x in points]}"
        )
    masses = [
        None if w is None else as_array(w, name)
        for w in ([None] * len(points) if weights is None else weights)
    ]
    if len(masses) != len(points) or any(
        w is not None and w.shape != x.shape[:1] for x, w in zip(points, masses, strict=True)
    ):
        raise ValueError(f"`{name}` must hold one vector per cloud, with one weight per point")
    dtype = float_dtype(*points, *(w for w in masses if w is not None))
    size = max(len(x) for x in points)
    module: Any = jnp if is_traced((points, masses)) else np
    padded = [module.pad(x.astype(dtype), ((0, size - len(x)), (0, 0)), "edge") for x in points]
    filled = [
        module.pad(
            (np.full(len(x), 1 / len(x)) if w is None else w).astype(dtype), (0, size - len(x))
        )
        for x, w in zip(points, masses, strict=True)
    ]
    return jnp.asarray(module.stack(padded)), jnp.asarray(module.stack(filled))


class Pairwise(NamedTuple):
    """(k, l) arrays with one entry per pair of histograms."""

    objective: Array
    transport_cost: Array
    status: Array


def pairwise(
    cost: Any,
    measures: Any,
    others: Any = None,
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
    return over_pairs(cost, first, second, others is None, solve, batch_size, progress)


def over_pairs(
    cost: Any,
    first: Any,
    second: Any,
    same: bool,
    solve: Configured,
    batch_size: int | None,
    progress: bool,
) -> Pairwise:
    """`pairwise` on checked arguments."""
    sided = any(
        isinstance(value, (tuple, list)) or getattr(value, "ndim", 0)
        for value in map(solve.keywords.get, ("rho", "budget"))
    )
    mirrored = same and not sided and known_symmetric(cost)
    wanted = np.ones((len(first), len(second)), bool)
    pairs = np.argwhere(np.triu(wanted) if mirrored else wanted)
    place = np.zeros(wanted.shape, int)
    if mirrored:
        place[pairs[:, 1], pairs[:, 0]] = np.arange(len(pairs))
    place[pairs[:, 0], pairs[:, 1]] = np.arange(len(pairs))

    if batch_size is None:
        batch_size = max(1, min(256, 2**19 // max(shape_of(cost))))
    rounds = -(-len(pairs) // checks.count(batch_size, "batch_size"))
    batches = np.resize(pairs, (rounds, -(-len(pairs) // rounds), 2))
    arguments = cost, jnp.asarray(first), jnp.asarray(second), solve
    found = collect(lambda batch: _batch(*arguments, batch), batches, "pairwise", progress)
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
    return checks.deliver("pairwise", result, 0)


@program()
def _batch(cost: Any, first: Array, second: Array, solve: Configured, pairs: Array) -> Pairwise:
    def one(a: Array, b: Array) -> Pairwise:
        solution = solve(cost, a, b)
        return Pairwise(solution.objective, solution.transport_cost, solution.status)

    return jax.vmap(one)(first[pairs[:, 0]], second[pairs[:, 1]])
