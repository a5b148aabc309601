"""Entropic Gromov-Wasserstein transport: balanced, fused and unbalanced."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.dense import Dense
from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.optimum import is_resolved
from jaxscreen.core.plan import Plan
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.solution import Solution, Solver
from jaxscreen.core.status import Status, final_status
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
from jaxscreen.numerics.floats import FORBIDDEN, limits
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot, total, weighted_sum
from jaxscreen.quadratic.derivative import solution_of
from jaxscreen.quadratic.descent import Quadratic, Start, descend
from jaxscreen.quadratic.energy import energy_of
from jaxscreen.quadratic.spaces import as_space, kernel_of, mean_and_variance
from jaxscreen.scale.choose import as_blocks
from jaxscreen.solvers.low_rank import low_rank
from jaxscreen.solvers.low_rank.result import LowRankPlan
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.validation import checks
from jaxscreen.validation.configured import Configured
from jaxscreen.validation.epsilon import EPSILON_SHARE, sampled_epsilon
from jaxscreen.validation.problem import Problem, Rho, narrow, validate, validate_values
from jaxscreen.validation.relative import Epsilon, scale_to
from jaxscreen.validation.weights import histogram

_FIRST_EPSILON = 0.5  # as a share of the energy's scale
_PERTURBATION = 2e-3  # as a share of the mass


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
) -> Solution:
    """Returns the entropic Gromov-Wasserstein plan between two spaces.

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
        epsilon: in the units of A times B. By default, 0.05 times the product of their standard
            deviations. `js.relative` takes that product of scales too.
        linear: an n x m cost C. The problem is then fused: `alpha` times the sum, plus
            `(1 - alpha) * <C, P>`.
        alpha: between 0 and 1. It has no effect without `linear`.
        solver: for the linearised problems, with its own options bound by `functools.partial`.
            With `low_rank`, `epsilon` is that solver's, and 0 by default.
        init: a plan or a Solution to start from. By default the product plan, with a falling
            epsilon and a perturbation that leaves the saddles between symmetric spaces.
        tol: the `marginal_error` to reach, and how closely the cost that the plan was solved for
            must equal the plan's own gradient, relative to that gradient's spread.
        max_iter: the most linearised problems to solve; `n_iter` counts them.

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
    numbers = numbers_in(given[0]) + numbers_in(given[1])
    problem = validate(cost, *weights, epsilon, tol, max_iter, rho, also=numbers)
    solve = Configured.of(solver)
    if bound := {"epsilon", "rho", "tol", "mass"} & set(solve.keywords):
        raise ValueError(f"`solver` must leave {', '.join(sorted(bound))} to `gromov`")
    plan = getattr(init, "plan", init)
    if not (plan is None or isinstance(plan, Plan)):
        plan = cast(as_array(plan, "init"), problem.dtype)
    if plan is not None and plan.shape != shape:
        raise ValueError(f"`init` must be a plan of shape {shape}; got {plan.shape}")
    solution, error_code = _gromov(
        problem,
        [narrow(x, w, w, problem.dtype)[0] for x, w in zip(given, weights, strict=True)],
        None if linear is None else checks.scalar(alpha, "alpha", problem.dtype),
        solve,
        plan,
        all(map(known_symmetric, given)),
    )
    caution = checks.caution_for(solution.marginal_error, problem.tol)
    checks.raise_or_warn("gromov", solution.status, error_code, caution)
    return solution


def _scale(kernel: Blocks, a: Array, b: Array, to: str | None, penalties: bool) -> Array:
    """Returns the scale `to` of a cost, or that which the default epsilon is a share of."""
    if to is None:
        return sampled_epsilon(kernel, a > 0, b > 0, penalties) / EPSILON_SHARE
    return lax.stop_gradient(scale_to(kernel, a > 0, b > 0, to))


def _product_start(problem: Quadratic, a: Array, b: Array, epsilon: Array) -> Start:
    """Returns the start from the product plan, at `epsilon` per unit of mass."""
    energy = problem.energy
    masses = jnp.stack([total(a), total(b)])
    product = LowRankPlan(a[:, None] / masses[0], b[:, None] / masses[1], jnp.ones(1, a.dtype))
    moments = energy.moments(product)
    gradient, noise = jax.vmap(energy.gradient)(jnp.stack([moments, energy.noise(moments)]))
    mass = masses[0]
    if problem.rho is not None:  # the product's best mass, without which the first plan can vanish
        rho = jnp.minimum(problem.rho, FORBIDDEN)
        mass = jnp.exp(dot(rho / total(rho), jnp.log(masses)))
        mass *= jnp.exp(problem.log_growth(mass * weighted_sum(gradient, moments), 0.0)[0])
    return Start(mass * gradient, mass * epsilon * (not problem.low_rank), _PERTURBATION * noise)


def _as_plan(matrix: Array) -> Plan:
    """Returns a matrix as the kernel of the cost `-log(matrix)`. A negative entry gives NaN."""
    f, g = (jnp.zeros(k, matrix.dtype) for k in matrix.shape)
    one = jnp.ones((), matrix.dtype)
    return ScaledPlan(Dense(-jnp.log(matrix)), Gibbs(f, g, one, f + 1, g + 1), f, g, one)


@program("symmetric")
def _gromov(
    given: Problem,
    spaces: list[Cost],
    alpha: Array | None,
    solver: Configured,
    init: Plan | Array | None,
    symmetric: bool,
) -> tuple[Solution, Array]:
    one = jnp.ones_like(given.tol)
    validated = validate_values(replace(given, epsilon=one), as_blocks, offsets=False, lazily=True)
    a, b = weights = validated.transport.weights
    linear = None if alpha is None else validated.transport.kernel
    alpha = one if alpha is None else alpha
    kernels = list(map(kernel_of, spaces, (given.a, given.b)))

    def fused(quadratic_scale: Array, to: str | None) -> Array:
        linear_scale = 0.0 if linear is None else _scale(linear, a, b, to, True)
        return alpha * quadratic_scale + (1 - alpha) * linear_scale

    epsilon = given.epsilon
    factored = solver.function is low_rank
    if epsilon is None and factored:
        epsilon = 0 * one
    elif not isinstance(epsilon, Array):
        to = epsilon and epsilon.to
        scales = [_scale(x, w, w, to, False) for x, w in zip(kernels, weights, strict=True)]
        epsilon = (epsilon.share if epsilon else EPSILON_SHARE) * fused(scales[0] * scales[1], to)

    means, variances = jnp.stack(list(map(mean_and_variance, kernels, weights)), 1)
    if all(isinstance(kernel, Dense) for kernel in kernels):
        # A constant in both costs changes nothing, so two matrices lose one.
        kernels = [Dense(kernel.matrix() - means[0]) for kernel in kernels]
        means -= means[0]
    squares = sum(means**2 + variances)
    chunk = next(filter(None, (getattr(space, "chunk", None) for space in spaces)), None)
    problem = Quadratic(
        energy_of(kernels, linear, alpha, symmetric, chunk),
        (None, None) if validated.transport.uniform else weights,
        epsilon,
        given.rho,
        solver,
    )

    frozen = lax.stop_gradient(problem)
    bad_start = False
    if init is None:
        scale = fused(jnp.sqrt(variances[0]) * jnp.sqrt(variances[1]), None)
        start = _product_start(problem, a, b, _FIRST_EPSILON * scale)
    else:
        plan = init if isinstance(init, Plan) else _as_plan(init)
        start = Start(problem.energy.gradient(problem.energy.moments(plan).astype(a.dtype)))
        bad_start = checks.bad_weights(plan.sums()[0])
    validated = validated.with_errors(
        epsilon=not factored and ~((epsilon > 0) & jnp.isfinite(epsilon)),
        low_rank_epsilon=~((epsilon >= 0) & jnp.isfinite(epsilon)),
        alpha=~((alpha >= 0) & (alpha <= 1)),
        spaces=~(squares < FORBIDDEN / 100),
        plan=bad_start,
    )
    noise = 2 * limits(one).rounding * alpha * squares
    settings = lax.stop_gradient((start, *validated.request[:2], noise))
    descent = in_groups(descend, a.size * b.size)(frozen, *settings)

    resolved = is_resolved(noise * descent.last.mass, epsilon) | factored
    solution = replace(
        solution_of(problem, descent.last, settings[1]),
        status=final_status(descent.status, resolved, Status.APPROXIMATE),
        n_iter=descent.n_iter,
    )
    values = "transport_cost", "objective", "marginal_error"
    solution, error_code = checks.finalize(solution, validated.error_code, values, ("f", "g"))
    return replace(solution, plan=solution.plan.nan_if(error_code > 0)), error_code
