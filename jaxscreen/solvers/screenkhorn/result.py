"""From the screened dual's optimum to a differentiable plan on all points."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.derivative import fixed_point
from jaxscreen.core.exponential import gibbs
from jaxscreen.core.kernel import Gibbs, Lazy
from jaxscreen.core.linear import solve_scalings
from jaxscreen.core.rounding import round_plan
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, final_status
from jaxscreen.core.transport import Transport, blocks_of
from jaxscreen.core.values import marginal_error, regulariser_constant
from jaxscreen.numerics.floats import Pair, in_range, limits, safe_log
from jaxscreen.numerics.sums import total
from jaxscreen.solvers.screenkhorn.screening import present


class Bounded(NamedTuple):
    """The bounded dual (Equation 3) near its optimum.

    The paper's plan is `exp(log_scale)` times the kernel at `at`, scaled by `exp(u)` and
    `exp(v)`. Everything after `b` is held fixed under differentiation.
    """

    kernel: Blocks
    epsilon: Array
    a: Array
    b: Array
    potentials: Pair
    log_scale: Array
    free: Pair  # which points are above their lower bound
    last: Pair  # the row and the column at the cuts

    @property
    def at(self) -> Gibbs:
        masks = ((w > 0).astype(w.dtype) for w in (self.a, self.b))
        return Gibbs(*self.potentials, self.epsilon, *masks)

    def plan(self, scalings: Pair) -> ScaledPlan:
        return ScaledPlan(self.kernel, self.at, *scalings, jnp.ones_like(self.epsilon))

    def parameters(self) -> Pair:
        """The logarithms of the threshold and of kappa (Equation 5)."""
        (n, m), (i, j), epsilon = self.kernel.shape, self.last, self.epsilon
        row = self.kernel.take(i[None], jnp.arange(m)).softmin(present(self.b), epsilon, 1)[0]
        column = self.kernel.take(jnp.arange(n), j[None]).softmin(present(self.a), epsilon, 0)[0]
        return parameters(
            safe_log(self.a[i]) + row / epsilon, safe_log(self.b[j]) + column / epsilon
        )


def parameters(log_row_cut: Array, log_column_cut: Array) -> Pair:
    """Equation 5, in logarithms."""
    return (log_row_cut + log_column_cut) / 4, (log_column_cut - log_row_cut) / 2


def _update(dual: Bounded, scalings: Pair) -> Pair:
    log_threshold, log_kappa = dual.parameters()
    (f, g), (free_rows, free_columns) = dual.potentials, dual.free
    half = dual.log_scale / 2
    least_u = log_threshold - log_kappa - half - f / dual.epsilon
    least_v = log_threshold + log_kappa - half - g / dual.epsilon
    u = jnp.where(free_rows, scalings[0], least_u)
    v = jnp.where(free_columns, scalings[1], least_v)
    operator = Lazy(dual.kernel, dual.at)
    row_sums = in_range(safe_log(operator.apply(jnp.exp(v), 1)))[0]
    column_sums = in_range(safe_log(operator.apply(jnp.exp(u), 0)))[0]
    return (
        jnp.where(free_rows, safe_log(dual.a, 0.0) + log_kappa - dual.log_scale - row_sums, u),
        jnp.where(
            free_columns, safe_log(dual.b, 0.0) - log_kappa - dual.log_scale - column_sums, v
        ),
    )


def _linear_solve(dual: Bounded, scalings: Pair, push: Pair) -> Pair:
    return solve_scalings(dual.plan(scalings), push, (0.0, 0.0), dual.free)


def differentiable_plan(dual: Bounded) -> ScaledPlan:
    """The plan at `dual.potentials`, moving with the optimum while the clamped set is fixed."""
    # Under vmap, a JVP rule needs its value to be batched whenever its tangent is.
    zeros = 0 * dual.potentials[0], 0 * dual.potentials[1]
    return dual.plan(fixed_point(_update, _linear_solve, zeros, dual))


def with_exact_marginals(solution: Solution, problem: Transport, tol: Array) -> Solution:
    """`solution` with its plan rounded. Mass on a forbidden pair gives `INFEASIBLE`."""
    kernel, (a, b) = blocks_of(problem), problem.weights
    plan = round_plan(solution.plan, kernel, a, b)
    transport_cost = plan.cost_on(kernel)
    assert isinstance(plan.scaled, ScaledPlan)
    at, epsilon = plan.scaled.scaled(), solution.epsilon

    def divergence(cost: Array, f: Array, scale: Array, extra: Array, a: Array) -> Array:
        block = scale[:, None] * (gibbs(f[:, None], at.g, cost, epsilon) * at.b) + jnp.outer(
            extra, plan.columns
        )
        return jnp.sum(
            block * (safe_log(block, 0.0) - safe_log(a, 0.0)[:, None] - safe_log(b, 0.0)), axis=1
        )

    entropy = total(kernel.map(divergence, at.f, at.a, plan.rows, a)) - problem.rows.mass
    excess = transport_cost + epsilon * entropy
    error = marginal_error(plan.sums(), (a, b)) + 2 * limits(a).rounding
    status = jnp.where(solution.status == Status.APPROXIMATE, Status.CONVERGED, solution.status)
    status = final_status(status, error <= tol, Status.APPROXIMATE)
    return replace(
        solution,
        transport_cost=transport_cost,
        objective=excess + regulariser_constant(problem),
        excess=excess,
        plan=plan,
        marginal_error=error,
        status=jnp.where(plan.forbidden_mass > 0, jnp.maximum(status, Status.INFEASIBLE), status),
    )
