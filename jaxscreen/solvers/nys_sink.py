"""Nys-Sink (Altschuler, Bach, Rudi and Niles-Weed, 2019) and Robust-NysSink (Le et al., 2021)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.calls import checks
from jaxscreen.calls.problem import MAX_ITER, Problem, hand_over, pose, seal, settle_lazily
from jaxscreen.entropic.plan import ScaledPlan
from jaxscreen.entropic.search import Request, find
from jaxscreen.entropic.solution import Solution, final_status, marginal_error, primal_value
from jaxscreen.entropic.solve import solve
from jaxscreen.entropic.transport import Transport
from jaxscreen.fixed_point.status import Status
from jaxscreen.kernels.blocks import Blocks
from jaxscreen.kernels.choose import as_blocks, held
from jaxscreen.kernels.sketches.nystrom import nystrom
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.programs import program
from jaxscreen.solvers.spar_sink import PATIENCE


def nys_sink(
    cost: Any,
    a: Any = None,
    b: Any = None,
    *,
    key: Array,
    rank: int,
    epsilon: Any = None,
    tol: Any = 1e-4,
    max_iter: Any = MAX_ITER,
    rho: Any = None,
    regularizer: str = "kl",
    robust: bool = False,
) -> Solution:
    """Approximate `sinkhorn` with a kernel of low rank, built from `rank` landmarks per side.

    The Solution is that of the approximate kernel, and `transport_cost` prices its plan at the
    true cost. The approximation is good when epsilon is large. Otherwise it goes negative:
    that mass counts in `marginal_error`, `plan.dense()` leaves it out, and more than `tol` of
    it gives `STALLED`.

    Args:
        cost, a, b, epsilon, tol, max_iter, rho, regularizer: as in `sinkhorn`.
        key: a JAX random key.
        rank: the number of landmarks. From `min(n, m)` on, the kernel is exact.
        robust: hold the unbalanced plan to mass 1, so that it can ignore outliers but cannot
            shrink. Needs `rho`.

    >>> import jax, jaxscreen as js
    >>> x = jax.random.uniform(jax.random.key(0), (2000, 2))
    >>> sol = js.nys_sink(js.PointCloud(x, x + 1), key=jax.random.key(1), rank=30, epsilon=0.5)
    >>> round(float(sol.transport_cost), 1), bool(sol.converged)
    (2.2, True)
    """
    problem = pose(cost, a, b, epsilon, tol, max_iter, rho, regularizer)
    if robust and rho is None:
        raise ValueError("`robust` relaxes the marginals, so it needs `rho`")
    rank = min(checks.rank(rank, problem.shape, problem.dtype), *problem.shape)
    return hand_over(
        "nys_sink", problem, *_solve(problem, checks.random_key(key), rank, bool(robust))
    )


def _with_unit_mass(solution: Solution, transport: Transport) -> Solution:
    """A constraint on the mass adds a constant to the cost, which only rescales the plan."""
    plan: Any = solution.plan
    assert solution.f is not None and solution.g is not None and transport.rho is not None
    mass = plan.sums[0].sum()
    sums = plan.sums[0] / mass, plan.sums[1] / mass
    f, g = (x - transport.epsilon * jnp.log(mass) / 2 for x in (solution.f, solution.g))
    return dataclasses.replace(
        solution,
        transport_cost=solution.transport_cost / mass,
        objective=primal_value(transport, (f, g), sums),
        f=f,
        g=g,
        plan=dataclasses.replace(plan, mass=plan.mass / mass, sums=sums),
    )


@program("rank", "robust")
def _solve(problem: Problem, key: Array, rank: int, robust: bool) -> tuple[Solution, Array]:
    full = as_blocks(problem.cost)
    a, b, epsilon, max_iter, fault = settle_lazily(problem, full)

    def presolve(small: Blocks, a: Array, b: Array) -> Array:
        part = lax.stop_gradient(
            Transport(held(small), a, b, epsilon, problem.rho, problem.entropy)
        )
        request = Request(part, jnp.full_like(part.epsilon, 1e-2), jnp.int32(PATIENCE))
        answer = find(part.kernel, request, PATIENCE)
        return part.plan_potentials(answer.anchor, answer.scalings)[1]

    kernel = nystrom(key, full, a, b, epsilon, rank, presolve)
    transport = Transport(kernel, a, b, epsilon, problem.rho, problem.entropy)
    solution = solve(
        transport, 0.5 * problem.tol, max_iter, init=(kernel.f, kernel.g), patience=PATIENCE
    )

    # The loop reads a negative sum as an empty one, so the plan is checked as it stands.
    plan = lax.stop_gradient(solution.plan)
    assert isinstance(plan, ScaledPlan) and plan.sums is not None
    mass = jnp.maximum(plan.sums[0].sum(), limits(a).tiny)
    fixed, at = lax.stop_gradient(kernel), plan.scaled()
    unseen = marginal_error(fixed.dense_marginals(at), plan.sums, mass)
    misplaced = fixed.misplaced_mass(at) / mass
    error = solution.marginal_error + unseen + 2 * misplaced
    status = final_status(solution.status, error, problem.tol, Status.STALLED)
    # The inputs have been checked, so NaN can only come from the approximation.
    status = jnp.where(status == Status.INVALID_INPUT, Status.STALLED, status)
    fault = checks.first_fault(fault, cost=jnp.isnan(kernel.f).any())
    solution = dataclasses.replace(solution, marginal_error=error, status=status)
    return seal(problem, _with_unit_mass(solution, transport) if robust else solution, fault)
