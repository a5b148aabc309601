"""The unregularised cost, to a certified accuracy."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxscreen.core.derivative import with_derivative
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.rounding import RoundedPlan
from jaxscreen.core.scales import scale_of
from jaxscreen.core.sinkhorn import Method, Request, plan_of
from jaxscreen.core.status import RUNNING, Status, final_status, first_of
from jaxscreen.core.transport import Absorbed, Transport
from jaxscreen.eager.results import padded, with_input, without_input
from jaxscreen.exact.bounds import SLACK, Certificate, LinearProgram, widened
from jaxscreen.geometry.costs import ignores_origin
from jaxscreen.geometry.supports import Cost, CostLike, as_cost, function_of, numbers_in
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import ArrayLike, Scalar
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total
from jaxscreen.numerics.trees import is_traced, select, zeros_like_result
from jaxscreen.scale.choose import as_kernel
from jaxscreen.scale.search import find
from jaxscreen.validation import checks
from jaxscreen.validation.problem import Problem, validate, validate_values

Upper = tuple[Array, RoundedPlan]  # an upper bound, and the plan that has this cost

_METHOD = Method(patience=2000, first_share=0, newton_columns=4096)
_FIRST_TOL = 1e-2
_BELOW_ROUNDING = (
    "found the optimum to be 0 up to rounding, so no relative gap can be certified. The bounds "
    "hold; float64 narrows them"
)


@with_default_modes
def wasserstein(
    cost: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    rtol: Scalar = 1e-2,
    max_iter: Scalar = 20_000,
) -> Certificate:
    """Returns bounds on `min <C, P>`, without entropy, with `upper - lower <= rtol * |upper|`.

    Runs `sinkhorn` at falling epsilons, each from the last. If the floating-point type cannot
    narrow the bounds enough, they still hold, and an eager call warns. Both have the gradient of
    the final plan's cost with the plan held fixed, and the potentials as gradients in the
    weights; those are the gradients of the optimum, to the accuracy reached.

    If forbidden pairs cut the points into parts, `upper` may stay inf, with status `INFEASIBLE`.

    Args:
        cost, a, b: as in `sinkhorn`.
        rtol: the relative gap to reach.
        max_iter: the most sweeps to use in all.

    >>> import jaxscreen as js
    >>> bounds = js.wasserstein(js.PointCloud([0.0, 1.0], [2.0, 3.0]))
    >>> bool(bounds.converged), round(float(bounds.upper), 1)
    (True, 4.0)
    """
    problem = validate(cost, a, b, None, 0, max_iter)
    larger = padded(problem)
    rtol = checks.scalar(rtol, "rtol", problem.dtype)
    bounds, error_code = _wasserstein(larger, rtol, _is_one_measure(as_cost(cost), a, b))
    checks.raise_or_warn("wasserstein", bounds.status, error_code, _BELOW_ROUNDING)
    plan = with_input(bounds.plan, larger, problem.shape)
    return replace(bounds, plan=lax.stop_gradient(plan) if is_traced(plan) else plan)


def _is_one_measure(cost: Cost, a: ArrayLike | None, b: ArrayLike | None) -> bool:
    """Returns whether the optimum is known to be 0, which rounded bounds could never show."""
    function = function_of(cost)
    if function is None or not ignores_origin(function):
        return False
    pairs: Any = (a, b), numbers_in(cost) or (None, None)
    return all(x is y or (not is_traced((x, y)) and np.array_equal(x, y)) for x, y in pairs)


class _State(NamedTuple):
    """The next solve, and the best bounds so far."""

    epsilon: Array
    tol: Array
    init: Pair
    lower: tuple[Array, Pair]  # with its duals
    upper: Array  # followed by the arrays of its plan, without the kernel
    n_iter: Array
    status: Array


def _with_kernel(plan: Any, kernel: Kernel | None) -> RoundedPlan:
    detour = plan.detour and replace(plan.detour, kernel=kernel)
    return replace(plan, scaled=replace(plan.scaled, kernel=kernel), detour=detour, kernel=kernel)


def _narrow_bounds(
    transport: Transport, problem: LinearProgram, rtol: Array, max_iter: Array
) -> tuple[_State, Upper]:
    """Returns the last state and its upper bound, after solving at falling epsilons."""
    problem = problem._replace(kernel=transport.kernel)
    size = problem.ordinary_size
    mass = transport.rows.mass
    rounding = limits(mass).rounding
    noise = 4 * SLACK * rounding * size
    least, first_epsilon = scale_of(transport.probe())
    # The typical cost is the lesser of its geometric and arithmetic means, unless that is 0.
    means = jnp.stack([8 * first_epsilon, size / mass])
    typical = jnp.where(means.any(), jnp.min(jnp.where(means > 0, means, jnp.inf)), 1)

    @jax.jit  # so that it is traced once
    def upper_bound(
        epsilon: Array, absorbed: Absorbed, scalings: Pair, marginals: Pair, duals: Pair
    ) -> Upper:
        plan = plan_of(replace(transport, epsilon=epsilon), absorbed, scalings, mass)
        plan = replace(plan, known_sums=(mass * marginals[0], mass * marginals[1]))
        upper, rounded = problem.upper_bound(plan, duals)
        return upper, _with_kernel(rounded, None)

    init = 0 * problem.a + least, 0 * problem.b
    blank = zeros_like_result(
        lambda: upper_bound(typical, transport.absorbed(*init), init, init, init)
    )
    # As one vector, the bound and its plan take one selection.
    no_upper, unravel = ravel_pytree((blank[0] + jnp.inf, blank[1]))

    def step(state: _State) -> _State:
        request = Request(state.tol, max_iter - state.n_iter, state.init)
        answer = find(replace(transport, epsilon=state.epsilon), request, _METHOD)
        potentials = answer.potentials(state.epsilon)
        found = problem.lower_bound(potentials[1])
        lower, duals = select(found[0] > state.lower[0], found, state.lower)

        cost = mass * answer.cost
        n_iter = state.n_iter + answer.n_iter
        wanted = rtol * jnp.abs(cost)
        resolved = (wanted + jnp.abs(cost - lower) < noise) & (state.tol <= 8 * rounding)
        finest = resolved | (state.epsilon < 30 * rounding * typical)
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
        factor = jnp.clip(jnp.nan_to_num(0.7 * wanted / gap, nan=0.25), 0.25, 0.8)
        share = 0.2 if problem.penalised is None else jnp.where(problem.penalised, 0.04, 0.2)
        tol = jnp.where(
            factor * gap <= wanted + noise,
            jnp.minimum(share * wanted / size, state.tol / 2),
            jnp.minimum(gap / size, state.tol),
        )
        tol = jnp.clip(jnp.nan_to_num(tol), 8 * rounding, _FIRST_TOL)
        return _State(factor * state.epsilon, tol, potentials, (lower, duals), best, n_iter, status)

    tol = jnp.full_like(rtol, _FIRST_TOL)
    start = _State(
        typical / 16, tol, init, (-no_upper[0], init), no_upper, *jnp.int32([0, RUNNING])
    )
    last = control.while_loop(lambda state: state.status == RUNNING, step, start)
    return last, unravel(last.upper)


def _linearised(moving: tuple[Kernel, Pair], fixed: tuple[RoundedPlan, Pair]) -> Array:
    """Returns two values with the gradient of the bounds: the plan, and the duals."""
    kernel, (a, b) = moving
    plan, (f, g) = fixed
    value = kernel.outer_cost(plan.rows, plan.columns)[0] + total(a * f) + total(b * g)
    # The mass of a scaled plan has the gradient `-P / epsilon` in the cost.
    parts: Any = _with_kernel(plan, kernel).parts
    value -= sum(part.at.epsilon * total(part.product(jnp.ones_like(b), 1)) for part in parts)
    return jnp.full(2, value)


@program()
def _wasserstein(given: Problem, rtol: Array, one_measure: bool) -> tuple[Certificate, Array]:
    validated = validate_values(
        replace(given, epsilon=jnp.ones_like(rtol)),
        lambda cost, b, _: as_kernel(cost, b, jnp.zeros_like(rtol)),  # to the last digit
        offsets=False,
    ).with_errors(rtol=~(rtol > 0))
    transport = validated.transport
    frozen = transport.frozen()
    problem = LinearProgram.of(frozen.kernel, given.cost, *frozen.weights)
    last, (upper, plan) = in_groups(_narrow_bounds, frozen.kernel.footprint)(
        frozen,
        problem._replace(kernel=None),
        lax.stop_gradient(0.99 * rtol),
        validated.request.max_iter,
    )
    lower, duals = last.lower
    bounds = widened(given.cost, given.displacement, frozen.rows.mass, lower, upper)
    met = bounds[1] - bounds[0] <= rtol * jnp.abs(bounds[1])
    zero = one_measure & (last.status == Status.APPROXIMATE)
    status = first_of(
        (zero, Status.CONVERGED), otherwise=final_status(last.status, met, Status.STALLED)
    )
    moving = transport.kernel, transport.weights
    lower, upper = with_derivative(_linearised, jnp.where(zero, 0, bounds), moving, (plan, duals))
    plan = without_input(_with_kernel(plan, transport.kernel), given)
    result = Certificate(lower, upper, plan, status, last.n_iter, plan.scaled.at.epsilon)
    return checks.finalize(result, validated.error_code, ("lower", "upper"))
