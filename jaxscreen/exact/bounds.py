"""Bounds on the unregularised optimum."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.kernel import Gibbs, Kernel
from jaxscreen.core.plan import Plan
from jaxscreen.core.rounding import RoundedPlan, round_plan, with_detour
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.scales import penalty_ceiling
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status, has_converged
from jaxscreen.core.values import marginal_error
from jaxscreen.geometry.centring import cost_error, without_padding
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.costs import Wfr
from jaxscreen.geometry.supports import Cost, function_of, may_hold_penalties
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, nan_if, safe_log
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total, totals, weighted_sum
from jaxscreen.numerics.trees import is_traced, pytree
from jaxscreen.scale.choose import as_blocks, as_kernel
from jaxscreen.scale.sketches.nystrom import Nystrom

# Rounding errors in a bound, in units of the machine epsilon times the size of its terms.
SLACK = 8


@pytree
class Certificate:
    """`lower <= min <C, P> <= upper`, over plans with the exact marginals.

    Attributes:
        lower, upper: the bounds, widened to allow for rounding. `upper` is inf if rounding found
            no way around forbidden pairs; `plan.forbidden_mass` then says how much it put there.
        plan: the feasible plan behind `upper`.
        status: from `wasserstein`, a `Status`: `CONVERGED` if the gap is within `rtol`, or
            `APPROXIMATE` if rounding is as large as the optimum. From `certify`, the Solution's.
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
        return has_converged(self.status)


class Bracket(NamedTuple):
    """A balanced problem, with what bounding its optimum needs to know of its cost."""

    kernel: Kernel
    a: Array
    b: Array
    size: Array  # `<|C|, a x b>`: what an error in the marginals is multiplied by
    ordinary_size: Array  # the same without penalised pairs
    blocked: Array | None  # some pairs are penalised or forbidden; None if none can be

    @classmethod
    def of(cls, kernel: Kernel, cost: Cost, a: Array, b: Array) -> "Bracket":
        fixed, rows, columns = kernel.frozen(), *lax.stop_gradient((a, b / total(b)))
        size = ordinary = fixed.outer_cost(rows, columns, jnp.full((), FORBIDDEN, a.dtype))[0]
        blocked = None
        if may_hold_penalties(cost) or isinstance(function_of(cost), Wfr):
            ordinary, mass = fixed.outer_cost(rows, columns, penalty_ceiling(fixed, a > 0, b > 0))
            blocked = mass > 0
        return cls(kernel, a, b, size, ordinary, blocked)

    def lower(self, g: Array) -> tuple[Array, Pair]:
        """The dual value after two c-transforms, which make any potential feasible."""
        kernel, a, b = self[:3]

        def transform(potential: Array, weights: Array, axis: int) -> Array:
            least = kernel.minimum(jnp.where(weights > 0, potential, -jnp.inf), axis)
            return jnp.where(least < FORBIDDEN / 2, least, 0)

        g = jnp.where(b > 0, jnp.nan_to_num(g, posinf=0, neginf=0), 0)
        f = transform(g - weighted_sum(g, b / total(b)), b, 1)
        g = transform(f, a, 0)
        rows, row_size = totals(a * f, a * jnp.abs(f))
        columns, column_size = totals(b * g, b * jnp.abs(g))
        sizes = lax.stop_gradient(row_size + column_size + self.ordinary_size)
        return rows + columns - SLACK * limits(a).rounding * sizes, (f, g)

    def upper(self, plan: Plan, potentials: Pair) -> tuple[Array, RoundedPlan]:
        """The cost of the rounded plan, and that plan. `potentials` are those of `lower`."""
        (kernel, a, b), size, rounding = self[:3], self.size, limits(self.a).rounding
        rounded = round_plan(plan, kernel, a, b)
        if self.blocked is not None and rounded is not plan:
            typical = jnp.maximum(
                self.ordinary_size / total(a), limits(a).negligible * size / total(a)
            )
            at = lax.stop_gradient(Gibbs(*potentials, jnp.where(typical > 0, 2 * typical, 1), a, b))
            rounded, worked = with_detour(rounded, kernel, at, self.blocked)
            size = jnp.where(worked, self.ordinary_size, size)
        cost, error = rounded.cost_on(kernel), marginal_error(rounded.sums(), (a, b))
        cost += (SLACK * rounding + error) * lax.stop_gradient(jnp.abs(cost) + size)
        # A plan that overflowed cannot be rounded, and bounds nothing.
        usable = (rounded.forbidden_mass == 0) & (error < 1000 * rounding)
        return jnp.where(usable, cost, jnp.inf), rounded


def widened(cost: Cost, displacement: Array, mass: Array, lower: Array, upper: Array) -> Pair:
    """Bounds that also hold for the points as they were before their type was narrowed."""
    low, high = (
        lax.stop_gradient(
            mass
            * cost_error(cost, displacement, jnp.abs(jnp.nan_to_num(x, posinf=0, neginf=0)) / mass)
        )
        for x in (lower, upper)
    )
    return lower - low, upper + high


@with_default_modes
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
    if not isinstance(solution, Solution) or solution.source is None:
        raise ValueError("`solution` must be the Solution that a solver returned")
    rho = solution.source.rho
    if solution.source.mass is not None:
        raise ValueError("`solution` is partial and has no fixed marginals; solve without `mass`")
    if rho is not None and (is_traced(rho) or not jnp.all(jnp.isinf(rho))):
        raise ValueError("`solution` is unbalanced and has no fixed marginals; solve with rho=None")
    function: Callable[[Solution], Certificate] = _certify
    for _ in solution.plan.batch_shape:
        function = jax.vmap(function)
    return function(solution)


@program()
def _certify(solution: Solution) -> Certificate:
    assert solution.source is not None
    cost, a, b, _, moved, *_ = solution.source
    plan, g, epsilon, mass = solution.plan, solution.g, solution.epsilon, (a.sum() + b.sum()) / 2
    a, b = a * (mass / a.sum()), b * (mass / b.sum())
    if isinstance(cost, PointCloud):
        kernel: Kernel = as_blocks(without_padding(cost, a, b), b, jnp.zeros_like(mass))
    else:
        kernel = as_blocks(cost) if g is None else as_kernel(cost)
    bracket = Bracket.of(kernel, cost, a, b)
    lower, potentials = bracket.lower(jnp.zeros_like(b) if g is None else g)
    if isinstance(plan, ScaledPlan) and isinstance(plan.kernel, Nystrom):
        # An approximate kernel can be negative, so its potential makes a plan on the true one.
        g = jnp.where(b > 0, potentials[1], 0)
        f = kernel.softmin(g + epsilon * safe_log(b / mass), epsilon, 1)
        at = Gibbs(jnp.where(f < FORBIDDEN / 2, f, 0), g, epsilon, a / mass, b / mass)
        plan = ScaledPlan(kernel, at, 0 * a, 0 * b, mass)
    upper, plan = bracket.upper(plan, potentials)
    invalid = solution.status == Status.INVALID_INPUT
    lower, upper = (nan_if(x, invalid) for x in widened(cost, moved, mass, lower, upper))
    return Certificate(lower, upper, plan, solution.status, solution.n_iter, epsilon)
