"""The compiled program of `gromov`, whose arguments have been checked on the host.

It builds the energy from the two spaces, fills in the default epsilon, and descends from each
start. The descent is `descent.py` at a positive epsilon, and `conditional.py` at an epsilon of 0.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.dense import Dense
from jaxscreen.core.optimum import is_resolved
from jaxscreen.core.plan import Plan
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, final_status
from jaxscreen.geometry.supports import (
    Cost,
)
from jaxscreen.numerics.batching import in_groups, in_lanes
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide, safe_sqrt
from jaxscreen.numerics.programs import program
from jaxscreen.numerics.sums import total
from jaxscreen.quadratic.conditional import DensePlan, conditional_gradient, cooled, envelope
from jaxscreen.quadratic.derivative import solution_of
from jaxscreen.quadratic.descent import Descent, Quadratic, Start, descend
from jaxscreen.quadratic.energy import Energy, energy_of
from jaxscreen.quadratic.gaps import Levels
from jaxscreen.quadratic.spaces import kernel_of, mean_and_variance, squares_times
from jaxscreen.quadratic.starts import best_of, product_plan, product_start
from jaxscreen.scale.choose import as_blocks
from jaxscreen.solvers.low_rank import low_rank
from jaxscreen.validation import checks
from jaxscreen.validation.configured import Configured
from jaxscreen.validation.epsilon import EPSILON_SHARE, default_epsilon
from jaxscreen.validation.problem import Problem, validate_values
from jaxscreen.validation.relative import Relative, scale_to

# First epsilons, as shares of the energy's scale.
_HOT = 1.5
_WARM = 0.5  # if no steps are spent on converging there
_RESOLVED = 300  # times the energy's rounding, below which the default epsilon does not fall


def _scale(kernel: Blocks, a: Array, b: Array, to: str | None, penalties: bool) -> Array:
    """Returns the scale `to` of a cost, or that which the default epsilon is a share of."""
    if to is None:
        shares = a / total(a), b / total(b)
        return default_epsilon(kernel, shares, penalties, sampled=True) / EPSILON_SHARE
    return lax.stop_gradient(scale_to(kernel, a > 0, b > 0, to))


def _in_equal_units(
    energy: Energy, kernels: list[Blocks], weights: Pair, squares: Array
) -> tuple[Energy, Array, Array]:
    """Returns the energy with A and B scaled to one size, their mean squares, and what it loses.

    Between balanced plans that is a constant. A low-rank descent could not tell it from the rest.
    """
    first, second = (
        safe_sqrt(total(w * squares_times(x, w, 1))) for x, w in zip(kernels, weights, strict=True)
    )
    ratio = lax.stop_gradient(jnp.where(first * second > 0, second / first, 1))
    excess = energy.alpha * ((1 - ratio) * first**2 + (1 - 1 / ratio) * second**2)
    squares *= jnp.stack([ratio, 1 / ratio])
    return replace(energy, balance=ratio**energy.order), squares, excess


class _Settings(NamedTuple):
    tol: Array
    max_iter: Array
    noise: Array  # the rounding of the energy at mass 1
    scale: Array  # its spread
    finest: Array  # that within its levels, if it has two


def _entropic(
    problem: Quadratic, weights: Pair, init: Plan | None, keys: Array | None, settings: _Settings
) -> Solution:
    frozen = lax.stop_gradient(problem)
    energy = frozen.energy
    a, b = weights
    epsilon = settings.scale * (_HOT if problem.hot_steps else _WARM)

    def start_from(plan: Plan, share: float) -> Start:
        start = product_start(frozen, a, b, plan, share * epsilon)
        return start._replace(perturbation=None) if init else start

    def solve(start: Start) -> tuple[Descent, Array, Array]:
        descent = in_groups(descend, a.size * b.size)(frozen, start, *settings[:3])
        return descent, descent.status, descent.last.objective

    if init:
        first = Start(energy.gradient(energy.moments(init).astype(a.dtype)), 0 * settings.scale)
    else:
        first = start_from(product_plan(a, b), 1)
    descent = best_of(solve, first, start_from, weights, keys)
    resolved = is_resolved(settings.noise * descent.last.mass, problem.epsilon) | problem.low_rank
    return replace(
        solution_of(problem, descent.last, settings.tol),
        status=final_status(descent.status, resolved, Status.APPROXIMATE),
        n_iter=descent.n_iter,
    )


def _unregularised(
    energy: Energy, weights: Pair, init: Plan | None, keys: Array | None, settings: _Settings
) -> Solution:
    frozen, (a, b) = lax.stop_gradient((energy, weights))
    mass = total(a)

    def start_from(plan: Plan, share: float) -> Pair:
        epsilon = share * _HOT * mass * settings.scale
        ratio = safe_divide(settings.finest, settings.scale)
        cool = in_groups(cooled, a.size * b.size)
        return cool(frozen, a, b, mass * plan.matrix(), epsilon, ratio)

    def solve(start: Pair) -> tuple[Solution, Array, Array]:
        descent = in_lanes(conditional_gradient, a.size * b.size, a.size * b.size)
        found = descent(frozen, (a, b), *start, *settings[:2], settings.noise * mass**2)
        return found, found.status, found.objective

    first = (init.matrix().astype(a.dtype), 0 * b) if init else start_from(product_plan(a, b), 1)
    found = best_of(solve, first, start_from, (a, b), keys)
    value = with_derivative(envelope, found.objective, (energy, weights), found)
    return replace(found, transport_cost=value, objective=value)


@program("symmetric")
def solve_gromov(
    given: Problem,
    spaces: list[Cost],
    alpha: Array | None,
    solver: Configured | None,  # None for the unregularised problem
    init: Plan | Array | None,
    keys: Array | None,
    symmetric: bool,
) -> tuple[Solution, Array]:
    """Returns the best solution of all starts, and the error code of the input."""
    one = jnp.ones_like(given.tol)
    validated = validate_values(replace(given, epsilon=one), as_blocks, offsets=False, lazily=True)
    a, b = weights = validated.transport.weights
    linear: Any = None if alpha is None else validated.transport.kernel
    alpha = one if alpha is None else alpha
    kernels = list(map(partial(kernel_of, dense=not solver), spaces, (given.a, given.b)))

    def fused(quadratic_scale: Array | float, to: str | None = None) -> Array:
        linear_scale = 0.0 if linear is None else _scale(linear, a, b, to, True)
        return alpha * quadratic_scale + (1 - alpha) * linear_scale

    factored = solver is not None and solver.function is low_rank
    matrices = [kernel.cost for kernel in kernels if isinstance(kernel, Dense)]
    has_levels = len(matrices) == 2 and given.rho is None and not factored
    levels = Levels.of(matrices, weights) if has_levels else None
    # The sum grows with the square of the mass, and the entropy only with the mass.
    mass = lax.stop_gradient(jnp.sqrt(total(a)) * jnp.sqrt(total(b)))

    def within_levels(scale: Array) -> Array:
        return jnp.where(levels.variance > 0, levels.variance, scale) if levels else scale

    def scale_of_both(to: str | None) -> Array:
        return _scale(kernels[0], a, a, to, False) * _scale(kernels[1], b, b, to, False)

    epsilon = given.epsilon
    if epsilon is None:
        epsilon = EPSILON_SHARE * fused(mass * within_levels(scale_of_both(None))) * (not factored)
    elif isinstance(epsilon, Relative):
        epsilon = epsilon.share * fused(scale_of_both(epsilon.to), epsilon.to)
    if levels:
        top = levels.lowered((epsilon + fused(0.0)) / (alpha * mass))
        kernels = list(map(Dense, levels.narrowed(matrices, top)))

    means, variances = jnp.stack(list(map(mean_and_variance, kernels, weights)), 1)
    if len(matrices) == 2:
        # A constant in both costs changes nothing, so two matrices lose one.
        constant = jnp.clip(0, means.min(), means.max())
        kernels = [Dense(kernel.matrix() - constant) for kernel in kernels]
        means -= constant
    squares = means**2 + variances
    chunk = next(filter(None, (getattr(space, "chunk", None) for space in spaces)), None)
    energy = energy_of(kernels, linear, alpha, symmetric, chunk)
    excess: Array | float = 0.0
    if factored and given.rho is None:
        energy, squares, excess = _in_equal_units(energy, kernels, weights, squares)
    if isinstance(init, Array):
        init = DensePlan(jnp.where(init < 0, jnp.nan, init))
    validated = validated.with_errors(
        epsilon=bool(solver) and not factored and ~((epsilon > 0) & jnp.isfinite(epsilon)),
        epsilon_or_0=checks.bad_amount(epsilon),
        alpha=~((alpha >= 0) & (alpha <= 1)),
        spaces=~(squares[0] + squares[1] < FORBIDDEN / 100),
        plan=init is not None and checks.bad_weights(init.sums()[0]),
    )
    spread = jnp.sqrt(variances[0]) * jnp.sqrt(variances[1])
    noise = 2 * limits(one).rounding * alpha * sum(squares)
    if given.epsilon is None and not factored:  # strays do not set it, but they do set the noise
        epsilon = jnp.maximum(epsilon, _RESOLVED * mass * noise)
    finest = fused(within_levels(spread))
    settings = _Settings(*validated.request[:2], noise, fused(spread), finest)
    search = lax.stop_gradient((init, keys, settings))
    if solver:
        given_weights = (None, None) if validated.transport.uniform else weights
        problem = Quadratic(energy, given_weights, epsilon, given.rho, solver)
        solution = _entropic(problem, lax.stop_gradient(weights), *search)
    else:
        solution = _unregularised(energy, weights, *search)
    status = solution.status
    if levels:
        excess = alpha * levels.hidden_energy(top, lax.stop_gradient(solution.plan).matrix())
        status = final_status(status, excess <= given.tol * mass**2 * finest, Status.APPROXIMATE)
    cost = solution.transport_cost + excess
    objective = solution.objective + excess
    solution = replace(solution, transport_cost=cost, objective=objective, status=status)
    values = "transport_cost", "objective", "marginal_error"
    solution, error_code = checks.finalize(solution, validated.error_code, values, ("f", "g"))
    return replace(solution, plan=solution.plan.nan_if(error_code > 0)), error_code
