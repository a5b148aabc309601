"""Bounds on the unregularised optimum."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.entropic.plan import Plan, ScaledPlan, scaled_plan
from jaxscreen.entropic.rounding import RoundedPlan, round_plan
from jaxscreen.entropic.solution import Solution, marginal_error
from jaxscreen.entropic.transport import Pair
from jaxscreen.fixed_point.status import Status
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.kernels.base import Gibbs, Kernel
from jaxscreen.kernels.choose import as_blocks, as_kernel
from jaxscreen.kernels.sketches.nystrom import Nystrom
from jaxscreen.numerics.arrays import is_traced
from jaxscreen.numerics.floats import FORBIDDEN, limits, pytree, safe_log, spoil
from jaxscreen.numerics.programs import program

# Rounding errors in a bound, in units of the machine epsilon times the size of its terms.
SLACK = 16


@pytree
class Certificate:
    """`lower <= min <C, P> <= upper`, over plans with the exact marginals.

    Attributes:
        lower, upper: the bounds, widened to allow for rounding. `upper` is inf if `plan` needs
            forbidden pairs; `plan.forbidden_mass` then says how much.
        plan: the feasible plan behind `upper`.
        status: from `wasserstein`, a `Status`: `CONVERGED` if the gap is within `rtol`, or
            `APPROXIMATE` if the optimum is 0 up to rounding. From `certify`, the Solution's.
        n_iter, epsilon: the sweeps behind the plan, and its epsilon.
    """

    lower: Array
    upper: Array
    plan: RoundedPlan = dataclasses.field(repr=False)
    status: Array
    n_iter: Array
    epsilon: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


def lower_bound(kernel: Kernel, a: Array, b: Array, g: Array, size: Array) -> tuple[Array, Pair]:
    """The dual value after two c-transforms, which make any potential feasible."""

    def transform(potential: Array, weights: Array, axis: int) -> Array:
        least = kernel.minimum(jnp.where(weights > 0, potential, -jnp.inf), axis)
        return jnp.where(least < FORBIDDEN / 2, least, 0)

    g = jnp.nan_to_num(g, posinf=0, neginf=0)
    f = transform(g - jnp.max(jnp.where(b > 0, g, -jnp.inf)), b, 1)
    g = transform(f, a, 0)
    terms = jnp.concatenate([a * f, b * g])
    slack = SLACK * limits(a).rounding * lax.stop_gradient(jnp.abs(terms).sum() + size)
    return terms.sum() - slack, (f, g)


def upper_bound(
    kernel: Kernel, a: Array, b: Array, plan: Plan, size: Array
) -> tuple[Array, RoundedPlan]:
    """The cost of the rounded plan, and that plan."""
    rounded, cost = round_plan(plan, kernel, a, b)
    error = marginal_error(rounded._marginals(), (a, b), a.sum())
    cost += (SLACK * limits(a).rounding + error) * lax.stop_gradient(jnp.abs(cost) + size)
    # A plan that overflowed cannot be rounded, and bounds nothing.
    usable = (rounded.forbidden_mass == 0) & (error < 1000 * limits(a).rounding)
    return jnp.where(usable, cost, jnp.inf), rounded


def typical_size(kernel: Kernel, a: Array, b: Array) -> Array:
    """`<|C|, P>` for the independent plan: what an error in the marginals is multiplied by."""
    return lax.stop_gradient(kernel.outer_cost(a, b / b.sum(), magnitude=True)[0])


def certify(solution: Solution) -> Certificate:
    """Bound the unregularised optimum from any balanced Solution, converged or not.

    The lower bound comes from the potentials, by two c-transforms on the true cost; a low-rank
    Solution has none, so its lower bound is loose. The upper bound is the cost of the plan
    after rounding to exact marginals. Both take a few passes over the cost and no more memory.

    >>> import jaxscreen as js
    >>> bounds = js.certify(js.sinkhorn(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.1))
    >>> bool(bounds.lower <= 4 <= bounds.upper < 4.01)
    True
    """
    if not isinstance(solution, Solution) or solution._source is None:
        raise ValueError("`solution` must be the Solution that a solver returned")
    rho = solution._source.rho
    if rho is not None and (is_traced(rho) or not jnp.all(jnp.isinf(rho))):
        raise ValueError("`solution` is unbalanced and has no fixed marginals; solve with rho=None")
    function = _certify
    for _ in solution.plan.batch_shape:
        function = jax.vmap(function)
    return function(solution)


@program()
def _certify(solution: Solution) -> Certificate:
    assert solution._source is not None
    cost, a, b, _ = solution._source
    plan, mass = solution.plan, (a.sum() + b.sum()) / 2
    a, b = a * (mass / a.sum()), b * (mass / b.sum())
    by_blocks = solution.g is None or isinstance(cost, PointCloud)
    kernel = as_blocks(cost) if by_blocks else as_kernel(cost)
    if isinstance(plan, ScaledPlan) and isinstance(plan.kernel, Nystrom):
        # An approximate kernel can be negative, so its potential makes a plan on the true one.
        assert solution.g is not None
        g, epsilon = jnp.nan_to_num(solution.g, posinf=0, neginf=0), solution.epsilon
        g = jnp.where(b > 0, g - jnp.max(jnp.where(b > 0, g, -jnp.inf)), 0)
        f = kernel.softmin(g + epsilon * safe_log(b / mass), epsilon, 1)
        at = Gibbs(jnp.where(f < FORBIDDEN / 2, f, 0), g, epsilon, a / mass, b / mass)
        plan = scaled_plan(kernel, at, 0 * a, 0 * b, mass)
    size = typical_size(kernel, a, b)
    lower, _ = lower_bound(
        kernel, a, b, jnp.zeros_like(b) if solution.g is None else solution.g, size
    )
    upper, plan = upper_bound(kernel, a, b, plan, size)
    invalid = solution.status == Status.INVALID_INPUT
    return Certificate(
        spoil(lower, invalid),
        spoil(upper, invalid),
        plan,
        solution.status,
        solution.n_iter,
        solution.epsilon,
    )
