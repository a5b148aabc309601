"""Nys-Sink (Altschuler, Bach, Rudi and Niles-Weed, 2019) and Robust-NysSink (Le et al., 2021)."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.sinkhorn import START_ONLY, Method, Request
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, first_of
from jaxscreen.core.transport import Transport, blocks_of
from jaxscreen.core.values import marginal_error, primal_value, regulariser_constant
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.supports import CostLike
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_key
from jaxscreen.numerics.floats import safe_divide
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.scale.choose import as_blocks, materialise
from jaxscreen.scale.search import find
from jaxscreen.scale.sketches.nystrom import nystrom
from jaxscreen.solvers.sinkhorn import solve
from jaxscreen.solvers.spar_sink import SKETCH_PATIENCE
from jaxscreen.validation import checks
from jaxscreen.validation.problem import MAX_ITER, Problem, Rho, validate, validate_values
from jaxscreen.validation.relative import Epsilon


@with_default_modes
def nys_sink(
    cost: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    key: Array,
    rank: int,
    epsilon: Epsilon = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
    rho: Rho = None,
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
    problem = validate(cost, a, b, epsilon, tol, max_iter, rho, regularizer)
    if robust and rho is None:
        raise ValueError("`robust` relaxes the marginals, so it needs `rho`")
    rank = min(checks.rank(rank, problem.shape, problem.dtype), *problem.shape)
    return report("nys_sink", problem, _solve(problem, as_key(key), rank, bool(robust)))


def _with_unit_mass(solution: Solution, transport: Transport) -> Solution:
    """A constraint on the mass adds a constant to the cost, which only rescales the plan."""
    plan, (rows, columns) = solution.plan, transport.sides
    assert solution.f is not None and solution.g is not None and isinstance(plan, ScaledPlan)
    mass = plan.sums()[0].sum()
    sums = plan.sums()[0] / mass, plan.sums()[1] / mass
    f, g = (x - transport.epsilon * jnp.log(mass) / 2 for x in (solution.f, solution.g))
    excess = primal_value(transport, (f - rows.offset, g - columns.offset), sums)
    return replace(
        solution,
        transport_cost=solution.transport_cost / mass,
        objective=excess + regulariser_constant(transport),
        excess=excess,
        f=f,
        g=g,
        plan=replace(plan, mass=plan.mass / mass, known_sums=sums),
    )


@program("rank", "robust")
def _solve(problem: Problem, key: Array, rank: int, robust: bool) -> Finalized[Solution]:
    validated = validate_values(problem, as_blocks, lazily=True)
    transport = validated.transport
    tol, max_iter = validated.request[:2]
    full, epsilon = blocks_of(transport), transport.epsilon

    def presolve(small: Blocks, a: Array, b: Array) -> Array:
        part = Transport.of(
            materialise(small), a, b, epsilon, problem.rho, problem.entropy
        ).frozen()
        request = Request(jnp.full_like(part.epsilon, 1e-2), jnp.int32(SKETCH_PATIENCE))
        return find(part, request, START_ONLY).potentials(part.epsilon)[1]

    kernel = nystrom(key, full, *transport.weights, epsilon, rank, presolve)
    transport = replace(transport, kernel=kernel, finite=False)
    method = Method(patience=SKETCH_PATIENCE, newton_columns=0, proves=False)
    solution = solve(transport, Request(tol / 2, max_iter, (kernel.f, kernel.g)), method)

    # The loop reads a negative sum as an empty one, so the plan is checked as it stands.
    fixed, plan = lax.stop_gradient((kernel, solution.plan))
    assert isinstance(plan, ScaledPlan)
    at, mass = plan.scaled(), plan.sums()[0].sum()
    error = solution.marginal_error + marginal_error(fixed.dense_marginals(at), plan.sums())
    error += 2 * safe_divide(fixed.misplaced_mass(at), mass)
    # The inputs have been checked, so NaN can only come from the approximation.
    failed = (solution.status == Status.INVALID_INPUT) | (
        (solution.status <= Status.APPROXIMATE) & ~(error <= tol)
    )
    status = first_of((failed, Status.STALLED), otherwise=solution.status)
    solution = replace(solution, marginal_error=error, status=status)
    solution = _with_unit_mass(solution, transport) if robust else solution
    return finalize_solution(
        problem, validated.with_errors(cost=jnp.isnan(kernel.f).any()), solution
    )
