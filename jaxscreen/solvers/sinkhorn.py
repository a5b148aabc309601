"""Exact entropic transport (Cuturi, 2013; unbalanced: Chizat et al., 2018)."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxscreen.core.dense import Dense
from jaxscreen.core.optimum import solution_of
from jaxscreen.core.sinkhorn import EXACT, Answer, Method, Request
from jaxscreen.core.solution import Solution
from jaxscreen.core.symmetric import solve_symmetric
from jaxscreen.core.transport import Transport
from jaxscreen.eager.progress import counting_sweeps, show_sweep
from jaxscreen.eager.results import Finalized, finalize_solution, padded, report
from jaxscreen.geometry.costs import is_convex
from jaxscreen.geometry.grid import Grid
from jaxscreen.geometry.supports import (
    Cost,
    CostLike,
    function_of,
    has_one_support,
    may_hold_penalties,
)
from jaxscreen.numerics.arrays import ArrayLike, Scalar, resized
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import Pair
from jaxscreen.numerics.programs import is_eager, program, with_default_modes
from jaxscreen.scale.search import find_batchable
from jaxscreen.solvers.partial import solve_partial
from jaxscreen.validation import checks
from jaxscreen.validation.epsilon import partial_epsilon
from jaxscreen.validation.problem import MAX_ITER, Problem, Rho, validate, validate_values
from jaxscreen.validation.relative import Epsilon
from jaxscreen.validation.starts import Init, as_potentials, started_at


@with_default_modes
def sinkhorn(
    cost: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
    rho: Rho = None,
    regularizer: str = "kl",
    init: Init = None,
    mass: Scalar | None = None,
    progress: bool = False,
) -> Solution:
    """Returns the plan with marginals `a` and `b` that minimises `<C, P> + epsilon * R(P)`.

    With `rho`, the marginals are only penalised, by `rho * (KL(P 1 | a) + KL(P^T 1 | b))`.

    Args:
        cost: an (n, m) array, where inf forbids a pair; a `PointCloud`; a `Grid`; or a
            BCOO matrix, where absent pairs are forbidden.
        a, b: weights of the rows and columns; uniform with mass 1 by default.
        epsilon: the regularisation, in the cost's units. By default, 0.05 times the standard
            deviation of the cost.
        tol: the `marginal_error` to reach.
        max_iter: the most sweeps to use.
        rho: None for balanced transport, a number, or one number per side; inf pins a side.
        regularizer: `"kl"` for `R = KL(P | a x b)`, `"entropy"` for `R = sum P (log P - 1)`.
        init: a Solution or potentials `(f, g)` to start from. A poor start is dropped.
        mass: move only this much, with marginals at most `a` and `b`. Not with `rho` or `init`.
        progress: show the error after each sweep. Under a transform nothing is shown.

    >>> import jaxscreen as js
    >>> sol = js.sinkhorn(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.01)
    >>> round(float(sol.transport_cost), 2), bool(sol.converged)
    (4.0, True)
    """
    problem = validate(cost, a, b, epsilon, tol, max_iter, rho, regularizer)
    if mass is not None:
        if rho is not None or init is not None:
            raise ValueError("`mass` asks for partial transport, which takes no `rho` or `init`")
        problem = replace(problem, mass=checks.scalar(mass, "mass", problem.dtype))
    larger = padded(problem)
    if mass is not None:
        return report("sinkhorn", problem, _solve_partial(larger), larger)
    start = as_potentials(init, problem)
    if start and larger.counts is not None:
        start = resized(start[0], larger.shape[0]), resized(start[1], larger.shape[1])
    # A padded call would rather share the usual program.
    usual = start is not None or larger.counts is not None or progress
    if a is b and not usual and is_definite(problem.cost, rho):
        return report("sinkhorn", problem, _solve_symmetric(problem))
    if progress and is_eager():
        with counting_sweeps():
            finalized = jax.block_until_ready(
                _solve(larger, start, EXACT._replace(show=show_sweep))
            )
    else:
        finalized = _solve(larger, start, EXACT)
    return report("sinkhorn", problem, finalized, larger)


def is_definite(cost: Cost, rho: Rho) -> bool:
    """Returns whether `find_symmetric` is known to suit a measure against itself."""
    function = function_of(cost)
    one_rho = not isinstance(rho, (tuple, list)) and np.size(rho) == 1  # type: ignore[arg-type]
    return function is not None and is_convex(function) and has_one_support(cost) and one_rho


def find_symmetric(transport: Transport, request: Request) -> Answer:
    """Returns `solve_symmetric`. A batch needs no groups for a few products with stored kernels."""
    search = solve_symmetric
    if not isinstance(transport.kernel, Dense):
        search = in_groups(search, transport.kernel.footprint)
    return search(transport.frozen(), lax.stop_gradient(request))


def solve(transport: Transport, request: Request, method: Method) -> Solution:
    """Returns the Solution, for `finalize_solution` to complete."""
    answer = find_batchable(transport.frozen(), lax.stop_gradient(request), method)
    return solution_of(transport, answer)


@program()
def _solve_partial(problem: Problem) -> Finalized[Solution]:
    validated = validate_values(problem, offsets=False)
    mass = problem.mass
    assert mass is not None
    most = jnp.minimum(*(side.mass for side in validated.transport.sides))
    validated = validated.with_errors(
        partial=~((mass > 0) & (mass <= most * (1 + problem.mass_slack)))
    )
    mass = jnp.minimum(mass, most)
    transport = validated.transport
    if problem.epsilon is None and not isinstance(problem.cost, Grid):
        epsilon = partial_epsilon(transport, mass, may_hold_penalties(problem.cost))
        transport = replace(transport, epsilon=epsilon)
    solution = solve_partial(transport, mass, validated.request)
    return finalize_solution(problem, validated, solution)


@program("method")
def _solve(problem: Problem, init: Pair | None, method: Method) -> Finalized[Solution]:
    validated = started_at(init, validate_values(problem))
    solution = solve(validated.transport, validated.request, method)
    return finalize_solution(problem, validated, solution)


@program()
def _solve_symmetric(problem: Problem) -> Finalized[Solution]:
    validated = validate_values(problem, offsets=False)
    transport = replace(validated.transport, symmetric=True)
    answer = find_symmetric(transport, validated.request)
    return finalize_solution(problem, validated, solution_of(transport, answer))
