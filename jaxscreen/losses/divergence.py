"""The debiased Sinkhorn divergence."""

from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.dense import Dense
from jaxscreen.core.optimum import dual_of, solution_of
from jaxscreen.core.sinkhorn import Answer, Method, Request
from jaxscreen.core.solution import Solution, Solver
from jaxscreen.core.status import Status
from jaxscreen.core.transport import Transport
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.supports import Cost, CostLike, as_cost, shape_of
from jaxscreen.numerics.arrays import ArrayLike, Scalar
from jaxscreen.numerics.batching import map_alike
from jaxscreen.numerics.floats import Pair, nan_if
from jaxscreen.numerics.programs import is_eager, program, with_default_modes
from jaxscreen.scale.search import find_batchable
from jaxscreen.solvers.sinkhorn import find_symmetric, is_definite, sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import given
from jaxscreen.validation.problem import (
    MAX_ITER,
    Problem,
    Rho,
    validate,
    validate_values,
)
from jaxscreen.validation.relative import Epsilon, Relative
from jaxscreen.validation.starts import Init, as_potentials, started_at


@with_default_modes
def divergence(
    cost: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    rho: Rho = None,
    solver: Solver = sinkhorn,
    tol: Scalar | None = None,
    return_solutions: bool = False,
) -> Any:  # an Array, or with `return_solutions` a pair
    """Returns the Sinkhorn divergence (Feydy et al., 2019; unbalanced: Sejourne et al., 2019).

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
    own = _own_costs(cost)
    bound = getattr(solver, "keywords", {})
    rho = bound.get("rho") if rho is None else rho
    if rho is not None and (len(rho) if isinstance(rho, (tuple, list)) else np.size(rho)) != 1:
        raise ValueError("`rho` must be one number, since a divergence treats both sides alike")
    if rho is not None and bound.get("regularizer", "kl") != "kl":
        raise ValueError('`solver` must use regularizer="kl" in an unbalanced divergence')
    options = bound | given(epsilon=epsilon, rho=rho, tol=tol)
    is_sinkhorn = getattr(solver, "func", solver) is sinkhorn
    # An eager call would rather reuse the program of `sinkhorn`, three times.
    if is_sinkhorn and not is_eager() and options.get("mass") is None:
        return _with_one_solver(cost, a, b, return_solutions, **options)
    options = given(epsilon=epsilon, rho=rho, tol=tol)
    with checks.one_warning("divergence"):
        across = solver(cost, a, b, **options)
        if epsilon is None or isinstance(epsilon, Relative):
            options["epsilon"] = across.epsilon
        if is_sinkhorn:
            options["init"] = None  # a start is for the solve across
        solutions = across, solver(own[0], a, a, **options), solver(own[1], b, b, **options)
    value = _combine([(s.objective if s.excess is None else s.excess, s.status) for s in solutions])
    return (value, solutions) if return_solutions else value


def _own_costs(cost: Cost) -> list[Cost]:
    """Returns the cost within the source, and that within the target."""
    if type(cost) is PointCloud:
        return [cost.between(points, None) for points in (cost.x, cost.targets)]
    if shape_of(cost)[0] != shape_of(cost)[1]:
        raise ValueError(
            f"`cost` must be square, on a support that `a` and `b` share; got shape {cost.shape}. "
            "Use js.PointCloud for two supports"
        )
    return [cost, cost]


@program()
def _combine(terms: list[Pair]) -> Array:
    """Returns the divergence, from objectives without their terms in the masses, which cancel."""
    (across, first, second), statuses = zip(*terms, strict=True)
    return nan_if(across - (first + second) / 2, reduce(jnp.maximum, statuses) > Status.APPROXIMATE)


def _with_one_solver(
    cost: Cost,
    a: ArrayLike | None,
    b: ArrayLike | None,
    whole: bool,
    epsilon: Epsilon = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
    rho: Rho = None,
    regularizer: str = "kl",
    init: Init = None,
    **_: object,
) -> Any:
    """Returns `divergence` for the options of `sinkhorn`, and its Solutions if they are wanted."""
    problem = validate(cost, a, b, epsilon, tol, max_iter, rho, regularizer)
    value, finalized = _solve_terms(problem, as_potentials(init, problem), whole)
    reports = map(partial(report, "divergence"), _terms(problem, None), finalized)
    return (value, tuple(reports)) if whole else value


def _terms(problem: Problem, epsilon: Array | None) -> list[Problem]:
    """Returns `problem`, and those of each measure against itself at `epsilon`."""
    sides = zip(_own_costs(problem.cost), (problem.a, problem.b), strict=True)
    return [problem, *(replace(problem, cost=c, a=w, b=w, epsilon=epsilon) for c, w in sides)]


@program("whole")
def _solve_terms(
    problem: Problem, init: Pair | None, whole: bool
) -> tuple[Array, list[Finalized[Solution]]]:
    across = started_at(init, validate_values(problem))
    problems = _terms(problem, across.transport.epsilon)
    own = [validate_values(term, offsets=False).transport for term in problems[1:]]
    transports = [across.transport, *own]
    request = lax.stop_gradient(across.request)
    cold = request._replace(init=None)

    def general(transport: Transport, request: Request = cold) -> Answer:
        return find_batchable(transport.frozen(), request, Method())

    definite = is_definite(problems[1].cost, None)
    itself = partial(find_symmetric, request=cold) if definite else general
    if itself is general and init is None:
        answers = map_alike(general, transports)
    else:
        # Stacking two stored costs would take longer than the few products with them.
        each = map if definite and isinstance(own[0].kernel, Dense) else map_alike
        answers = [general(across.transport, request), *each(itself, own)]
    terms = list(zip(transports, answers, strict=True))
    value = _combine([(dual_of(*term), term[1].status) for term in terms])
    solutions = [
        solution_of(*term, across.cost_error(jnp.abs(term[1].cost))) for term in terms * whole
    ]
    return value, list(map(finalize_solution, problems, [across] * 3, solutions))
