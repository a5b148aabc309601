"""Narrowing the bounds on the unregularised optimum, by entropic solves at falling epsilons.

The goal is `upper - lower <= rtol * |upper|`. Each stage solves from the last one's potentials, and
keeps the best bounds so far (see `bounds`). The gap falls at least in proportion to epsilon, so the
next stage has


    epsilon = epsilon * clip(_AIM * wanted gap / gap, _FASTEST_COOLING, _SLOWEST_COOLING).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxscreen.core.kernel import Kernel
from jaxscreen.core.rounding import RoundedPlan
from jaxscreen.core.scales import TYPICAL_EPSILONS, scale_of
from jaxscreen.core.sinkhorn import Method, Request, plan_of
from jaxscreen.core.status import RUNNING, Status, first_of
from jaxscreen.core.transport import Absorbed, Transport
from jaxscreen.exact.bounds import SLACK, LinearProgram
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.numerics.sums import total
from jaxscreen.numerics.trees import select, zeros_like_result
from jaxscreen.scale.search import find

Upper = tuple[Array, RoundedPlan]  # an upper bound, and the plan that has this cost

_FIRST_TOL = 1e-2  # the marginal error of the first stage, and the loosest of any
_FIRST_COOLING = 16  # the first epsilon is the typical cost over this
_AIM = 0.7  # of the wanted gap; aiming below it makes one more stage less likely
_FASTEST_COOLING = 0.25  # a larger drop in epsilon would make the last potentials a poor start
_SLOWEST_COOLING = 0.8  # a smaller drop would hardly narrow the gap
# The share of the wanted gap that rounding the plan may take, without and with penalised pairs.
_ROUNDING_SHARE = 0.2
_PENALISED_ROUNDING_SHARE = 0.04
# The limits of precision, in machine epsilons.
_NOISE = 4 * SLACK  # times the size of the cost; a gap below this is rounding error
_FINEST_TOL = 8  # the least marginal error that a stage is asked for
_FINEST_EPSILON = 30  # times the typical cost; a stage below this is the last


class _State(NamedTuple):
    """The next solve, and the best bounds so far."""

    epsilon: Array
    tol: Array
    init: Pair
    lower: tuple[Array, Pair]  # with its duals
    upper: Array  # followed by the arrays of its plan, without the kernel
    n_iter: Array
    status: Array


def with_kernel(plan: Any, kernel: Kernel | None) -> RoundedPlan:
    """Returns the plan with `kernel` in all its terms. The loop carries it with None."""
    detour = plan.detour and replace(plan.detour, kernel=kernel)
    return replace(plan, scaled=replace(plan.scaled, kernel=kernel), detour=detour, kernel=kernel)


def narrow_bounds(
    transport: Transport, rtol: Array, max_iter: Array, method: Method
) -> tuple[_State, Upper]:
    """Returns the last state and its upper bound, after solving at falling epsilons."""
    problem = LinearProgram.of(transport.kernel, *transport.weights, transport.finite)
    size = problem.ordinary_size
    mass = transport.rows.mass
    rounding = limits(mass).rounding
    noise = _NOISE * rounding * size
    least, first_epsilon = scale_of(transport.probe())
    # The typical cost is the lesser of its geometric and arithmetic means, unless that is 0.
    mean = jnp.where(size > 0, size / mass, 1)
    is_positive = first_epsilon > 0
    geometric_mean = TYPICAL_EPSILONS * first_epsilon
    typical = jnp.where(is_positive, jnp.minimum(geometric_mean, mean), mean)

    @jax.jit  # so that it is traced once
    def upper_bound(
        epsilon: Array, absorbed: Absorbed, scalings: Pair, marginals: Pair, duals: Pair
    ) -> Upper:
        plan = plan_of(replace(transport, epsilon=epsilon), absorbed, scalings, mass)
        plan = replace(plan, known_sums=(mass * marginals[0], mass * marginals[1]))
        upper, rounded = problem.upper_bound(plan, duals)
        return upper, with_kernel(rounded, None)

    init = 0 * problem.a + least, 0 * problem.b
    blank = zeros_like_result(
        lambda: upper_bound(typical, transport.absorbed(*init), init, init, init)
    )
    # As one vector, the bound and its plan take one selection.
    no_upper, unravel = ravel_pytree((blank[0] + jnp.inf, blank[1]))

    def step(state: _State) -> _State:
        request = Request(tol=state.tol, max_iter=max_iter - state.n_iter, init=state.init)
        answer = find(replace(transport, epsilon=state.epsilon), request, method)
        potentials = answer.potentials
        found = problem.lower_bound(potentials[1])
        lower, duals = select(found[0] > state.lower[0], found, state.lower)

        cost = mass * answer.cost
        n_iter = state.n_iter + answer.n_iter
        wanted = rtol * jnp.abs(cost)
        resolved = (wanted + jnp.abs(cost - lower) < noise) & (state.tol <= _FINEST_TOL * rounding)
        finest = resolved | (state.epsilon < _FINEST_EPSILON * rounding * typical)
        last = (answer.status != Status.CONVERGED) | finest | (n_iter >= max_iter)

        def improve(best: Array) -> Array:
            found = upper_bound(
                state.epsilon, answer.absorbed, answer.scalings, answer.marginals, duals
            )
            return jnp.where(found[0] <= best[0], ravel_pytree(found)[0], best)

        # Rounding takes several passes, so it waits until the gap can be small enough.
        gap = jnp.maximum(cost - lower, 0)
        best = control.when(last | (gap <= wanted + noise), improve, state.upper)
        upper, plan = unravel(best)
        status = first_of(
            (jnp.isnan(cost), Status.INVALID_INPUT),
            (jnp.isfinite(upper) & (upper - lower <= rtol * jnp.abs(upper)), Status.CONVERGED),
            (jnp.maximum(jnp.abs(upper), jnp.abs(lower)) <= 2 * noise, Status.APPROXIMATE),
            (answer.status >= Status.INFEASIBLE, answer.status),
            (plan.forbidden_mass > 0, Status.INFEASIBLE),
            (n_iter >= max_iter, Status.MAX_ITER),
            (last, Status.STALLED),
            otherwise=RUNNING,
        )

        # The gap falls at least in proportion to epsilon. Rounding moves `tol` of the mass at
        # about the mean cost, so the marginals are only made accurate for a final stage.
        ratio = jnp.nan_to_num(_AIM * wanted / gap, nan=_FASTEST_COOLING)
        factor = jnp.clip(ratio, _FASTEST_COOLING, _SLOWEST_COOLING)
        share: Array | float = _ROUNDING_SHARE
        if problem.penalised is not None:
            share = jnp.where(problem.penalised, _PENALISED_ROUNDING_SHARE, _ROUNDING_SHARE)
        tol = jnp.where(
            factor * gap <= wanted + noise,
            jnp.minimum(share * wanted / size, state.tol / 2),
            jnp.minimum(gap / size, state.tol),
        )
        tol = jnp.clip(jnp.nan_to_num(tol), _FINEST_TOL * rounding, _FIRST_TOL)
        return _State(
            epsilon=factor * state.epsilon,
            tol=tol,
            init=potentials,
            lower=(lower, duals),
            upper=best,
            n_iter=n_iter,
            status=status,
        )

    tol = jnp.full_like(rtol, _FIRST_TOL)
    start_epsilon = typical / _FIRST_COOLING
    no_lower = -no_upper[0], init
    n_iter, status = jnp.int32([0, RUNNING])
    start = _State(
        epsilon=start_epsilon,
        tol=tol,
        init=init,
        lower=no_lower,
        upper=no_upper,
        n_iter=n_iter,
        status=status,
    )
    last = control.while_loop(lambda state: state.status == RUNNING, step, start)
    return last, unravel(last.upper)


def linearised(moving: tuple[Any, Pair], fixed: tuple[RoundedPlan, Pair]) -> Array:
    """Returns a value for each bound, with the gradient of `<C, P> + <a, f> + <b, g>`.

    The plan and the duals are held fixed. Only the gradient of the result has a meaning.
    """
    kernel, (a, b) = moving
    plan, (f, g) = fixed
    value = kernel.outer_cost(plan.rows, plan.columns)[0] + total(a * f) + total(b * g)
    # The mass of a scaled plan has the gradient `-P / epsilon` in the cost.
    parts: Any = with_kernel(plan, kernel).parts
    value -= sum(part.at.epsilon * total(part.product(jnp.ones_like(b), 1)) for part in parts)
    return jnp.full(2, value)
