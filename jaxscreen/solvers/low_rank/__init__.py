"""Low-rank Sinkhorn (Scetbon, Cuturi and Peyre, 2021).

Sections, equations and algorithms are numbered as in the paper's supplement.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, final_status
from jaxscreen.core.transport import Transport, blocks_of, log_mass_ratio
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.factored import Factored
from jaxscreen.geometry.supports import CostLike
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_key, cast
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot, total, weighted_sum
from jaxscreen.numerics.trees import select
from jaxscreen.scale.choose import as_blocks, materialise
from jaxscreen.solvers.low_rank import start
from jaxscreen.solvers.low_rank.descent import Descent, descend
from jaxscreen.solvers.low_rank.model import Model, penalty
from jaxscreen.solvers.low_rank.result import LowRankPlan, differentiable
from jaxscreen.validation import checks
from jaxscreen.validation.problem import Problem, Rho, validate, validate_values, weights_of
from jaxscreen.validation.relative import in_units
from jaxscreen.validation.weights import as_weights

_SPARE_COMPONENTS = 10
_SPARE_STEPS = 30


@with_default_modes
def low_rank(
    cost: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    key: Array,
    rank: int,
    epsilon: Scalar = 0.0,
    tol: Scalar = 1e-4,
    max_iter: Scalar = 2000,
    inner: ArrayLike | None = None,
    min_inner: Scalar = 1e-10,
    init: str | Solution = "clusters",
    rho: Rho = None,
) -> Solution:
    """Returns a plan `P = Q diag(1 / g) R^T` that minimises `<C, P> - epsilon * H(Q, R, g)`.

    The constraints are `Q 1 = a`, `R 1 = b` and `Q^T 1 = R^T 1 = g`. The plan is feasible, so
    its cost bounds the unregularised one from above. The problem is not convex: `converged`
    means a local minimum, which can depend on `key`. A step is linear in n + m for a squared
    Euclidean or `Factored` cost. `plan.q`, `plan.r` and `plan.g` are the factors.

    With `rho`, the first two constraints become `rho * KL` penalties, and the plan has any mass.
    `marginal_error` then measures how far the factors are from sharing one `g`.

    Args:
        cost: a finite cost; forbidden pairs are an error.
        a, b, rho: as in `sinkhorn`.
        key: a JAX random key.
        rank: the number of components.
        epsilon: the weight of `H = -sum x (log x - 1)` over the factors scaled to mass 1.
        tol: the marginal error, and the relative gain per step at which the descent ends.
        max_iter: the most mirror steps to take.
        inner: a fixed g (LOT-F), scaled to the mass of the plan.
        min_inner: the least share of the mass in a component. It is the paper's alpha.
        init: `"clusters"` starts from k-means on the points, or on the rows of a matrix;
            `"rank2"` from the paper's construction; `"random"` from a random plan; and a
            Solution of this rank from its factors.

    >>> import jax, jaxscreen as js
    >>> cloud = js.PointCloud([0.0, 0.0, 9.0, 9.0], [1.0, 10.0])
    >>> round(float(js.low_rank(cloud, key=jax.random.key(0), rank=2).transport_cost), 2)
    1.0
    """
    problem = validate(cost, a, b, 0.0 if epsilon is None else epsilon, tol, max_iter, rho)
    n, m = problem.shape
    rank = checks.rank(rank, (n, m), problem.dtype)
    if inner is not None:
        inner = cast(as_weights(inner, "inner"), problem.dtype)
        if inner.shape != (rank,):
            raise ValueError(
                f"`inner` must have shape ({rank},), one per component; got {inner.shape}"
            )
    earlier = None
    if isinstance(init, Solution):
        plan = init.plan
        if not isinstance(plan, LowRankPlan) or plan.q.shape + plan.r.shape != (n, rank, m, rank):
            raise ValueError(
                f"`init` must be a low-rank Solution of shape {(n, m)} and rank {rank}"
            )
        earlier = cast(plan.q, problem.dtype), cast(plan.r, problem.dtype)
    name = "" if earlier else checks.choice(init, "init", ("clusters", "rank2", "random"))
    alpha = checks.scalar(min_inner, "min_inner", problem.dtype)
    result = _solve(problem, as_key(key), inner, alpha, earlier, rank, name)
    return report("low_rank", problem, result)


def _find(
    rank: int,
    init: str,
    model: Model,
    earlier: Pair | None,
    points: Array | None,
    key: Array,
    tol: Array,
    max_iter: Array,
) -> Descent:
    """Returns the descent from the start that `init` names, or from an `earlier` Q and R."""
    if earlier:
        first = start.resumed(model, *earlier)
    elif init != "clusters":
        first = start.perturbed(key, model, rank, init == "rank2")
    elif points is not None:
        first = start.clusters(key, model, rank, points)
    else:
        # Rows of a matrix cluster less cleanly than points, so spare components are merged away.
        free = model._replace(lower=0 * tol, upper=jnp.inf)
        wide = start.clusters(key, free, rank + min(rank, _SPARE_COMPONENTS))
        found = descend(free, wide, jnp.maximum(tol, 1e-3), jnp.minimum(max_iter, _SPARE_STEPS))
        first = start.merged(free, found.point.factors, rank)
    return descend(model, first, tol, max_iter)


def _best_multiple(problem: Transport, inverse_rho: Array, value: Array) -> Pair:
    """Returns the best mass for a relaxed plan that has `value` at mass 1, and its objective."""
    rows, columns = problem.sides
    shares = jnp.where(inverse_rho.any(), safe_divide(inverse_rho, inverse_rho.sum()), 0.5)
    gap = log_mass_ratio(columns, rows)
    log_growth = shares * (jnp.stack([gap, -gap]) - value * inverse_rho[::-1])
    mass = rows.mass * jnp.exp(log_growth[0])
    masses = jnp.stack([rows.mass, columns.mass])
    return mass, mass * value + penalty(masses, log_growth, inverse_rho)


def _solution(
    problem: Transport, model: Model, search: Callable[[Model], Descent], tol: Array
) -> Solution:
    """Returns the Solution, from the plan of mass 1 that `search` finds on the kernel's cost."""
    offsets = jnp.concatenate([side.offset + 0 * side.shares for side in problem.sides])
    if model.inverse_rho is not None:
        # For a relaxed marginal, offsets in the cost are the same as other weights.
        tilt, saving = model.tilt_towards(-offsets, model.inverse_rho)
        model = model._replace(weights=model.marginals(tilt))
    found = search(lax.stop_gradient(model)._replace(kernel=model.kernel.frozen()))
    optimum, g, _, mean, sums, value = differentiable(model, *found[:2])

    marginals = model.marginals(optimum.tilt)
    factors = marginals * jnp.exp(optimum.log_shares)
    ratios = safe_divide(sums[::-1], g)
    cost = dot(sums[0] * ratios[0], mean)
    offset = weighted_sum(offsets, marginals)
    if model.inverse_rho is None:
        # At epsilon = 0 the cost is the objective, whose derivative is the envelope theorem's.
        at_zero = lax.stop_gradient(cost - value) + value
        cost, value = select(model.epsilon > 0, (cost, value), (at_zero, at_zero))
        mass = problem.rows.mass
        objective = mass * (value + offset)
    else:
        mass, objective = _best_multiple(problem, model.inverse_rho, value - saving)
    missed = jnp.sum(factors * model.per_point(ratios), axis=0) - marginals
    error = lax.stop_gradient(total(jnp.abs(missed))) + 2 * limits(tol).rounding
    q, r = model.split(mass * factors)
    return Solution(
        transport_cost=mass * (cost + offset),
        objective=objective,
        f=None,
        g=None,
        plan=LowRankPlan(q.T, r.T, mass * g, blocks_of(problem), tuple(model.split(offsets))),
        marginal_error=error,
        status=final_status(found.status, error <= tol, Status.STALLED),
        n_iter=found.n_iter,
        epsilon=model.epsilon,
    )


@program("rank", "init")
def _solve(
    problem: Problem,
    key: Array,
    inner: Array | None,
    alpha: Array,
    earlier: Pair | None,
    rank: int,
    init: str,
) -> Finalized[Solution]:
    # The factors have an epsilon of their own, which may be 0.
    epsilon = in_units(problem.epsilon, problem.cost, *weights_of(problem))
    validated = validate_values(
        replace(problem, epsilon=jnp.ones_like(epsilon)),
        lambda cost, b, _: as_blocks(cost, b),
        drop_padding=True,
    )
    transport = validated.transport
    kernel = blocks_of(transport)
    points = None if isinstance(problem.cost, Factored) else getattr(kernel, "x", None)
    if kernel.factors() is None:
        kernel = materialise(kernel)
        finite = kernel.frozen().map(lambda cost: jnp.all(jnp.abs(cost) < FORBIDDEN, axis=1))
        validated = validated.with_errors(finite_cost=~finite.all())
    validated = validated.with_errors(
        epsilon_or_0=checks.bad_amount(epsilon),
        inner=inner is not None and ~jnp.all((inner > 0) & jnp.isfinite(inner)),
        min_inner=~((alpha >= 0) & (alpha * rank <= 1 + 1e-6)),
        init=earlier is not None and jnp.isnan(sum(map(total, earlier))),
    )
    weights = jnp.append(transport.rows.shares, transport.columns.shares)
    model = Model(kernel, epsilon, weights, alpha, jnp.inf)
    if inner is not None:
        model = model._replace(lower=inner / inner.sum(), upper=inner / inner.sum())
    if problem.rho is not None:
        model = model._replace(inverse_rho=1 / problem.rho)
    find = in_groups(partial(_find, rank, init), rank * sum(kernel.shape))
    given = lax.stop_gradient((earlier, points, key, *validated.request[:2]))
    solution = _solution(transport, model, lambda model: find(model, *given), problem.tol)
    return finalize_solution(problem, validated, solution)
