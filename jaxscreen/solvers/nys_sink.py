"""Nys-Sink (Altschuler, Bach, Rudi and Niles-Weed, 2019) and Robust-NysSink (Le et al., 2021)."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.sinkhorn import START_ONLY, Method, Request
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, final_status
from jaxscreen.core.transport import Marginal, Transport, blocks_of
from jaxscreen.core.values import marginal_error, primal_value, regulariser_constant
from jaxscreen.eager.results import Finalized, finalize_solution, report
from jaxscreen.geometry.supports import CostLike
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_key
from jaxscreen.numerics.control import at_length
from jaxscreen.numerics.floats import safe_divide
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.scale.choose import as_blocks, materialise
from jaxscreen.scale.search import find
from jaxscreen.scale.sketches.nystrom import Nystrom, nystrom
from jaxscreen.solvers.sinkhorn import solve
from jaxscreen.solvers.spar_sink import SKETCH_PATIENCE
from jaxscreen.validation import checks
from jaxscreen.validation.problem import MAX_ITER, Problem, Rho, validate, validate_values
from jaxscreen.validation.relative import Epsilon

_ALWAYS_CHECKED = 2**20  # pairs, up to which a pass takes no longer than an estimate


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
    """Returns an approximation of `sinkhorn` on a kernel of low rank, from landmarks on each side.

    The Solution is that of the approximate kernel, and `transport_cost` prices its plan at the
    true cost. The approximation is good when epsilon is large. Otherwise it goes negative:
    that mass counts in `marginal_error`, `plan.dense()` leaves it out, and more than `tol` of
    it gives `STALLED`. Beyond 2**24 pairs that mass is estimated from some rows. Beyond 2**20, a
    built-in finite cost first has some rows and columns compared with the true kernel, and a
    distance below `tol / 10` counts in place of that mass, which it bounds.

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


def _with_unit_mass(solution: Solution, plan: ScaledPlan, transport: Transport) -> Solution:
    """Returns the solution of Robust-NysSink. Its constraint on the mass only rescales the plan."""
    assert solution.f is not None and solution.g is not None
    rows, columns = plan.sums()
    mass = rows.sum()
    sums = rows / mass, columns / mass
    shift = transport.epsilon * jnp.log(mass) / 2
    f = solution.f - shift
    g = solution.g - shift
    excess = primal_value(
        transport, (f - transport.rows.offset, g - transport.columns.offset), sums
    )
    return replace(
        solution,
        transport_cost=solution.transport_cost / mass,
        objective=excess + regulariser_constant(transport),
        excess=excess,
        f=f,
        g=g,
        plan=replace(plan, mass=plan.mass / mass, known_sums=sums),
    )


def _unseen_error(kernel: Nystrom, plan: ScaledPlan, smooth: bool, tol: Array) -> Array:
    """Returns the marginal error that the loop cannot see: negative sums and negative entries.

    Finding the entries takes a pass over all pairs. Their mass is at most the plan's distance to
    that on the true kernel, so a `smooth` kernel that is approximated well needs no pass.
    """
    at = plan.scaled()
    sums = plan.sums()

    def misplaced(_: Array) -> Array:
        return safe_divide(kernel.misplaced_mass(at), sums[0].sum())

    if smooth and math.prod(kernel.shape) > _ALWAYS_CHECKED:
        bound = kernel.relative_error(at, sums)
        share = at_length(~(bound < tol / 10), misplaced, bound)
    else:
        share = misplaced(tol)
    return 2 * share + marginal_error(replace(plan, known_sums=None).sums(), sums)


@program("rank", "robust")
def _solve(problem: Problem, key: Array, rank: int, robust: bool) -> Finalized[Solution]:
    """Approximates the kernel, runs Sinkhorn's algorithm on its factors, and checks the plan."""
    validated = validate_values(problem, as_blocks, lazily=True)
    transport = validated.transport
    tol, max_iter = validated.request[:2]
    epsilon = transport.epsilon

    def presolve(small: Blocks, a: Array, b: Array) -> Array:
        sides = Marginal.of(a), Marginal.of(b)
        part = Transport.of(materialise(small), *sides, epsilon, problem.rho, problem.entropy)
        request = Request(jnp.full_like(tol, 1e-2), jnp.int32(SKETCH_PATIENCE))
        return find(part.frozen(), request, START_ONLY).potentials[1]

    kernel = nystrom(key, blocks_of(transport), *transport.weights, epsilon, rank, presolve)
    approximate = replace(transport, kernel=kernel, finite=False)
    method = Method(patience=SKETCH_PATIENCE, newton_columns=0, proves=False)
    solution = solve(approximate, Request(tol / 2, max_iter, (kernel.f, kernel.g)), method)

    plan = solution.plan
    assert isinstance(plan, ScaledPlan)
    unseen = _unseen_error(*lax.stop_gradient((kernel, plan)), transport.finite, tol)
    error = solution.marginal_error + unseen
    # The inputs have been checked, so NaN can only come from the approximation.
    overflowed = solution.status == Status.INVALID_INPUT
    status = jnp.where(overflowed, Status.STALLED, solution.status)
    status = final_status(status, error <= tol, Status.STALLED)
    solution = replace(solution, marginal_error=error, status=status)
    if robust:
        solution = _with_unit_mass(solution, plan, transport)
    validated = validated.with_errors(cost=jnp.isnan(kernel.f).any())
    return finalize_solution(problem, validated, solution)
