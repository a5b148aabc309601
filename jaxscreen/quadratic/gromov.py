"""Entropic Gromov-Wasserstein transport: plain, fused and unbalanced."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.optimum import is_resolved
from jaxscreen.core.plan import Plan
from jaxscreen.core.scales import some_points
from jaxscreen.core.solution import Solution, Solver
from jaxscreen.core.status import Status, final_status
from jaxscreen.core.transport import blocks_of
from jaxscreen.geometry.factored import Factored
from jaxscreen.geometry.supports import (
    Cost,
    CostLike,
    as_cost,
    known_symmetric,
    numbers_in,
    shape_of,
)
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_array, cast
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot, total
from jaxscreen.quadratic.derivative import differentiable
from jaxscreen.quadratic.descent import Quadratic, Start, descend, log_growth
from jaxscreen.quadratic.energy import Energy, Terms
from jaxscreen.quadratic.spaces import as_space, kernels_of, squares_times
from jaxscreen.scale.choose import as_blocks
from jaxscreen.solvers.low_rank import low_rank
from jaxscreen.solvers.low_rank.result import LowRankPlan
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import Configured
from jaxscreen.validation.epsilon import EPSILON_SHARE, sampled_epsilon
from jaxscreen.validation.problem import Problem, Rho, narrow, validate, validate_values
from jaxscreen.validation.relative import Epsilon, Relative, scale_to
from jaxscreen.validation.weights import histogram

_HEAT = 0.5  # the first epsilon, as a share of the energy's scale
_NUDGE, _NUDGED_PAIRS = 4e-3, 4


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
    init: Solution | ArrayLike | None = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = 1000,
) -> Solution:
    """Minimise `sum (A[i, k] - B[j, l])^2 P[i, j] P[k, l] + epsilon * KL(P | a x b)`.

    The problem is not convex. `CONVERGED` means a stationary point with its marginals met, which
    depends on the start. `transport_cost` is the objective without `epsilon` and `rho`, and `f` and
    `g` are potentials for its gradient.

    Args:
        source, target: A and B, the finite square costs within each space. They may be asymmetric.
            If one is a `Factored` cost or a squared Euclidean cloud, no n x m array is needed.
        a, b, rho: as in `sinkhorn`.
        epsilon: in the units of A times B. By default, 0.05 times the product of their standard
            deviations. `js.relative` takes that product of scales too.
        linear: an n x m cost C. The problem is then fused: `alpha` times the sum, plus
            `(1 - alpha) * <C, P>`.
        alpha: between 0 and 1. It has no effect without `linear`.
        solver: for the linearised problems, with its own options bound by `functools.partial`.
            With `low_rank`, `epsilon` is that solver's, and 0 by default.
        init: a plan or a Solution to start from. By default the product plan, with a falling
            epsilon and a nudge off the saddles that lie between symmetric spaces.
        tol: the `marginal_error` to reach, and how closely the cost that the plan was solved for
            must equal the plan's own gradient, relative to that gradient's spread.
        max_iter: the most linearised problems to solve; `n_iter` counts them.

    >>> import jaxscreen as js
    >>> line, plane = js.PointCloud([0.0, 1.0, 3.0]), js.PointCloud([[5, 3], [5, 0], [5, 1]])
    >>> js.gromov(line, plane).plan.dense().argmax(1).tolist()
    [1, 2, 0]
    """
    given = as_space(source, "source"), as_space(target, "target")
    rows, columns = histogram(a, "a", given[0], 0), histogram(b, "b", given[1], 0)
    numbers = [*numbers_in(given[0]), *numbers_in(given[1])]
    cross = _linear(linear, (shape_of(given[0])[0], shape_of(given[1])[0]))
    problem = validate(cross, rows, columns, epsilon, tol, max_iter, rho, also=numbers)
    spaces = [
        narrow(x, w, w, problem.dtype)[0] for x, w in zip(given, (rows, columns), strict=True)
    ]
    solve = Configured.of(solver)
    if bound := {"epsilon", "rho", "tol", "mass"} & set(solve.keywords):
        raise ValueError(f"`solver` must leave {', '.join(sorted(bound))} to `gromov`")
    solution, error_code = _gromov(
        problem,
        spaces,
        None if linear is None else checks.scalar(alpha, "alpha", problem.dtype),
        solve,
        _start(init, problem),
        all(map(known_symmetric, given)),
    )
    caution = checks.caution_for(solution.marginal_error, problem.tol)
    checks.raise_or_warn("gromov", solution.status, error_code, caution)
    return solution


def _linear(linear: CostLike | None, shape: tuple[int, int]) -> Cost:
    """The linear cost, or one of zeros that has no say in the precision."""
    if linear is None:
        return Factored(*(np.zeros((k, 1), bool) for k in shape))
    if shape_of(cost := as_cost(linear)) != shape:
        raise ValueError(
            f"`linear` must have shape {shape}, source by target; got {shape_of(cost)}"
        )
    return cost


def _start(init: Solution | ArrayLike | None, problem: Problem) -> Plan | Array | None:
    if init is None:
        return None
    plan = init.plan if isinstance(init, Solution) else cast(as_array(init, "init"), problem.dtype)
    if plan.shape != problem.shape:
        raise ValueError(f"`init` must be a plan of shape {problem.shape}; got {plan.shape}")
    return plan


def _nudge(problem: Quadratic) -> Terms:
    """The gradient of a little mass on a few pairs, whose unequal shares break every symmetry."""
    (a, b), count = (problem.a, problem.b), _NUDGED_PAIRS
    shares = _NUDGE / 2 ** np.arange(1, count + 1, dtype=a.dtype)
    left = jnp.arange(a.size)[:, None] == some_points(a, count)
    right = jnp.arange(b.size)[:, None] == some_points(b, 2 * count)[count:]
    plan = LowRankPlan(left * shares, right * shares, jnp.asarray(shares))
    return problem.energy.gradient(problem.energy.of_plan(plan))


def _first_plan(problem: Quadratic, init: Plan | Array | None) -> Terms:
    energy, masses = problem.energy, jnp.stack([total(problem.a), total(problem.b)])
    if isinstance(init, Plan):
        return Terms(*(x.astype(masses.dtype) for x in energy.of_plan(init)))
    if init is not None:
        return energy.of_matrix(init)
    left, right = (w[:, None] / total(w) for w in (problem.a, problem.b))
    plan = energy.of_plan(LowRankPlan(left, right, jnp.ones_like(masses[:1])))
    gradient, mass = energy.gradient(plan), masses[0]
    if problem.rho is not None:  # the product's best mass, without which the first plan can vanish
        strengths = jnp.minimum(problem.rho, FORBIDDEN)
        mass = jnp.exp(dot(strengths / total(strengths), jnp.log(masses)))
        mass *= jnp.exp(log_growth(problem.stiffness, mass * gradient.paired(plan), 0 * mass))
    return plan.scaled(mass)


def _epsilon(given: Array | Relative | None, energy: Energy, masks: Pair) -> Array:
    """`given`, or a share of the energy's scale."""
    if not (given is None or isinstance(given, Relative)):
        return given

    def scale(kernel: Blocks, rows: Array, columns: Array) -> Array:
        if given is None:
            return sampled_epsilon(kernel, rows, columns, kernel is energy.linear) / EPSILON_SHARE
        return lax.stop_gradient(scale_to(kernel, rows, columns, given.to))

    first, second = map(scale, energy.spaces, masks, masks)
    value = energy.alpha * first * second
    if energy.linear is not None:
        value += (1 - energy.alpha) * scale(energy.linear, *masks)
    return value * (EPSILON_SHARE if given is None else given.share)


@program("symmetric")
def _gromov(
    posed: Problem,
    spaces: list[Cost],
    alpha: Array | None,
    solver: Configured,
    init: Plan | Array | None,
    symmetric: bool,
) -> tuple[Solution, Array]:
    one = jnp.ones_like(posed.tol)
    validated = validate_values(replace(posed, epsilon=one), as_blocks, offsets=False, lazily=True)
    (a, b), linear = validated.transport.weights, blocks_of(validated.transport)
    kernels, fused = kernels_of(spaces, (a, b)), alpha is not None
    energy = Energy(kernels, linear if fused else None, one if alpha is None else alpha, symmetric)
    if energy.holds_pairs:
        size = 8 * a.size * b.size * a.dtype.itemsize
        require(
            size, "the linearised cost", "Give squared Euclidean clouds or `factorize` the costs"
        )
    factored = solver.function is low_rank
    masks = a > 0, b > 0
    default = _epsilon(None, energy, masks)  # the compiler drops it if it goes unused
    if posed.epsilon is None:
        epsilon = 0 * one if factored else default
    else:
        epsilon = _epsilon(posed.epsilon, energy, masks)
    problem = Quadratic(energy.held(), a, b, epsilon, posed.rho, solver)
    frozen = lax.stop_gradient(problem)
    first_plan = _first_plan(frozen, lax.stop_gradient(init))
    first = frozen.energy.gradient(first_plan)
    first_squares, second_squares = (
        dot(w, squares_times(space, w, 1)) / total(w) ** 2
        for space, w in zip(frozen.energy.spaces, (frozen.a, frozen.b), strict=True)
    )
    squares = first_squares + second_squares
    validated = validated.with_errors(
        epsilon=not factored and ~((epsilon > 0) & jnp.isfinite(epsilon)),
        low_rank_epsilon=factored and ~((epsilon >= 0) & jnp.isfinite(epsilon)),
        alpha=~((energy.alpha >= 0) & (energy.alpha <= 1)),
        spaces=~(squares < FORBIDDEN / 100),
        plan=init is not None
        and jnp.isnan(
            checks.checked_mass(init.sums()[0] if isinstance(init, Plan) else init.ravel())
        ),
    )
    tol, max_iter = lax.stop_gradient(validated.request[:2])
    start = Start(first, 0 * one, None)
    if init is None:
        scale = lax.stop_gradient(default) / EPSILON_SHARE
        start = Start(
            first, _HEAT * (not factored) * scale * total(first_plan.rows), _nudge(frozen)
        )
    noise = 2 * limits(one).rounding * frozen.energy.alpha * squares
    found = in_groups(descend, a.size * b.size)(frozen, start, tol, max_iter, noise)
    solution = replace(differentiable(problem, found.point, tol), n_iter=found.n_iter)
    resolved = factored or is_resolved(noise * found.point.mass, epsilon)
    status = final_status(found.status, jnp.asarray(resolved), Status.APPROXIMATE)
    values = "transport_cost", "objective", "marginal_error"
    solution, error_code = checks.finalize(
        replace(solution, status=status), validated.error_code, values, ("f", "g")
    )
    return replace(solution, plan=solution.plan.nan_if(error_code > 0)), error_code
