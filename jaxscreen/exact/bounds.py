"""Bounds on the unregularised optimum, from an approximate solution.

By weak duality, any duals with `f[i] + g[j] <= C[i, j]` and any plan P with the marginals a and b
give

    <a, f> + <b, g> <= optimum <= <C, P>.

Two c-transforms make a potential feasible, and rounding gives a plan exact marginals. Both bounds
are then widened by their floating-point error.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.kernel import Gibbs, Kernel
from jaxscreen.core.plan import Plan
from jaxscreen.core.rounding import RoundedPlan, round_plan, with_detour
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.scales import penalty_ceiling
from jaxscreen.core.solution import Solution, Source
from jaxscreen.core.status import Status, has_converged
from jaxscreen.core.values import marginal_error
from jaxscreen.exact.duals import finite
from jaxscreen.geometry.centring import cost_error, without_padding
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.supports import Cost, is_finite
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, nan_if, safe_log
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import total, totals
from jaxscreen.numerics.trees import is_traced, pytree
from jaxscreen.scale.choose import as_blocks, as_kernel
from jaxscreen.scale.sketches.nystrom import Nystrom

# Rounding errors in a bound, in units of the machine epsilon times the size of its terms.
SLACK = 8
_DETOUR_EPSILON = 2  # typical costs; the kernel is then even on ordinary pairs, and 0 on penalties
_MOST_ROUNDINGS = 1000  # of marginal error in a rounded plan; more means that rounding failed


@pytree
class Certificate:
    """`lower <= min <C, P> <= upper`, over plans with the exact marginals.

    Attributes:
        lower, upper: the bounds, widened to allow for rounding. `upper` is inf if rounding found
            no way around forbidden pairs; `plan.forbidden_mass` then says how much it put there.
        plan: the feasible plan behind `upper`.
        f, g: the duals behind `lower`, with `f[i] + g[j] <= C[i, j]` between points with weight.
        status: from `wasserstein`, a `Status`: `CONVERGED` if the gap is within `rtol` or the plan
            is exact, and `APPROXIMATE` if rounding hides the optimum. From `certify`, the
            Solution's.
        n_iter, epsilon: the sweeps behind the plan, and its epsilon. An exact plan counts its
            pivots too, and has epsilon 0.
    """

    lower: Array
    upper: Array
    plan: Plan = dataclasses.field(repr=False)
    status: Array
    n_iter: Array
    epsilon: Array
    f: Array
    g: Array

    @property
    def converged(self) -> Array:
        return has_converged(self.status)


class LinearProgram(NamedTuple):
    """A balanced problem, with what bounding its optimum needs to know of its cost."""

    kernel: Kernel
    a: Array
    b: Array
    size: Array  # `<|C|, a x b>`: what an error in the marginals is multiplied by
    ordinary_size: Array  # the same without penalised pairs
    penalised: Array | None  # whether some pairs are penalised or forbidden; None if none can be

    @classmethod
    def of(cls, kernel: Kernel, a: Array, b: Array, all_allowed: bool) -> "LinearProgram":
        """Returns the problem with the sizes of its cost. `all_allowed` rules out penalties."""
        frozen: Any = kernel.frozen()
        outer_cost = partial(frozen.outer_cost, *lax.stop_gradient((a, b / total(b))))
        size, _ = outer_cost(jnp.full((), FORBIDDEN, a.dtype))
        if all_allowed:
            return cls(kernel, a, b, size=size, ordinary_size=size, penalised=None)
        ordinary_size, mass = outer_cost(penalty_ceiling(frozen, a, b, frozen.probe(a, b)))
        return cls(kernel, a, b, size=size, ordinary_size=ordinary_size, penalised=mass > 0)

    def lower_bound(self, g: Array) -> tuple[Array, Pair]:
        """Returns the dual value and the duals after two c-transforms, which make `g` feasible."""
        kernel, a, b, *_ = self

        def c_transform(potential: Array, weights: Array, axis: int) -> Array:
            return finite(kernel.minimum(jnp.where(weights > 0, potential, -jnp.inf), axis))

        g = jnp.where((b > 0) & jnp.isfinite(g), g, 0)
        weighted, mass = totals(b * g, b)
        f = c_transform(g - weighted / mass, b, 1)
        g = c_transform(f, a, 0)
        terms = jnp.append(a * f, b * g)
        value, size = totals(terms, jnp.abs(terms))
        rounding = SLACK * limits(a).rounding * lax.stop_gradient(size + self.ordinary_size)
        return value - rounding, (f, g)

    def upper_bound(self, plan: Plan, duals: Pair) -> tuple[Array, RoundedPlan]:
        """Returns the cost of the rounded plan, and that plan."""
        kernel, a, b, size, ordinary_size, penalised = self
        rounding = limits(a).rounding
        rounded = round_plan(plan, kernel, a, b)
        if penalised is not None and rounded is not plan:
            typical = jnp.maximum(ordinary_size, limits(a).negligible * size) / total(a)
            epsilon = jnp.where(typical > 0, _DETOUR_EPSILON * typical, 1)
            at = Gibbs(*duals, epsilon, a, b)
            rounded, worked = with_detour(rounded, at, penalised)
            size = jnp.where(worked, ordinary_size, size)
        cost = rounded.cost_on(kernel)
        error = marginal_error(rounded.sums(), (a, b))
        cost += (SLACK * rounding + error) * lax.stop_gradient(jnp.abs(cost) + size)
        # A plan that overflowed cannot be rounded, and bounds nothing.
        usable = (rounded.forbidden_mass == 0) & (error < _MOST_ROUNDINGS * rounding)
        return jnp.where(usable, cost, jnp.inf), rounded


def widened(cost: Cost, displacement: Array, mass: Array, lower: Array, upper: Array) -> Array:
    """Returns bounds that also hold for the points as they were before their type was narrowed."""
    bounds = jnp.stack([lower, upper])
    sizes = jnp.where(jnp.isfinite(bounds), jnp.abs(bounds) / mass, 0)
    outwards = jnp.array([-1, 1])
    margins = lax.stop_gradient(mass * cost_error(cost, displacement, sizes))
    return bounds + outwards * margins


@with_default_modes
def certify(solution: Solution) -> Certificate:
    """Returns bounds on the unregularised optimum from any balanced Solution, converged or not.

    The lower bound comes from the potentials, by two c-transforms on the true cost; a low-rank
    Solution has none, so its lower bound is loose. The upper bound is the cost of the plan
    after rounding to exact marginals. Both take a few passes over the cost and no more memory.

    >>> import jaxscreen as js
    >>> bounds = js.certify(js.sinkhorn(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.1))
    >>> bool(bounds.lower <= 4 <= bounds.upper < 4.01)
    True
    """
    if not isinstance(solution, Solution) or (source := solution.source) is None:
        raise ValueError("`solution` must be the Solution that a solver returned")
    if source.mass is not None:
        raise ValueError("`solution` is partial and has no fixed marginals; solve without `mass`")
    if source.rho is not None and (is_traced(source.rho) or jnp.isfinite(source.rho).any()):
        raise ValueError("`solution` is unbalanced and has no fixed marginals; solve with rho=None")
    function = _certify
    for _ in solution.plan.batch_shape:
        function = jax.vmap(function)
    return function(solution, source)


@program()
def _certify(solution: Solution, source: Source) -> Certificate:
    """Returns `certify` for one member of a batch."""
    cost, a, b, *_ = source
    plan = solution.plan
    epsilon = solution.epsilon
    mass = (total(a) + total(b)) / 2
    a, b = (w * (mass / total(w)) for w in (a, b))
    if isinstance(cost, PointCloud):
        cloud = without_padding(cost, a, b)
        kernel: Kernel = as_blocks(cloud, b / total(b), jnp.zeros_like(mass))
    else:
        kernel = as_blocks(cost) if solution.g is None else as_kernel(cost)
    problem = LinearProgram.of(kernel, a, b, is_finite(cost))
    lower, duals = problem.lower_bound(0 * b if solution.g is None else solution.g)
    if isinstance(getattr(plan, "kernel", None), Nystrom):
        # An approximate kernel can be negative, so its potential makes a plan on the true one.
        g = jnp.where(b > 0, duals[1], 0)
        f = kernel.softmin(g + epsilon * safe_log(b / mass), epsilon, 1)
        at = Gibbs(f=finite(f), g=g, epsilon=epsilon, a=a / mass, b=b / mass)
        plan = ScaledPlan(kernel, at, u=0 * a, v=0 * b, mass=mass)
    upper, plan = problem.upper_bound(plan, duals)
    bounds = widened(cost, source.displacement, mass, lower, upper)
    lower, upper = nan_if(bounds, solution.status == Status.INVALID_INPUT)
    return Certificate(
        lower=lower,
        upper=upper,
        plan=plan,
        status=solution.status,
        n_iter=solution.n_iter,
        epsilon=epsilon,
        f=duals[0],
        g=duals[1],
    )
