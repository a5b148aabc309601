"""Low-rank Sinkhorn (Scetbon, Cuturi and Peyre, 2021)."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, final_status
from jaxscreen.core.transport import Transport, blocks_of
from jaxscreen.core.values import marginal_error
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.factored import Factored
from jaxscreen.geometry.supports import Cost, CostLike
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_key, cast
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total, weighted_sum
from jaxscreen.scale.choose import as_blocks, materialise
from jaxscreen.solvers.low_rank.descent import Descent, Model, descend
from jaxscreen.solvers.low_rank.projection import Constraints
from jaxscreen.solvers.low_rank.relaxed import mass_and_objective, tilted, without_offset
from jaxscreen.solvers.low_rank.result import LowRankPlan, differentiable
from jaxscreen.solvers.low_rank.start import STARTS, merged, resumed, start
from jaxscreen.validation import checks
from jaxscreen.validation.problem import Problem, Rho, validate, validate_values, weights_of
from jaxscreen.validation.relative import as_epsilon, in_units
from jaxscreen.validation.weights import as_weights

_SPARE, _SPARE_STEPS = 10, 30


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
    """Minimise `<C, P> - epsilon * H(Q, R, g)` over plans `P = Q diag(1 / g) R^T`.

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
        min_inner: the least share of the mass in a component. Above 0 the projection is
            Dykstra's, and at 0 it is IBP.
        init: `"clusters"` starts from k-means on the points, or on the rows of a matrix;
            `"rank2"` from the paper's construction; `"random"` from a random plan; and a
            Solution of this rank from its factors.

    >>> import jax, jaxscreen as js
    >>> cloud = js.PointCloud([0.0, 0.0, 9.0, 9.0], [1.0, 10.0])
    >>> round(float(js.low_rank(cloud, key=jax.random.key(0), rank=2).transport_cost), 2)
    1.0
    """
    problem = validate(cost, a, b, None, tol, max_iter, rho)
    rank = checks.rank(rank, problem.shape, problem.dtype)
    if inner is not None:
        inner = cast(as_weights(inner, "inner"), problem.dtype)
        if inner.shape != (rank,):
            raise ValueError(
                f"`inner` must have shape ({rank},), one per component; got {inner.shape}"
            )
    result = _solve(
        problem,
        as_key(key),
        as_epsilon(0.0 if epsilon is None else epsilon, problem.dtype),
        inner,
        checks.scalar(min_inner, "min_inner", problem.dtype),
        _factors_of(init, problem, rank) if isinstance(init, Solution) else None,
        rank,
        "" if isinstance(init, Solution) else checks.choice(init, "init", STARTS),
    )
    return report("low_rank", problem, result)


def _factors_of(init: Solution, problem: Problem, rank: int) -> Pair:
    plan, (n, m) = init.plan, problem.shape
    if not isinstance(plan, LowRankPlan) or (plan.q.shape, plan.r.shape) != ((n, rank), (m, rank)):
        raise ValueError(f"`init` must be a low-rank Solution of shape {(n, m)} and rank {rank}")
    return cast(plan.q, problem.dtype), cast(plan.r, problem.dtype)


def _blocks(cost: Cost, b: Array, _: Array | None) -> Blocks:
    return as_blocks(cost, b)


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
    kernel, (weights, _, inner, _) = model.kernel, model.constraints
    if earlier is not None:
        return descend(model, resumed(*earlier, weights), tol, max_iter)
    g = jnp.full(rank, 1 / rank, tol.dtype) if inner is None else inner
    if init != "clusters" or points is not None:
        return descend(model, start(init, key, kernel, points, weights, g), tol, max_iter)
    # Rows of a matrix cluster less cleanly than points, so spare components are merged away.
    free = model._replace(constraints=Constraints(weights, jnp.zeros_like(tol), None))
    wide = start(init, key, kernel, None, weights, jnp.ones(rank + min(rank, _SPARE), tol.dtype))
    found = descend(free, wide, jnp.maximum(tol, 1e-3), jnp.minimum(max_iter, _SPARE_STEPS))
    return descend(model, merged(kernel, weights, found.point.factors, rank), tol, max_iter)


def _solution(transport: Transport, model: Model, found: Descent, tol: Array) -> Solution:
    """From the plan of mass 1 on the kernel's cost to the plan of the problem."""
    (plan, cost, objective), sides = differentiable(model, found), transport.sides
    marginals, offsets = plan.sums(), tuple(side.offset + 0 * side.weights for side in sides)
    wanted = tilted(model.constraints.weights, found.point.factors.tilts)
    error = marginal_error(marginals, wanted) + 2 * limits(tol).rounding
    if model.constraints.inverse_rho is None:
        mass, offset = sides[0].mass, sum(map(weighted_sum, offsets, wanted))
        objective = mass * (objective + offset)
    else:
        offset = sum(map(weighted_sum, offsets, (plan.q.sum(1), plan.r.sum(1))))
        objective += sum(without_offset(side)[1] for side in sides)
        mass, objective = mass_and_objective(sides, objective)
    return Solution(
        transport_cost=mass * (cost + offset),
        objective=objective,
        f=None,
        g=None,
        plan=LowRankPlan(
            mass * plan.q, mass * plan.r, mass * plan.g, blocks_of(transport), offsets
        ),
        marginal_error=error,
        status=final_status(found.status, error <= tol, Status.STALLED),
        n_iter=found.n_iter,
        epsilon=model.epsilon,
    )


@program("rank", "init")
def _solve(
    problem: Problem,
    key: Array,
    epsilon: Array,
    inner: Array | None,
    least: Array,
    earlier: Pair | None,
    rank: int,
    init: str,
) -> Finalized[Solution]:
    # The factors have an epsilon of their own, which may be 0.
    epsilon = in_units(epsilon, problem.cost, *(w > 0 for w in weights_of(problem)))
    validated = validate_values(
        replace(problem, epsilon=jnp.ones_like(epsilon)), _blocks, drop_padding=True
    )
    kernel, sides = blocks_of(validated.transport), validated.transport.sides
    points = None if isinstance(problem.cost, Factored) else getattr(kernel, "x", None)
    finite = jnp.ones((), bool)
    if kernel.factors() is None:
        kernel = materialise(kernel)
        finite = kernel.frozen().map(lambda cost: jnp.all(jnp.abs(cost) < FORBIDDEN, axis=1)).all()
    validated = validated.with_errors(
        low_rank_epsilon=~((epsilon >= 0) & jnp.isfinite(epsilon)),
        inner=inner is not None and ~jnp.all((inner > 0) & jnp.isfinite(inner)),
        min_inner=~((least >= 0) & (least * rank <= 1 + 1e-6)),
        finite_cost=~finite,
        init=earlier is not None and jnp.isnan(sum(map(total, earlier))),
    )
    rho, fixed = problem.rho, None if inner is None else inner / inner.sum()
    a, b = (side.shares if rho is None else without_offset(side)[0] for side in sides)
    inverse_rho = None if rho is None else 1 / rho
    model = Model(kernel, epsilon, Constraints((a, b), least * (inner is None), fixed, inverse_rho))
    frozen = lax.stop_gradient(model)._replace(kernel=kernel.frozen())
    find = in_groups(partial(_find, rank, init), rank * sum(kernel.shape))
    found = find(frozen, *lax.stop_gradient((earlier, points, key, *validated.request[:2])))
    solution = _solution(validated.transport, model, found, problem.tol)
    return finalize_solution(problem, validated, solution)
