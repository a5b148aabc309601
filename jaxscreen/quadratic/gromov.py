"""Gromov-Wasserstein transport: entropic or not, fused and unbalanced."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.dense import Dense
from jaxscreen.core.optimum import is_resolved
from jaxscreen.core.plan import Plan
from jaxscreen.core.solution import Solution, Solver
from jaxscreen.core.status import Status, final_status
from jaxscreen.eager.results import laid_out, padded, with_input
from jaxscreen.geometry.factored import Factored
from jaxscreen.geometry.supports import (
    Cost,
    CostLike,
    as_cost,
    known_symmetric,
    numbers_in,
    shape_of,
)
from jaxscreen.numerics.arrays import (
    AnyArray,
    ArrayLike,
    Scalar,
    as_array,
    as_count,
    as_key,
    cast,
    is_readable,
    resized,
)
from jaxscreen.numerics.batching import in_groups, in_lanes
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, safe_divide, safe_sqrt
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import is_eager, program, with_default_modes
from jaxscreen.numerics.sizes import placed
from jaxscreen.numerics.sums import total
from jaxscreen.quadratic.conditional import DensePlan, conditional_gradient, cooled, envelope
from jaxscreen.quadratic.derivative import solution_of
from jaxscreen.quadratic.descent import Descent, Quadratic, Start, descend
from jaxscreen.quadratic.energy import Energy, energy_of
from jaxscreen.quadratic.gaps import Levels
from jaxscreen.quadratic.spaces import as_space, kernel_of, mean_and_variance, squares_times
from jaxscreen.quadratic.starts import best_of, product_plan, product_start
from jaxscreen.scale.choose import as_blocks
from jaxscreen.solvers.low_rank import low_rank
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import Configured
from jaxscreen.validation.epsilon import EPSILON_SHARE, default_epsilon
from jaxscreen.validation.problem import Problem, Rho, narrow, validate, validate_values
from jaxscreen.validation.relative import Epsilon, Relative, scale_to
from jaxscreen.validation.weights import histogram

# First epsilons, as shares of the energy's scale.
_HOT = 1.5
_WARM = 0.5  # if no steps are spent on converging there
_RESOLVED = 300  # times the energy's rounding, below which the default epsilon does not fall
_ARRAYS = 2  # of a plan's size, that each start holds
_MOST_PADDED = 256  # points a side


@with_default_modes
def gromov(
    source: CostLike,
    target: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    linear: CostLike | None = None,
    alpha: Scalar = 0.5,
    rho: Rho = None,
    solver: Solver = sinkhorn,
    init: Solution | Plan | ArrayLike | None = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = 1000,
    starts: int = 1,
    key: Array | None = None,
) -> Solution:
    """Returns the Gromov-Wasserstein plan between two spaces.

    It minimises `sum (A[i, k] - B[j, l])^2 P[i, j] P[k, l] + epsilon * KL(P | a x b)` (Peyre,
    Cuturi and Solomon, 2016).

    The problem is not convex. `CONVERGED` means a stationary point with its marginals met, which
    depends on the start. `transport_cost` is the objective without `epsilon` and `rho`, and `f` and
    `g` are potentials for its gradient.

    Args:
        source, target: A and B, the finite square costs within each space. They may be asymmetric.
            If one is a `Factored` cost or a squared Euclidean cloud, no n x m array is needed.
            In a sparse matrix, absent entries are 0.
        a, b, rho: as in `sinkhorn`.
        epsilon: in the units of A times B. By default, 0.05 times the mass and their two
            standard deviations. `js.relative` takes their two scales. A 0 that is not traced
            asks for the unregularised problem, by conditional gradient on exact plans. That holds
            A, B and the plan as matrices, and takes no `rho`.
        linear: an n x m cost C. The problem is then fused: `alpha` times the sum, plus
            `(1 - alpha) * <C, P>`.
        alpha: between 0 and 1. It has no effect without `linear`.
        solver: for the linearised problems, with its own options bound by `functools.partial`.
            With `low_rank`, `epsilon` is that solver's, and 0 by default.
        init: a plan or a Solution to start from. By default the product plan, with a falling
            epsilon and a perturbation that leaves the saddles between symmetric spaces.
        tol: the `marginal_error` to reach, and how closely the cost that the plan was solved for
            must equal the plan's own gradient, relative to that gradient's spread. With `epsilon=0`
            or `low_rank`, the share of the objective below which a step's gain ends the descent.
        max_iter: the most linearised problems to solve; `n_iter` counts them.
        starts: how many descents to run; the result is the one with the least objective. The first
            is from `init` or the default start, and the others are random.
        key: a JAX random key, if `starts` is above 1.

    >>> import jaxscreen as js
    >>> line, plane = js.PointCloud([0.0, 1.0, 3.0]), js.PointCloud([[5, 3], [5, 0], [5, 1]])
    >>> js.gromov(line, plane).plan.dense().argmax(1).tolist()
    [1, 2, 0]
    """
    given = as_space(source, "source"), as_space(target, "target")
    weights = histogram(a, "a", given[0], 0), histogram(b, "b", given[1], 0)
    shape = tuple(shape_of(space)[0] for space in given)
    # Without a linear cost, one of zeros gives the shape and has no say in the precision.
    cost = Factored(*(np.zeros((k, 1), bool) for k in shape)) if linear is None else as_cost(linear)
    if shape_of(cost) != shape:
        raise ValueError(
            f"`linear` must have shape {shape}, source by target; got {shape_of(cost)}"
        )
    arrays = numbers_in(given[0]) + numbers_in(given[1])
    problem = validate(cost, *weights, epsilon, tol, max_iter, rho, also=arrays)
    solve = Configured.of(solver)
    if bound := {"epsilon", "rho", "tol", "mass"} & set(solve.keywords):
        raise ValueError(f"`solver` must leave {', '.join(sorted(bound))} to `gromov`")
    plan = getattr(init, "plan", init)
    if not (plan is None or isinstance(plan, Plan)):
        plan = cast(as_array(plan, "init"), problem.dtype)
    if plan is not None and plan.shape != shape:
        raise ValueError(f"`init` must be a plan of shape {shape}; got {plan.shape}")
    exact = checks.is_zero(problem.epsilon) and solve.function is sinkhorn
    if exact and rho is not None:
        raise ValueError("`rho` needs a positive `epsilon`; the unregularised problem is balanced")
    if exact:
        require(4 * sum(shape) ** 2 * problem.dtype.itemsize, "`epsilon=0`", "Raise `epsilon`")
    others = as_count(starts, "starts") - 1
    if others:
        numbers = sum(shape) if solve.function is low_rank else math.prod(shape)
        size = _ARRAYS * (others + 1) * numbers * problem.dtype.itemsize
        require(size, f"{others + 1:,} `starts`", "Lower `starts`")
    spaces = [narrow(x, w, w, problem.dtype)[0] for x, w in zip(given, weights, strict=True)]
    larger = problem
    if solve.function is sinkhorn:
        larger, spaces, plan = _padded(problem, spaces, plan)
    solution, error_code = _gromov(
        larger,
        spaces,
        None if linear is None else checks.scalar(alpha, "alpha", problem.dtype),
        None if exact else solve,
        plan,
        jax.random.split(as_key(key), others) if others else None,
        all(map(known_symmetric, given)),
    )
    caution = checks.caution_for(solution.marginal_error, problem.tol)
    checks.raise_or_warn("gromov", solution.status, error_code, caution)
    solution = laid_out(solution, problem)
    return replace(solution, plan=with_input(solution.plan, larger, problem.shape))


def _padded(problem: Problem, spaces: list[Any], init: Any) -> tuple[Problem, list[Cost], Any]:
    """Returns an eager call on small matrices in its size class, and any other as it is."""
    matrices = all(isinstance(x, AnyArray) for x in spaces)
    readable = is_eager() and all(map(is_readable, jax.tree.leaves((spaces, init))))
    if not (matrices and readable and max(problem.shape) <= _MOST_PADDED):
        return problem, spaces, init
    larger = padded(problem)
    spaces = [
        placed(resized(x, k, k, fill=0), x) for x, k in zip(spaces, larger.shape, strict=True)
    ]
    init = init.dense() if isinstance(init, Plan) else init
    return larger, spaces, None if init is None else resized(init, *larger.shape, fill=0)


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
def _gromov(
    given: Problem,
    spaces: list[Cost],
    alpha: Array | None,
    solver: Configured | None,  # None for the unregularised problem
    init: Plan | Array | None,
    keys: Array | None,
    symmetric: bool,
) -> tuple[Solution, Array]:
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
