"""From a compiled solver's result to the caller's: size classes, exceptions and warnings."""

from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.core.dense import Dense
from jaxscreen.core.optimum import is_resolved
from jaxscreen.core.plan import Plan
from jaxscreen.core.solution import Solution, Source
from jaxscreen.core.status import Status, final_status
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.grid import Grid
from jaxscreen.geometry.supports import numbers_in
from jaxscreen.numerics.arrays import is_readable, resized
from jaxscreen.numerics.programs import is_eager
from jaxscreen.numerics.sizes import placed, size_class
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.sketches.plan import with_sparse_methods
from jaxscreen.validation import checks
from jaxscreen.validation.problem import Problem, Validated, has_padding, weights_of

R = TypeVar("R", bound=checks.Result)
P = TypeVar("P", bound=Plan)


@pytree
class _Input:
    """Stands for the caller's matrix in a plan. A compiled function copies an input it returns."""


class Finalized(NamedTuple, Generic[R]):
    """What a compiled solver returns."""

    result: R
    error_code: Array


def _is_stored(node: object) -> bool:
    return isinstance(node, (Dense, _Input))


def without_input(plan: P, problem: Problem) -> P:
    """Returns the plan as it leaves a program, after which it may be batched in any way."""

    def leaving(node: Any) -> Any:
        if not isinstance(node, Dense):
            return node
        return _Input() if node.cost is problem.cost else Dense(node.cost)

    return jax.tree.map(leaving, plan, is_leaf=_is_stored)


def with_input(plan: P, solved: Problem, shape: tuple[int, int]) -> P:
    """Returns the plan that a program gave for `solved`, whole and in the caller's shape."""

    def restored(node: Any) -> Any:
        return Dense(solved.cost) if isinstance(node, _Input) else node  # type: ignore[arg-type]

    plan = jax.tree.map(restored, plan, is_leaf=_is_stored)
    return plan if solved.shape == shape else plan.resized(*shape) or plan


def finalize_solution(
    problem: Problem, validated: Validated, solution: Solution
) -> Finalized[Solution]:
    """Returns a compiled solver's result, for `report` to complete."""
    values = "transport_cost", "objective", "marginal_error"
    solution, code = checks.finalize(solution, validated.error_code, values, ("f", "g", "excess"))
    # This comes last, so that potentials alone need no pass over the cost.
    if solution.mean_cost is not None:
        resolved = is_resolved(validated.cost_error(jnp.abs(solution.mean_cost)), solution.epsilon)
        status = final_status(solution.status, resolved, Status.APPROXIMATE)
        solution = replace(solution, status=status, mean_cost=None)
    plan = without_input(with_sparse_methods(solution.plan.nan_if(code > 0)), problem)
    on_support = solution.on_support if isinstance(problem.cost, Grid) else None
    solution = replace(solution, plan=plan, on_support=on_support, centres=validated.centres)
    return Finalized(solution, code)


def padded(problem: Problem) -> Problem:
    """Returns an eager call's problem in its size class, and any other on the device."""
    cost = problem.cost
    is_cloud = isinstance(cost, PointCloud) and not cost.chunk
    arrays = [*numbers_in(cost), *jax.tree.leaves((problem.a, problem.b))]
    suits = is_eager() and (is_cloud or isinstance(cost, (Array, np.ndarray)))
    shape = size_class(*problem.shape, cheap=is_cloud) if suits else None
    if shape is None or not all(map(is_readable, arrays)):
        return on_device(problem)
    a, b = (
        resized(w, k, fill=0, copy=True)
        for w, k in zip(weights_of(problem, np), shape, strict=True)
    )
    counts: Any = np.array((-1, -1) if has_padding(cost) else problem.shape, np.int32)
    if isinstance(cost, PointCloud):
        cost = cost.between(
            resized(cost.x, shape[0], copy=True), resized(cost.targets, shape[1], copy=True)
        )
    else:
        cost = resized(cost, *shape, copy=True)  # type: ignore[arg-type]
    # The host's copies go where the caller's arrays were committed to.
    committed = [x for x in arrays if isinstance(x, Array) and x.committed]
    tol = placed(problem.tol, committed[0]) if committed else problem.tol
    centred = problem.centred and (resized(problem.centred[0], *shape), problem.centred[1])
    return replace(problem, cost=cost, a=a, b=b, counts=counts, tol=tol, centred=centred)


def on_device(problem: Problem) -> Problem:
    """Returns `problem` with its cost as JAX arrays, which the caller cannot change later."""
    return replace(problem, cost=jax.tree.map(jnp.asarray, problem.cost))


def laid_out(result: Any, problem: Problem) -> Any:
    """Returns `result` with its potentials in the caller's sizes, and `g` sharded like the columns.

    On an explicit mesh, a program takes any vector of length n for one of the rows.
    """
    n, m = problem.shape
    if result.f is None or result.g is None:
        return result
    if (result.f.size, result.g.size) != (n, m):
        f, g = placed((resized(result.f, n), resized(result.g, m)), result.status)
        result = replace(result, f=f, g=g)
    if n != m or not jax.typeof(result.g).sharding.mesh.explicit_axes:
        return result
    columns = problem.cost.targets if isinstance(problem.cost, PointCloud) else problem.b
    axis = jax.typeof(columns).sharding.spec[0] if isinstance(columns, Array) else None
    sharding = jax.typeof(result.g).sharding.update(spec=jax.P(axis))
    return replace(result, g=jax.sharding.reshard(result.g, sharding))


def report(
    name: str, problem: Problem, finalized: Finalized[Solution], solved: Problem | None = None
) -> Solution:
    """Returns the Solution in the caller's shapes, after raising or warning.

    `solved` is what the program was given, if that was `padded(problem)`.
    """
    solution, code = finalized
    solved = solved or on_device(problem)
    cost = solved.cost
    n, m = problem.shape
    if isinstance(cost, PointCloud) and solved.counts is not None:
        y = resized(cost.targets, m) if has_padding(problem.cost) else None
        cost = cost.between(resized(cost.x, n), y)
    elif solved.counts is not None:
        cost = resized(cost, n, m)  # type: ignore[arg-type]
    a, b = (w if isinstance(w, Array) else np.array(w) for w in weights_of(problem, np))
    source = Source(cost, a, b, problem.rho, problem.displacement, problem.mass, problem.origin)
    solution = replace(solution, plan=with_input(solution.plan, solved, (n, m)), source=source)
    # This waits for the program, so it comes after the work that can overlap with it.
    caution = checks.caution_for(solution.marginal_error, problem.tol, solution.cost_error)
    checks.raise_or_warn(name, solution.status, code, caution)
    return laid_out(solution, problem)
