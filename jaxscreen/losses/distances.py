"""Scalar losses built on a solver."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxscreen.calls import checks
from jaxscreen.calls.configured import Configured
from jaxscreen.calls.problem import Problem, pose, weights_of
from jaxscreen.entropic.solution import Solver, penalty
from jaxscreen.fixed_point.status import Status
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.kernels.choose import as_cost, shape_of
from jaxscreen.numerics.arrays import as_array, is_traced
from jaxscreen.numerics.floats import safe_sqrt, spoil
from jaxscreen.numerics.programs import program
from jaxscreen.solvers.sinkhorn import sinkhorn, sinkhorn_with_itself


def given(**options: Any) -> dict[str, Any]:
    """The options that are not None, so that a solver keeps its own defaults for the rest."""
    return {name: value for name, value in options.items() if value is not None}


def divergence(
    cost: Any,
    a: Any = None,
    b: Any = None,
    *,
    epsilon: Any = None,
    rho: Any = None,
    solver: Solver = sinkhorn,
    tol: Any = None,
    return_solutions: bool = False,
) -> Any:
    """The debiased Sinkhorn divergence (Feydy et al., 2019; unbalanced: Sejourne et al., 2019).

    `OT(a, b) - OT(a, a) / 2 - OT(b, b) / 2 + epsilon * (sum(a) - sum(b))^2 / 2`, where OT is the
    solver's `objective`. If any of the three solves fails, the value and its gradient are NaN;
    `APPROXIMATE` is not a failure.

    Args:
        cost: a `PointCloud`, a `Grid`, or a square matrix on a support that `a` and `b` share.
        a, b: weights, uniform by default.
        epsilon: one value for all three terms. By default, the solver's default for `OT(a, b)`.
        rho: None for balanced transport, or one number.
        solver: any solver, with its own options bound by `functools.partial`.
        tol: the tolerance of all three solves; by default the solver's own.
        return_solutions: return `(value, (ab, aa, bb))`, which suits `has_aux=True`.

    >>> import jaxscreen as js
    >>> round(float(js.divergence(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.5)), 3)
    4.0
    """
    cost = as_cost(cost)
    if type(cost) is PointCloud:
        own = [PointCloud(points, None, cost.cost, cost.chunk) for points in (cost.x, cost.targets)]
    elif shape_of(cost)[0] == shape_of(cost)[1]:
        own = [cost, cost]
    else:
        raise ValueError(
            f"`cost` must be square, on a support that `a` and `b` share; got shape {cost.shape}. "
            "Use js.PointCloud for two supports"
        )
    bound = getattr(solver, "keywords", {})
    rho = bound.get("rho") if rho is None else rho
    if rho is not None and (isinstance(rho, (tuple, list)) or as_array(rho, "rho").ndim):
        raise ValueError("`rho` must be one number, since a divergence treats both sides alike")
    if rho is not None and bound.get("regularizer", "kl") != "kl":
        raise ValueError('`solver` must use regularizer="kl" in an unbalanced divergence')
    with_itself = solver
    if getattr(solver, "func", solver) is sinkhorn:
        with_itself = functools.partial(sinkhorn_with_itself, **given(**{**bound, "init": None}))

    options = given(epsilon=epsilon, rho=rho, tol=tol)
    with checks.muted():
        across = solver(cost, a, b, **options)
        options.setdefault("epsilon", across.epsilon)
        solutions = (
            across,
            with_itself(own[0], a, a, **options),
            with_itself(own[1], b, b, **options),
        )
    weights = [1.0 if w is None or rho is None else as_array(w, "a") for w in (a, b)]
    value, status = _combine([(s.objective, s.status) for s in solutions], across.epsilon, weights)
    value = checks.deliver("divergence", value, 0, status)
    return (value, solutions) if return_solutions else value


@program()
def _combine(
    terms: list[tuple[Array, Array]], epsilon: Array, weights: list[Array]
) -> tuple[Array, Array]:
    (across, first, second), statuses = zip(*terms, strict=True)
    a, b = (jnp.sum(jnp.asarray(w, across.dtype)) for w in weights)
    status = jnp.max(jnp.stack(statuses))
    value = across - (first + second) / 2 + epsilon * (a - b) ** 2 / 2
    return spoil(value, status > Status.APPROXIMATE), status


def wfr_distance(
    cost: Any,
    a: Any = None,
    b: Any = None,
    *,
    epsilon: Any = None,
    rho: Any = 1.0,
    solver: Solver = sinkhorn,
    tol: Any = None,
) -> Array:
    """The Wasserstein-Fisher-Rao distance between two measures of any mass.

    `sqrt(<C, P> + rho * KL(P 1 | a) + rho * KL(P^T 1 | b))` at the plan of the `"entropy"`
    regulariser. The entropy blurs the plan, so a measure's distance to itself is above 0 and
    falls with epsilon. A failed solve gives NaN.

    Args:
        cost: a `PointCloud` or `Grid` with `cost=js.costs.wfr(eta)`, or such a matrix.
        a, b, epsilon, solver, tol: as in `divergence`.
        rho: the price of creating and destroying mass.

    >>> import jaxscreen as js
    >>> here = js.PointCloud([0.0], cost=js.costs.wfr(1.0))
    >>> round(float(js.wfr_distance(here, [1.0], [9.0], epsilon=1e-3)), 2)
    2.0
    """
    if rho is None:
        raise ValueError("`rho` must be a positive number; the WFR distance is unbalanced")
    problem = pose(cost, a, b, epsilon, 0 if tol is None else tol, 1, rho)
    solve = Configured.of(solver, regularizer="entropy", **given(epsilon=problem.epsilon, tol=tol))
    value, status = _wfr(problem, solve)
    if not is_traced(status) and status == Status.INVALID_INPUT:
        solve(cost, a, b, rho=rho)  # raises the error that names the argument
    return checks.deliver("wfr_distance", value, 0, status)


@program()
def _wfr(problem: Problem, solve: Configured) -> tuple[Array, Array]:
    assert problem.rho is not None
    solution = solve(problem.cost, problem.a, problem.b, rho=problem.rho)
    squared = solution.transport_cost + penalty(
        problem.rho, solution.plan.marginals(), weights_of(problem)
    )
    return spoil(safe_sqrt(squared), solution.status > Status.APPROXIMATE), solution.status
