"""From a compiled solver's result to the caller's: size classes, second programs and warnings."""

from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.core.dense import Dense
from jaxscreen.core.plan import Plan
from jaxscreen.core.solution import Solution, Source
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.grid import Grid
from jaxscreen.geometry.supports import Cost, function_of, numbers_in, shape_of
from jaxscreen.numerics.arrays import cast, on_host, resized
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
    doubt: Array | None = None  # an estimate of the error that the result itself cannot show


def without_input(plan: P, problem: Problem) -> P:
    """Returns the plan as it leaves a program. Users may batch its products in any way."""

    def is_dense(node: object) -> bool:
        return isinstance(node, Dense)

    def leaving(node: Any) -> Any:
        return (
            Dense(leaving(node.cost))
            if is_dense(node)
            else _Input()
            if node is problem.cost
            else node
        )

    return jax.tree.map(leaving, plan, is_leaf=is_dense)


def with_input(plan: P, solved: Problem, shape: tuple[int, int]) -> P:
    """The plan that a program gave for the problem it `solved`, whole and in the caller's shape."""
    if function_of(solved.cost) is None:
        is_input = lambda node: isinstance(node, _Input)  # noqa: E731
        plan = jax.tree.map(
            lambda leaf: solved.cost if is_input(leaf) else leaf, plan, is_leaf=is_input
        )
    return plan if solved.shape == shape else plan.resized(*shape) or plan


def finalize_solution(
    problem: Problem, validated: Validated, solution: Solution
) -> Finalized[Solution]:
    """The last step of every compiled solver. `hand_over` completes its result."""
    values = "transport_cost", "objective", "marginal_error"
    solution, error_code = checks.finalize(
        solution, validated.error_code, values, ("f", "g", "excess")
    )
    plan = without_input(with_sparse_methods(solution.plan.nan_if(error_code > 0)), problem)
    on_support = solution.on_support if isinstance(problem.cost, Grid) else None
    return Finalized(replace(solution, plan=plan, on_support=on_support), error_code)


def padded(problem: Problem) -> Problem:
    """A plain call's problem in its size class. Any other is returned as it is, on the device."""
    cost, (n, m) = problem.cost, problem.shape
    cloud = cost if isinstance(cost, PointCloud) and not cost.chunk else None
    arrays = [*numbers_in(cost), *(w for w in (problem.a, problem.b) if w is not None)]
    suits = (
        (cloud or isinstance(cost, (Array, np.ndarray)))
        and is_eager()
        and all(map(on_host, arrays))
    )
    shape = size_class(n, m, cheap=cloud is not None) if suits else None
    if shape is None:
        return on_device(problem)
    a, b = (
        resized(w, k, fill=0).copy() for w, k in zip(weights_of(problem, np), shape, strict=True)
    )
    if cloud:
        cost = cloud.between(
            resized(cloud.x, shape[0]).copy(), resized(cloud.targets, shape[1]).copy()
        )
    else:
        cost = resized(np.array(cost) if shape == (n, m) else cost, *shape)  # type: ignore[arg-type]
    # The host's copies go where the caller's arrays were committed to.
    like = next((x for x in arrays if isinstance(x, Array) and x.committed), None)
    counts = cast(np.array((-1, -1) if has_padding(problem.cost) else (n, m)), np.int32)
    return replace(
        problem, cost=cost, a=a, b=b, counts=counts if like is None else placed(counts, like)
    )


def on_device(problem: Problem) -> Problem:
    """`problem` with its cost as JAX arrays, which a result can keep whatever the caller does."""
    return replace(problem, cost=jax.tree.map(jnp.asarray, problem.cost))


def report(
    name: str, problem: Problem, finalized: Finalized[Solution], solved: Problem | None = None
) -> Solution:
    """The Solution for the caller, after raising or warning.

    `solved` is what the program was given, if that was `padded(problem)`.
    """
    (solution, error_code, _), solved = finalized, solved or on_device(problem)
    caution = checks.caution_for(solution.marginal_error, problem.tol)
    checks.raise_or_warn(name, solution.status, error_code, caution)
    f, g, cost = solution.f, solution.g, solved.cost
    if solved.counts is not None and f is not None and g is not None:
        if solved.shape != problem.shape:
            f, g = placed(tuple(map(resized, (f, g), problem.shape)), f)
        cost = _cut(problem.cost, cost)
    a, b = (w if isinstance(w, Array) else np.array(w) for w in weights_of(problem, np))
    return replace(
        solution,
        f=f,
        g=g,
        plan=with_input(solution.plan, solved, problem.shape),
        source=Source(cost, a, b, problem.rho, problem.displacement, problem.mass, problem.origin),
    )


def _cut(given: Cost, larger: Cost) -> Cost:
    """The caller's cost, as a view of its padded copy."""
    if isinstance(given, PointCloud) and isinstance(larger, PointCloud):
        y = None if given.y is None else resized(larger.targets, len(given.y))
        return given.between(resized(larger.x, len(given.x)), y)
    return resized(larger, *shape_of(given))  # type: ignore[arg-type]
