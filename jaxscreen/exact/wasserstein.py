"""The unregularised cost `min <C, P>` over `P >= 0` with `P 1 = a` and `P.T 1 = b`.

`narrowing` bounds it by entropic solves at falling epsilons, and `vertex` finds it exactly by the
network simplex. This module chooses between them, runs the second where the first leaves too wide a
gap, and gives the bounds their gradients.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.sinkhorn import Method
from jaxscreen.core.status import Status, final_status, first_of
from jaxscreen.eager.results import laid_out, padded, with_input, without_input
from jaxscreen.exact.bounds import Certificate, widened
from jaxscreen.exact.narrowing import linearised, narrow_bounds, with_kernel
from jaxscreen.exact.vertex import exact_optimum, is_exact
from jaxscreen.geometry.centring import tamed
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.costs import ignores_origin
from jaxscreen.geometry.supports import Cost, CostLike, as_cost, function_of, numbers_in
from jaxscreen.numerics import control, wide
from jaxscreen.numerics.arrays import ArrayLike, Scalar
from jaxscreen.numerics.batching import in_groups, in_lanes
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import is_eager, program, with_default_modes
from jaxscreen.numerics.sums import dot, total
from jaxscreen.numerics.trees import is_traced, select, zeros_like_result
from jaxscreen.scale.choose import as_blocks, as_kernel
from jaxscreen.validation import checks
from jaxscreen.validation.problem import Problem, Validated, validate, validate_values, weights_of
from jaxscreen.validation.weights import Remainders

_PATIENCE = 2000  # sweeps without a record, after which a solve has stalled
_NEWTON_COLUMNS = 4096  # the most for Newton's steps, whose work grows faster than a sweep's
_METHOD = Method(patience=_PATIENCE, first_share=0, newton_columns=_NEWTON_COLUMNS)
_BEFORE_FINISH = _METHOD._replace(newton_columns=0)
_TIGHT = 0.999e-2  # up to this `rtol`, the program holds the exact search as well
_MOST_FINISHED = 2**27  # the most pairs on which the exact search finishes what the sweeps leave
_ALWAYS_FINISHED = 2**22  # up to so many pairs, a traced call with weights holds it at any `rtol`
_RTOL_SHARE = 0.99  # of `rtol` that the sweeps aim at, since the bounds are widened afterwards
_COPIES = 3  # arrays of the cost's size that the memory check allows for
_BELOW_ROUNDING = (
    "found the optimum to be 0 up to rounding, or too near it to certify a relative gap. The "
    "bounds hold; float64 narrows them"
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

    With `rtol=0` the network simplex gives the exact optimum. The plan is a vertex, with at most
    n + m - 1 positive entries, and the bounds differ only by rounding. This holds the n x m cost.

    Otherwise it runs `sinkhorn` at falling epsilons, each from the last, and the simplex finishes
    what those leave open on a cost of up to 2**27 pairs. Under a transform, at the default `rtol`
    or above, that takes weights and at most 2**22 pairs. Without the finish, `upper` may stay inf,
    with status `INFEASIBLE`, where forbidden pairs cut the points into parts.

    Both bounds have the gradient of the plan's cost with the plan held fixed, and the duals as
    gradients in the weights. Those are the gradients of the optimum, to the accuracy reached.

    Args:
        cost, a, b: as in `sinkhorn`.
        rtol: the relative gap to reach. An exact plan has converged even if rounding leaves a
            wider gap, of up to 1e-4 in float32.
        max_iter: the most sweeps to use in all. It does not limit the simplex.

    >>> import jaxscreen as js
    >>> bounds = js.wasserstein(js.PointCloud([0.0, 1.0], [2.0, 3.0]))
    >>> bool(bounds.converged), round(float(bounds.upper), 1)
    (True, 4.0)
    >>> js.wasserstein([[0, 1], [1, 0]], [3, 1], [2, 2], rtol=0).plan.dense().tolist()
    [[2.0, 1.0], [0.0, 1.0]]
    """
    problem = validate(cost, a, b, None, 0, max_iter)
    larger = padded(problem)
    rtol = checks.scalar(rtol, "rtol", problem.dtype)
    known = math.nan if is_traced(rtol) else float(rtol)
    remainders = Remainders.of(a, b, problem.shape, problem.dtype).padded(*larger.shape)
    pairs = math.prod(problem.shape)
    finish = _holds_simplex(problem, known)
    # An eager call compiles the simplex only once it has seen the sweeps fail.
    waits = is_eager() and not finish and pairs <= _MOST_FINISHED
    if known != 0:
        if waits:
            most = min(int(problem.max_iter), _PATIENCE + max(problem.shape))
            larger = replace(larger, max_iter=checks.sweeps(most))
        one_measure = _is_one_measure(as_cost(cost), a, b)
        bounds, error_code = _narrowed(larger, remainders, rtol, one_measure, finish)
        waits = waits and not (bounds.converged or error_code or bounds.n_iter >= problem.max_iter)
    if known == 0 or waits:
        require(_COPIES * pairs * problem.dtype.itemsize, "the exact solver's cost", "Raise `rtol`")
        bounds, error_code = _exact(larger, remainders)
    checks.raise_or_warn("wasserstein", bounds.status, error_code, _BELOW_ROUNDING)
    bounds = laid_out(bounds, problem)
    plan = with_input(bounds.plan, larger, problem.shape)
    return replace(bounds, plan=lax.stop_gradient(plan) if is_traced(plan) else plan)


def _holds_simplex(problem: Problem, rtol: float) -> bool:
    """Returns whether the program must be able to finish by the simplex. A traced `rtol` is NaN."""
    pairs = math.prod(problem.shape)
    if not rtol > _TIGHT:
        return pairs <= _MOST_FINISHED
    # Between close histograms the sweeps stall even at a loose `rtol`.
    weighted = problem.a is not None or problem.b is not None
    streamed = getattr(problem.cost, "chunk", None)
    return weighted and not (is_eager() or streamed) and pairs <= _ALWAYS_FINISHED


def _is_one_measure(cost: Cost, a: ArrayLike | None, b: ArrayLike | None) -> bool:
    """Returns whether both sides are the same measure, so that the optimum is known to be 0.

    Bounds that allow for rounding could never certify a relative gap there.
    """
    function = function_of(cost)
    if function is None or not ignores_origin(function):
        return False
    pairs: Any = (a, b), numbers_in(cost) or (None, None)
    return all(x is y or (not is_traced((x, y)) and np.array_equal(x, y)) for x, y in pairs)


def _linearised_vertex(moving: tuple[Blocks, Pair], found: Certificate) -> Array:
    """Returns `<C, P> + <a, f> + <b, g>` for each bound, which has the gradient of the optimum."""
    kernel, (a, b) = moving
    plan: Any = found.plan
    costs = kernel.entries(plan.rows, plan.columns[:, None])[:, 0]
    return jnp.full(2, total(plan.masses * costs) + total(a * found.f) + total(b * found.g))


def _vertex(
    given: Problem, remainders: Remainders, validated: Validated, g: Array | None, wanted: Array
) -> Certificate:
    """Returns the exact optimum with its gradient, if it is `wanted`."""
    a, b = weights = validated.transport.weights
    cost, constant = given.centred or (given.cost, 0)
    cost = tamed(cost, a, b) if isinstance(cost, PointCloud) else cost
    kernel = as_blocks(cost, b / total(b), jnp.zeros_like(given.tol))
    words = remainders.added_to(*weights_of(given))

    @jax.jit  # so that it is traced once
    def search() -> Certificate:
        in_batches = in_lanes(exact_optimum, math.prod(kernel.shape))
        return in_batches(
            kernel.frozen(), words, remainders.precision, lax.stop_gradient(g), wanted
        )

    if g is None:
        found = search()
    else:
        found = control.when(wanted, lambda _: search(), zeros_like_result(search))
    mass = wide.total(words[0])[0]
    plan: Any = found.plan
    found = replace(found, plan=replace(plan, costs=plan.costs + constant), f=found.f + constant)
    size = dot(plan.masses, jnp.abs(plan.costs + constant))
    margin = lax.stop_gradient(mass * validated.cost_error(size / mass))
    margin += 2 * limits(mass).rounding * mass * jnp.abs(constant)
    bounds = jnp.stack([found.lower - margin, found.upper + margin]) + mass * constant
    lower, upper = with_derivative(_linearised_vertex, bounds, (kernel, weights), found)
    # The points' own rounding matters only if the plan has a cost.
    status = final_status(found.status, is_exact(margin, size) | (size == 0), Status.APPROXIMATE)
    return replace(found, lower=lower, upper=upper, status=status)


def _validated(given: Problem, build: Callable[..., Kernel]) -> Validated:
    """Returns the checked problem, with a kernel from `build` and a placeholder epsilon of 1."""
    zero = jnp.zeros_like(given.tol)  # as the resolution, for costs to the last digit
    problem = replace(given, epsilon=zero + 1)
    return validate_values(problem, lambda cost, b, _: build(cost, b, zero), offsets=False)


@program()
def _exact(given: Problem, remainders: Remainders) -> tuple[Certificate, Array]:
    """Returns the certificate of the network simplex, and the error code of the input."""
    validated = _validated(given, as_blocks)
    found = _vertex(given, remainders, validated, None, validated.error_code == 0)
    found, error_code = checks.finalize(found, validated.error_code, ("lower", "upper"), ("f", "g"))
    return replace(found, plan=found.plan.nan_if(error_code > 0)), error_code


def _finished(rough: Certificate, exact: Certificate, wanted: Array, rtol: Array) -> Certificate:
    """Returns `exact` if it is `wanted`, else `rough`, with a plan of one type for both."""
    # Vectors of 0 make the entropic terms vanish, and scalars of 1 keep their kernels finite.
    plan = jax.tree.map(lambda x: jnp.where(wanted, x.ndim == 0, x), rough.plan)
    plan = replace(plan, forbidden_mass=plan.forbidden_mass * ~wanted, vertex=exact.plan)
    met = exact.upper - exact.lower < rtol * jnp.abs(exact.upper)
    exact = replace(exact, status=exact.status * ~met, n_iter=rough.n_iter + exact.n_iter)
    chosen = select(wanted, replace(exact, plan=None), replace(rough, plan=None))  # type: ignore[arg-type]
    return replace(chosen, plan=plan)


@program("finish")
def _narrowed(
    given: Problem, remainders: Remainders, rtol: Array, one_measure: bool, finish: bool
) -> tuple[Certificate, Array]:
    """Returns the certificate of the entropic solves, and the error code of the input.

    With `finish`, the network simplex takes over if they do not reach `rtol`.
    """
    validated = _validated(given, as_kernel).with_errors(rtol=~(rtol >= 0))
    transport = validated.transport
    frozen = transport.frozen()
    max_iter = validated.request.max_iter
    # The simplex takes about as long as one sweep for each point.
    sweeps = jnp.minimum(max_iter, max(given.shape)) if finish else max_iter
    narrow = partial(narrow_bounds, method=_BEFORE_FINISH if finish else _METHOD)
    in_batches = in_groups(narrow, frozen.kernel.footprint)
    last, (upper, plan) = in_batches(frozen, lax.stop_gradient(_RTOL_SHARE * rtol), sweeps)
    lower, duals = last.lower
    bounds = widened(given.cost, given.displacement, frozen.rows.mass, lower, upper)
    met = bounds[1] - bounds[0] <= rtol * jnp.abs(bounds[1])
    zero = one_measure & (last.status == Status.APPROXIMATE)
    status = first_of(
        (zero, Status.CONVERGED), otherwise=final_status(last.status, met, Status.STALLED)
    )
    moving = transport.kernel, transport.weights
    lower, upper = with_derivative(linearised, jnp.where(zero, 0, bounds), moving, (plan, duals))
    epsilon = plan.scaled.at.epsilon  # type: ignore[attr-defined]
    result = Certificate(
        lower=lower,
        upper=upper,
        plan=plan,
        status=status,
        n_iter=last.n_iter,
        epsilon=epsilon,
        f=duals[0],
        g=duals[1],
    )
    if finish:
        wanted = (status != Status.CONVERGED) & (last.n_iter < max_iter)
        exact = _vertex(given, remainders, validated, duals[1], wanted)
        result = _finished(result, exact, wanted, rtol)
    result = replace(result, plan=without_input(with_kernel(result.plan, transport.kernel), given))
    return checks.finalize(result, validated.error_code, ("lower", "upper"))
