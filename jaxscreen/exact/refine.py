"""The unregularised cost, to a certified accuracy."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.derivative import with_derivative
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.plan import Plan
from jaxscreen.core.rounding import RoundedPlan
from jaxscreen.core.scales import scale_of
from jaxscreen.core.sinkhorn import Method, Request, plan_of
from jaxscreen.core.status import RUNNING, Status, final_status, first_of
from jaxscreen.core.transport import Transport
from jaxscreen.eager.results import Finalized, padded, with_input, without_input
from jaxscreen.exact.bounds import SLACK, Bracket, Certificate, widened
from jaxscreen.geometry.costs import ignores_origin
from jaxscreen.geometry.supports import Cost, CostLike, as_cost, function_of, numbers_in
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import ArrayLike, Scalar
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.control import when
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total
from jaxscreen.numerics.trees import is_traced, select, zeros_like_result
from jaxscreen.scale.choose import as_kernel
from jaxscreen.scale.search import find
from jaxscreen.validation import checks
from jaxscreen.validation.problem import Problem, validate, validate_values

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
    """Bound the unregularised cost `min <C, P>` until `upper - lower <= rtol * |upper|`.

    Runs `sinkhorn` at falling epsilons, each from the last. If the floating-point type cannot
    narrow the bounds enough, they still hold, and a plain call warns. Both have the gradient of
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
    larger, rtol = padded(problem), checks.scalar(rtol, "rtol", problem.dtype)
    same = _is_one_measure(as_cost(cost), a, b)
    bounds, error_code, _ = _wasserstein(larger, rtol, same, Method(newton_columns=4096))
    checks.raise_or_warn("wasserstein", bounds.status, error_code, _BELOW_ROUNDING)
    plan = with_input(bounds.plan, larger, problem.shape)
    return replace(bounds, plan=lax.stop_gradient(plan) if is_traced(plan) else plan)


def _is_one_measure(cost: Cost, a: ArrayLike | None, b: ArrayLike | None) -> bool:
    """Whether the optimum is known to be exactly 0, which bounds from rounding could never show."""
    function, points = function_of(cost), numbers_in(cost)
    if function is None or not ignores_origin(function):
        return False
    pairs = [(a, b), *([points] if points else [])]
    return all(x is y or (not is_traced((x, y)) and np.array_equal(x, y)) for x, y in pairs)  # type: ignore[arg-type]


class _Search(NamedTuple):
    epsilon: Array
    tol: Array
    warm: Pair
    lower: Array
    potentials: Pair
    upper: Array
    plan: RoundedPlan  # without its kernel, which the loop need not carry
    n_iter: Array
    status: Array


def _on(kernel: Any, plan: RoundedPlan) -> RoundedPlan:
    """`plan` on another kernel, or on None."""
    scaled: Any = plan.scaled
    detour = plan.detour and replace(plan.detour, kernel=kernel)
    return replace(plan, scaled=replace(scaled, kernel=kernel), detour=detour, kernel=kernel)


def _search(method: Method, bracket: Bracket, rtol: Array, max_iter: Array) -> _Search:
    kernel, a, b, _, size, _ = bracket
    (least, coarse), mass, rounding = scale_of(kernel.probe(a, b)), total(a), limits(a).rounding
    typical = jnp.where(size > 0, jnp.minimum(8 * coarse, size / mass), 8 * coarse)
    typical = jnp.where(typical > 0, typical, jnp.where(size > 0, size / mass, 1))
    noise, problem = 4 * SLACK * rounding * size, Transport.of(kernel, a, b, typical)
    method = method._replace(patience=2000, first_share=0)

    def bound_above(plan: Plan, potentials: Pair) -> tuple[Array, RoundedPlan]:
        upper, rounded = bracket.upper(plan, potentials)
        return upper, _on(None, rounded)

    def advance(s: _Search) -> _Search:
        stage = replace(problem, epsilon=s.epsilon)
        answer = find(stage, Request(s.tol, max_iter - s.n_iter, s.warm), method)
        warm, cost = answer.potentials(s.epsilon), mass * answer.cost
        lower, potentials = bracket.lower(warm[1])
        lower, potentials = select(lower > s.lower, (lower, potentials), (s.lower, s.potentials))

        n_iter, wanted, blur = s.n_iter + answer.n_iter, rtol * jnp.abs(cost), jnp.abs(cost - lower)
        resolved = (wanted + blur < noise) & (s.tol <= 8 * rounding)
        finest = resolved | (s.epsilon < 30 * rounding * typical)
        last = (answer.status != Status.CONVERGED) | finest | (n_iter >= max_iter)

        def improve(best: tuple[Array, RoundedPlan]) -> tuple[Array, RoundedPlan]:
            plan = plan_of(stage, answer.absorbed, answer.scalings, mass)
            sums = mass * answer.marginals[0], mass * answer.marginals[1]
            found = bound_above(replace(plan, known_sums=sums), potentials)
            return select(found[0] <= best[0], found, best)

        # Rounding takes several passes, so it waits until the gap can be small enough.
        upper, plan = when(last | (cost - lower <= wanted + noise), improve, (s.upper, s.plan))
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

        # The blur falls at least in proportion to epsilon. Rounding moves `tol` of the mass at
        # about the mean cost, so the marginals are only made accurate for a final stage.
        blur = jnp.maximum(cost - lower, 0)
        factor = jnp.clip(jnp.nan_to_num(0.7 * wanted / blur, nan=0.25), 0.25, 0.8)
        final = factor * blur <= wanted + noise
        share = 0.2 if bracket.blocked is None else jnp.where(bracket.blocked, 0.04, 0.2)
        tol = jnp.where(
            final, jnp.minimum(share * wanted / size, s.tol / 2), jnp.minimum(s.tol, blur / size)
        )
        tol = jnp.clip(jnp.nan_to_num(tol), 8 * rounding, 1e-2)
        return _Search(
            s.epsilon * factor, tol, warm, lower, potentials, upper, plan, n_iter, status
        )

    start, zero = (0 * a + least, 0 * b), jnp.zeros_like(rtol)
    plan = zeros_like_result(
        lambda: bound_above(plan_of(problem, problem.absorbed(*start), start, mass), start)[1]
    )
    count = jnp.int32(0)
    first = _Search(
        typical / 16,
        zero + 1e-2,
        start,
        zero - jnp.inf,
        start,
        zero + jnp.inf,
        plan,
        count,
        count + RUNNING,
    )
    return control.while_loop(lambda s: s.status == RUNNING, advance, first)


def _linearised(moving: tuple[Kernel, Array, Array], held: tuple[RoundedPlan, Pair]) -> Pair:
    """A function with the gradient of both bounds. A scaled plan's mass has `-P / epsilon` in C."""
    (kernel, a, b), (plan, (f, g)) = moving, held
    value = kernel.outer_cost(plan.rows, plan.columns)[0] + jnp.sum(a * f) + jnp.sum(b * g)
    parts: Any = _on(kernel, plan).parts
    value -= sum(part.at.epsilon * part.product(jnp.ones_like(b), 1).sum() for part in parts)
    return value, value


@program("method")
def _wasserstein(
    problem: Problem, rtol: Array, same: bool, method: Method
) -> Finalized[Certificate]:
    def exactly(cost: Cost, b: Array, _: Array | None) -> Kernel:
        return as_kernel(cost, b, jnp.zeros_like(rtol))

    validated = validate_values(
        replace(problem, epsilon=jnp.ones_like(rtol)), exactly, offsets=False
    )
    validated = validated.with_errors(rtol=~(rtol > 0))
    kernel, (a, b) = validated.transport.kernel, validated.transport.weights
    bracket = Bracket.of(kernel.frozen(), problem.cost, *lax.stop_gradient((a, b)))
    search = in_groups(partial(_search, method), kernel.footprint)
    found = search(bracket, lax.stop_gradient(0.99 * rtol), validated.request.max_iter)

    lower, upper = widened(
        problem.cost, problem.displacement, total(bracket.a), found.lower, found.upper
    )
    status = final_status(found.status, upper - lower <= rtol * jnp.abs(upper), Status.STALLED)
    zero = same & (status == Status.APPROXIMATE)
    lower, upper = jnp.where(zero, 0, lower), jnp.where(zero, 0, upper)
    status = first_of((zero, Status.CONVERGED), otherwise=status)
    lower, upper = with_derivative(
        _linearised, (lower, upper), (kernel, a, b), (found.plan, found.potentials)
    )
    scaled: Any = found.plan.scaled
    plan = without_input(_on(kernel, found.plan), problem)
    result = Certificate(lower, upper, plan, status, found.n_iter, scaled.at.epsilon)
    return Finalized(*checks.finalize(result, validated.error_code, ("lower", "upper")))
