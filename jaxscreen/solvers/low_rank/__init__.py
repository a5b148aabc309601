"""Low-rank Sinkhorn (Scetbon, Cuturi and Peyre, 2021)."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.calls import checks
from jaxscreen.calls.problem import Problem, pose, prepare, weights_of
from jaxscreen.calls.relative import as_epsilon, in_units
from jaxscreen.calls.results import Sealed, hand_over, seal_solution
from jaxscreen.calls.weights import as_weights
from jaxscreen.entropic.solution import Solution
from jaxscreen.entropic.transport import blocks_of
from jaxscreen.entropic.values import marginal_error
from jaxscreen.fixed_point.status import Status, final_status
from jaxscreen.geometry.factored import Factored
from jaxscreen.geometry.supports import Cost, CostLike
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.kernels.choose import as_blocks, held
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_key, cast
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.programs import lenient, program
from jaxscreen.numerics.sums import total
from jaxscreen.solvers.low_rank.descent import Descent, Model, descend
from jaxscreen.solvers.low_rank.projection import Constraints
from jaxscreen.solvers.low_rank.result import LowRankPlan, differentiable
from jaxscreen.solvers.low_rank.start import STARTS, merged, start

_SPARE, _SPARE_STEPS = 10, 30


@lenient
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
    init: str = "clusters",
) -> Solution:
    """Minimise `<C, P> - epsilon * H(Q, R, g)` over plans `P = Q diag(1 / g) R^T`.

    The constraints are `Q 1 = a`, `R 1 = b` and `Q^T 1 = R^T 1 = g`. The plan is feasible, so
    its cost bounds the unregularised one from above. The problem is not convex: `converged`
    means a local minimum, which can depend on `key`. A step is linear in n + m for a squared
    Euclidean or `Factored` cost. `plan.q`, `plan.r` and `plan.g` are the factors.

    Args:
        cost: a finite cost; forbidden pairs are an error.
        a, b: as in `sinkhorn`.
        key: a JAX random key.
        rank: the number of components.
        epsilon: the weight of `H = -sum x (log x - 1)` over the factors scaled to mass 1.
        tol: the marginal error, and the relative gain per step at which the descent ends.
        max_iter: the most mirror steps to take.
        inner: a fixed g (LOT-F), scaled to the mass of `a`.
        min_inner: the least share of the mass in a component. Above 0 the projection is
            Dykstra's, and at 0 it is IBP.
        init: `"clusters"` starts from k-means on the points, or on the rows of a matrix;
            `"rank2"` from the paper's construction; `"random"` from a random plan.

    >>> import jax, jaxscreen as js
    >>> cloud = js.PointCloud([0.0, 0.0, 9.0, 9.0], [1.0, 10.0])
    >>> round(float(js.low_rank(cloud, key=jax.random.key(0), rank=2).transport_cost), 2)
    1.0
    """
    problem = pose(cost, a, b, None, tol, max_iter)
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
        rank,
        checks.choice(init, "init", STARTS),
    )
    return hand_over("low_rank", problem, result)


def _blocks(cost: Cost, b: Array, _: Array | None) -> Blocks:
    return as_blocks(cost, b)


@program("rank", "init")
def _solve(
    problem: Problem,
    key: Array,
    epsilon: Array,
    inner: Array | None,
    least: Array,
    rank: int,
    init: str,
) -> Sealed[Solution]:
    # The factors have an epsilon of their own, which may be 0.
    epsilon = in_units(epsilon, problem.cost, *(w > 0 for w in weights_of(problem)))
    prepared = prepare(replace(problem, epsilon=jnp.ones_like(epsilon)), _blocks, drop_padding=True)
    kernel, (a, b) = blocks_of(prepared.transport), prepared.transport.weights
    points = None if isinstance(problem.cost, Factored) else getattr(kernel, "x", None)
    finite = jnp.ones((), bool)
    if kernel.factors() is None:
        kernel = held(kernel)
        finite = kernel.frozen().map(lambda cost: jnp.all(jnp.abs(cost) < FORBIDDEN, axis=1)).all()
    prepared = prepared.with_faults(
        low_rank_epsilon=~((epsilon >= 0) & jnp.isfinite(epsilon)),
        inner=inner is not None and ~jnp.all((inner > 0) & jnp.isfinite(inner)),
        min_inner=~((least >= 0) & (least * rank <= 1 + 1e-6)),
        finite_cost=~finite,
    )
    mass, fixed = a.sum(), None if inner is None else inner / inner.sum()
    model = Model(
        kernel, epsilon, Constraints((a / mass, b / mass), least * (inner is None), fixed)
    )

    def find(
        model: Model, points: Array | None, key: Array, tol: Array, max_iter: Array
    ) -> Descent:
        weights, _, inner = model.constraints
        g = jnp.full(rank, 1 / rank, tol.dtype) if inner is None else inner
        if init != "clusters" or points is not None:
            return descend(model, start(init, key, model.kernel, points, weights, g), tol, max_iter)
        # Rows of a matrix cluster less cleanly than points, so spare components are merged away.
        free = model._replace(constraints=Constraints(weights, jnp.zeros_like(tol), None))
        wide = start(
            init, key, model.kernel, None, weights, jnp.ones(rank + min(rank, _SPARE), tol.dtype)
        )
        wide = descend(
            free, wide, jnp.maximum(tol, 1e-3), jnp.minimum(max_iter, _SPARE_STEPS)
        ).point.factors
        return descend(model, merged(model.kernel, weights, wide, rank), tol, max_iter)

    frozen = lax.stop_gradient(model)._replace(kernel=kernel.frozen())
    found = in_groups(find, rank * sum(kernel.shape))(
        frozen,
        lax.stop_gradient(points),
        key,
        lax.stop_gradient(problem.tol),
        prepared.request.max_iter,
    )
    plan, transport_cost, objective = differentiable(model, found)
    offsets = tuple(side.offset + 0 * side.weights for side in prepared.transport.sides)
    plan = LowRankPlan(
        mass * plan.q, mass * plan.r, mass * plan.g, blocks_of(prepared.transport), offsets
    )
    error = marginal_error(plan.sums(), (a, b)) + 2 * limits(a).rounding
    offset = sum(total(side.weights * side.offset) for side in prepared.transport.sides)
    solution = Solution(
        transport_cost=mass * transport_cost + offset,
        objective=mass * objective + offset,
        f=None,
        g=None,
        plan=plan,
        marginal_error=error,
        status=final_status(found.status, error <= problem.tol, Status.STALLED),
        n_iter=found.n_iter,
        epsilon=epsilon,
    )
    return seal_solution(problem, prepared, solution)
