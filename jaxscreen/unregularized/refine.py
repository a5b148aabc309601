"""The unregularised cost, to a certified accuracy."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.calls import checks
from jaxscreen.calls.problem import Problem, pose, settle
from jaxscreen.entropic.plan import Plan
from jaxscreen.entropic.rounding import RoundedPlan
from jaxscreen.entropic.search import Request, find, plan_of
from jaxscreen.entropic.transport import Pair, Transport
from jaxscreen.fixed_point.derivative import with_derivative
from jaxscreen.fixed_point.loop import RUNNING, scale_of
from jaxscreen.fixed_point.status import Status
from jaxscreen.kernels.base import Kernel
from jaxscreen.kernels.choose import as_kernel
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import limits, select, when, zeros_like_result
from jaxscreen.numerics.programs import program
from jaxscreen.unregularized.bounds import (
    SLACK,
    Certificate,
    lower_bound,
    typical_size,
    upper_bound,
)


def wasserstein(
    cost: Any, a: Any = None, b: Any = None, *, rtol: Any = 1e-2, max_iter: Any = 20_000
) -> Certificate:
    """Bound the unregularised cost `min <C, P>` until `upper - lower <= rtol * |upper|`.

    Runs `sinkhorn` at falling epsilons, each from the last. It ends in `STALLED`, with valid
    bounds, when the floating-point type cannot narrow them. Both bounds have the gradient of
    the final plan's cost with the plan held fixed, and the potentials as gradients in the
    weights; those are the gradients of the optimum, to the accuracy reached.

    Forbidden pairs leave `upper` at inf with status `INFEASIBLE`, since rounding needs them.

    Args:
        cost, a, b: as in `sinkhorn`.
        rtol: the relative gap to reach.
        max_iter: the most sweeps to use in all.

    >>> import jaxscreen as js
    >>> bounds = js.wasserstein(js.PointCloud([0.0, 1.0], [2.0, 3.0]))
    >>> bool(bounds.converged), round(float(bounds.upper), 1)
    (True, 4.0)
    """
    problem = pose(cost, a, b, None, 0, max_iter)
    return checks.deliver(
        "wasserstein", *_wasserstein(problem, checks.scalar(rtol, "rtol", problem.dtype))
    )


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


def _with_kernel(plan: RoundedPlan, kernel: Any) -> RoundedPlan:
    return dataclasses.replace(plan, scaled=dataclasses.replace(plan.scaled, kernel=kernel))  # type: ignore[type-var]


def _search(kernel: Kernel, a: Array, b: Array, rtol: Array, max_iter: Array) -> _Search:
    size, rounding = typical_size(kernel, a, b), limits(a).rounding
    least, coarse = scale_of(kernel.probe())
    typical = jnp.where(coarse > 0, 8 * coarse, jnp.where(size > 0, size / a.sum(), 1))
    noise = 4 * SLACK * rounding * size

    def bound_above(plan: Plan) -> tuple[Array, RoundedPlan]:
        upper, rounded = upper_bound(kernel, a, b, plan, size)
        return upper, _with_kernel(rounded, None)

    def advance(s: _Search) -> _Search:
        problem = Transport(kernel, a, b, s.epsilon)
        answer = find(
            kernel, Request(problem, s.tol, max_iter - s.n_iter, s.warm), 2000, staged=False
        )
        f, g = problem.plan_potentials(answer.anchor, answer.scalings)
        lower, potentials = lower_bound(kernel, a, b, g, size)
        lower, potentials = select(lower > s.lower, (lower, potentials), (s.lower, s.potentials))

        n_iter, wanted = s.n_iter + answer.n_iter, rtol * jnp.abs(answer.transport_cost)
        blur = jnp.maximum(answer.transport_cost - lower, 0)
        resolved = (wanted + blur < noise) & (s.tol <= 20 * rounding)
        finest = resolved | (s.epsilon < 30 * rounding * typical)
        failed = answer.status != Status.CONVERGED
        last = failed | finest | (n_iter >= max_iter)

        def improve(best: tuple[Array, RoundedPlan]) -> tuple[Array, RoundedPlan]:
            plan = dataclasses.replace(
                plan_of(problem, answer.anchor, answer.scalings), sums=answer.marginals
            )
            found = bound_above(plan)
            return select(found[0] <= best[0], found, best)

        # Rounding takes several passes, so it waits until the gap can be small enough.
        upper, plan = when(last | (blur <= wanted + noise), improve, (s.upper, s.plan))
        endings = (  # in order of precedence
            (jnp.isnan(answer.transport_cost), Status.INVALID_INPUT),
            (jnp.isfinite(upper) & (upper - lower <= rtol * jnp.abs(upper)), Status.CONVERGED),
            (jnp.maximum(jnp.abs(upper), jnp.abs(lower)) <= 2 * noise, Status.APPROXIMATE),
            (answer.status >= Status.INFEASIBLE, answer.status),
            (plan.forbidden_mass > 0, Status.INFEASIBLE),
            (n_iter >= max_iter, Status.MAX_ITER),
            (last, Status.STALLED),
        )
        status = jnp.select([holds for holds, _ in endings], [end for _, end in endings], RUNNING)

        # The blur falls at least in proportion to epsilon. Rounding moves `tol` of the mass at
        # about the mean cost, so the marginals are only made accurate for a final stage.
        factor = jnp.clip(jnp.nan_to_num(0.7 * wanted / blur, nan=0.25), 0.25, 0.8)
        final = factor * blur <= wanted + noise
        tol = jnp.where(
            final, jnp.minimum(0.2 * wanted / size, s.tol / 2), jnp.minimum(s.tol, blur / size)
        )
        tol = jnp.clip(jnp.nan_to_num(tol), 20 * rounding, 1e-2)
        return _Search(
            s.epsilon * factor,
            tol,
            (f, g),
            lower,
            potentials,
            upper,
            plan,
            n_iter,
            status.astype(jnp.int32),
        )

    start, count = (0 * a + least, 0 * b), jnp.zeros((), jnp.int32)
    problem = Transport(kernel, a, b, typical)
    plan = zeros_like_result(
        lambda: bound_above(plan_of(problem, problem.anchor(*start), start))[1]
    )
    infinity = jnp.full_like(rtol, jnp.inf)
    first = _Search(
        typical / 16,
        jnp.full_like(rtol, 1e-2),
        start,
        -infinity,
        start,
        infinity,
        plan,
        count,
        count + RUNNING,
    )
    return lax.while_loop(lambda s: s.status == RUNNING, advance, first)


def _linearised(moving: tuple[Kernel, Array, Array], held: tuple[RoundedPlan, Pair]) -> Pair:
    """A function with the gradient of both bounds. The plan's mass has `-P / epsilon` in C."""
    (kernel, a, b), (plan, (f, g)) = moving, held
    scaled: Any = _with_kernel(plan, kernel).scaled
    value = -scaled.at.epsilon * scaled._apply(jnp.ones_like(b), 1).sum()
    value += kernel.outer_cost(plan.rows, plan.columns)[0] + jnp.sum(a * f) + jnp.sum(b * g)
    return value, value


@program()
def _wasserstein(problem: Problem, rtol: Array) -> tuple[Certificate, Array]:
    kernel = as_kernel(problem.cost)
    a, b, _, max_iter, fault = settle(problem, kernel, jnp.ones_like(rtol))
    fault = checks.first_fault(fault, rtol=~(rtol > 0))
    settings = lax.stop_gradient((a, b, rtol, jnp.where(fault > 0, 0, max_iter)))
    found = in_groups(_search, kernel.footprint)(kernel.frozen(), *settings)
    bounds = with_derivative(
        _linearised, (found.lower, found.upper), (kernel, a, b), (found.plan, found.potentials)
    )
    plan: Any = _with_kernel(found.plan, lax.stop_gradient(kernel))
    result = Certificate(
        bounds[0], bounds[1], plan, found.status, found.n_iter, plan.scaled.at.epsilon
    )
    return checks.seal(result, fault, ("lower", "upper"))
