"""A measure against itself, on a positive definite kernel with diagonal 1 (Feydy et al., 2019).

Both sides have the same log-scalings x. The iteration `x <- (x - log(K @ (a * exp(x)))) / 2`
converges in a few products at any epsilon. No sum can underflow, so nothing is absorbed.
"""

import jax.numpy as jnp
from jax import Array

from jaxscreen.core.fixed_point import Goal, Sweep, iterate
from jaxscreen.core.points import is_light
from jaxscreen.core.sinkhorn import Answer, Request, answer_of
from jaxscreen.core.status import Status, first_of
from jaxscreen.core.sweep import Found, Side
from jaxscreen.core.transport import Transport
from jaxscreen.numerics.floats import accurate_log, in_range, limits, safe_log
from jaxscreen.numerics.sums import totals

_PATIENCE = 30  # sweeps without progress; a sweep about halves the error, so these are many


def solve_symmetric(problem: Transport, request: Request) -> Answer:
    """Returns the plan of a frozen problem whose two sides are the same."""
    zeros = jnp.zeros_like(problem.rows.weights)
    absorbed = problem.absorbed(zeros, zeros)
    operator = problem.kernel.absorb(problem.gibbs(absorbed))
    condition = problem.conditions(absorbed)[0]

    def sweep_at(x: Array) -> Sweep[tuple[Array, Array]]:
        sums = operator.apply(jnp.exp(x), 1)
        marginal = condition.weights * jnp.exp(x) * sums
        missed, mass = totals(jnp.abs(marginal - condition.target(x)), marginal)
        error = 2 * (missed + limits(x).rounding)
        response = condition.solve(in_range(accurate_log(sums))[0]).log_scalings
        never = jnp.zeros((), bool)
        return Sweep(
            update=(x + response) / 2,
            error=error,
            drifted=never,
            out_of_range=never,
            extra=(sums, mass),
            # Nothing is extrapolated, so the loop does not use these three.
            weights=x,
            dual=error,
            noise=error,
        )

    goal = Goal(request.tol, request.max_iter, _PATIENCE)
    start = sum(request.init) / (2 * problem.epsilon) if request.init else zeros
    x, last, progress = iterate(sweep_at, start, goal, work=problem.kernel.work, accelerate=False)
    sums, mass = last.extra
    marginal = condition.weights * jnp.exp(x) * sums
    log_sums, is_in_range = in_range(accurate_log(sums))
    if not problem.has_equal_marginals:
        # The error cannot see a point this light, so it gets the scaling that is right for it.
        # If it lies apart, it has only itself to send its mass to, and that bounds the scaling.
        apart = jnp.maximum(x, -safe_log(condition.weights) / 2)
        best = jnp.minimum(condition.solve(log_sums).log_scalings, apart)
        x = jnp.where(is_light(marginal), best, x)
    # Values assume a mass of exactly 1. After one update it is off by only the error's square.
    side = Side(x - jnp.log(mass) / 2, marginal / mass, ~is_in_range)
    status = first_of(
        (jnp.isnan(last.error) | (request.max_iter < 1), Status.INVALID_INPUT),
        (goal.is_met(last), Status.CONVERGED),
        (progress.n_iter >= request.max_iter, Status.MAX_ITER),
        otherwise=Status.STALLED,
    )
    return answer_of(
        problem, request, absorbed, Found(side, side), last.error, progress.n_iter, status
    )
