"""From the screened dual's optimum to a differentiable Solution on all points."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.derivative import fixed_point
from jaxscreen.core.exponential import gibbs
from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.linear import solve_scalings
from jaxscreen.core.rounding import round_plan
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, first_of
from jaxscreen.core.transport import Transport, blocks_of
from jaxscreen.core.values import marginal_error, regulariser_constant
from jaxscreen.numerics.floats import Pair, in_range, limits, safe_log
from jaxscreen.numerics.sums import total
from jaxscreen.solvers.screenkhorn.screening import log_support, threshold_and_kappa


class Optimum(NamedTuple):
    """The solution of Equation 3. The paper's plan is `exp(log_scale + (f + g - C) / eta)`."""

    potentials: Pair
    log_scale: Array
    free: Pair  # which points are above their lower bound
    last: Pair  # the row of rank n_b and the column of rank m_b


_Data = tuple[Transport, Optimum]


def _plan(data: _Data, scalings: Pair) -> ScaledPlan:
    problem, optimum = data
    supports = (jnp.sign(w) for w in problem.weights)
    at = Gibbs(*optimum.potentials, problem.epsilon, *supports)
    return ScaledPlan(problem.kernel, at, *scalings, jnp.ones_like(problem.epsilon))


def _update(data: _Data, scalings: Pair) -> Pair:
    """Returns each side's best log-scalings given the other's, with the same points clamped."""
    problem, (potentials, log_scale, free, (i, j)) = data
    kernel = blocks_of(problem)
    n, m = kernel.shape
    eta = problem.epsilon
    log_mu, log_nu = (safe_log(side.shares, 0.0) for side in problem.sides)
    row = kernel.take(i[None], jnp.arange(m)).softmin(log_support(problem.columns.shares), eta, 1)
    column = kernel.take(jnp.arange(n), j[None]).softmin(log_support(problem.rows.shares), eta, 0)
    log_threshold, log_kappa = threshold_and_kappa(log_mu[i] + row / eta, log_nu[j] + column / eta)
    lower = log_threshold - log_scale / 2
    u = jnp.where(free[0], scalings[0], lower - log_kappa - potentials[0] / eta)
    v = jnp.where(free[1], scalings[1], lower + log_kappa - potentials[1] / eta)

    def log_sums(other: Array, axis: int) -> Array:
        sums = kernel.apply(_plan(data, scalings).at, jnp.exp(other), axis)
        return log_scale + in_range(safe_log(sums))[0]

    return (
        jnp.where(free[0], log_mu + log_kappa - log_sums(v, 1), u),
        jnp.where(free[1], log_nu - log_kappa - log_sums(u, 0), v),
    )


def _linear_solve(data: _Data, scalings: Pair, push: Pair) -> Pair:
    return solve_scalings(_plan(data, scalings), push, (0.0, 0.0), data[1].free)


def differentiable_plan(problem: Transport, optimum: Optimum) -> ScaledPlan:
    """Returns the paper's plan over `exp(log_scale)`, as a function of the problem."""
    f, g = optimum.potentials
    data = problem, optimum
    # Under vmap, a JVP rule needs its value to be batched whenever its tangent is.
    return _plan(data, fixed_point(_update, _linear_solve, (0 * f, 0 * g), data))


def with_exact_marginals(solution: Solution, problem: Transport, tol: Array) -> Solution:
    """Returns `solution` with its plan rounded. Mass on a forbidden pair gives `INFEASIBLE`."""
    kernel = blocks_of(problem)
    a, b = problem.weights
    plan = round_plan(solution.plan, kernel, a, b)
    assert isinstance(plan.scaled, ScaledPlan)
    at = plan.scaled.scaled()

    def kl_by_row(cost: Array, f: Array, scale: Array, remainder: Array, a: Array) -> Array:
        block = scale * (gibbs(f, at.g, cost, at.epsilon) * at.b) + remainder * plan.columns
        return jnp.sum(block * (safe_log(block, 0.0) - safe_log(a, 0.0) - safe_log(b, 0.0)), axis=1)

    kl = total(kernel.map(kl_by_row, *(x[:, None] for x in (at.f, at.a, plan.rows, a))))
    transport_cost = plan.cost_on(kernel)
    excess = transport_cost + at.epsilon * (kl - problem.rows.mass)
    error = marginal_error(plan.sums(), (a, b)) + 2 * limits(a).rounding
    status = first_of(
        (plan.forbidden_mass > 0, jnp.maximum(solution.status, Status.INFEASIBLE)),
        (solution.status > Status.APPROXIMATE, solution.status),
        (error <= tol, Status.CONVERGED),
        otherwise=Status.APPROXIMATE,
    )
    return replace(
        solution,
        transport_cost=transport_cost,
        objective=excess + regulariser_constant(problem),
        excess=excess,
        plan=plan,
        marginal_error=error,
        status=status,
    )
