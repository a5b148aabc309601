"""The unregularised problem, by conditional gradient (Vayer et al., 2019, Algorithm 1).

Each step finds the vertex that is best for the gradient, and then the best plan on the way to it.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.kernel import Kernel, allowed
from jaxscreen.core.plan import Plan
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import RUNNING, Status, first_of
from jaxscreen.core.values import marginal_error
from jaxscreen.exact.duals import plain_sweeps, small_cost
from jaxscreen.exact.vertex import find_vertex
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import resized
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, nan_if
from jaxscreen.numerics.sizes import placed
from jaxscreen.numerics.sums import dot, total
from jaxscreen.numerics.trees import pytree, select
from jaxscreen.numerics.wide import as_equal_words
from jaxscreen.quadratic.energy import Energy, scattered

_COOLING_STEPS = 24
_COOLING = 0.86  # so that epsilon falls by a factor of about 30 in all


@pytree
class DensePlan(Plan):
    """A plan as a matrix, with the costs of its pairs."""

    masses: Array
    costs: Array | float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.masses.shape[-2], self.masses.shape[-1]

    @property
    def like(self) -> Array:
        return self.masses[..., 0]

    def product(self, vector: Array, axis: int) -> Array:
        return dot(self.masses if axis else self.masses.T, vector)

    def matrix(self) -> Array:
        return self.masses

    def some_rows(self, rows: Array) -> Array:
        return self.masses[rows]

    def costs_by_row(self) -> Array:
        return jnp.sum(self.masses * self.costs, 1)

    def cost_on(self, kernel: Kernel) -> Array:
        return total(self.costs_by_row())

    def nan_if(self, condition: Array) -> Self:
        return replace(self, masses=nan_if(self.masses, condition))

    def resized(self, n: int, m: int) -> Self:
        plan = jax.tree.map(lambda x: resized(x, n, m, fill=0), self)
        # On the host, reading `like` compiles nothing.
        return placed(plan, self.masses) if getattr(self.masses, "committed", False) else plan


def _gradient(energy: Energy, plan: Array) -> Array:
    """Returns the gradient of the quadratic part, as a matrix."""
    return replace(energy, linear=None).cost(energy.gradient(energy.moments(DensePlan(plan))))  # type: ignore[return-value]


def cooled(energy: Energy, a: Array, b: Array, plan: Array, epsilon: Array, ratio: Array) -> Pair:
    """Returns a plan and its columns' duals, after rough entropic steps at a falling epsilon.

    They lead to lower minima than the product plan does, and leave fewer exact steps to take.
    Epsilon falls further by the `ratio` of the energy's finest scale to its spread.
    """
    noise = 1 + 0.02 * scattered(plan.shape)  # between symmetric spaces, this leaves the saddles

    def step(count: Array, state: Pair) -> Pair:
        plan, g = state
        temperature = epsilon * (
            _COOLING * jnp.where(ratio > 0, ratio, 1) ** (1 / _COOLING_STEPS)
        ) ** count.astype(a.dtype)
        cost = _gradient(energy, plan) + (0 if energy.linear is None else energy.linear)
        return plain_sweeps(cost, (a, b), g, temperature, noise)

    return lax.fori_loop(0, _COOLING_STEPS, step, (plan, 0 * b))


class Conditional(NamedTuple):
    """The state of the loop."""

    plan: Array
    gradient: Array  # of the quadratic part
    f: Array
    g: Array
    feasible: Array
    n_iter: Array
    status: Array


def conditional_gradient(
    energy: Energy, weights: Pair, plan: Array, g: Array, tol: Array, max_iter: Array, noise: Array
) -> Solution:
    """Returns the Solution once a step would gain at most `tol` of the value, plus `noise`."""
    a, b = weights
    words = as_equal_words(weights)
    linear: Any = 0.0 if energy.linear is None else energy.linear

    def step(state: Conditional) -> Conditional:
        plan, gradient, _, g, feasible, n_iter, _ = state
        cost = gradient + linear
        unit = small_cost(cost, a, b)
        vertex, f, g, _, status, *_ = find_vertex(cost, words, limits(a).rounding, g, unit)
        direction = vertex.matrix() - plan
        at_vertex = _gradient(energy, vertex.matrix())
        # The duals take out the large terms, which cancel between two feasible plans.
        slope = total(allowed(cost - f[:, None] - g) * direction)
        curvature = total((at_vertex - gradient) * direction) / 2
        length = jnp.where(curvature > 0, jnp.clip(-slope / (2 * curvature), 0, 1), 1)
        gain = -length * (slope + length * curvature)
        value = total((gradient / 2 + allowed(linear)) * plan)
        stationary = feasible & (gain <= tol * jnp.abs(value) + noise)
        length = jnp.where(feasible, length, 1)
        # As a mean, a whole step keeps nothing of the last plan, not even its rounding.
        moved = jax.tree.map(
            lambda old, new: (1 - length) * old + length * new,
            state[:2],
            (vertex.matrix(), at_vertex),
        )
        status = first_of(
            (stationary | (status > 0), status),
            (n_iter + 1 >= max_iter, Status.MAX_ITER),
            otherwise=RUNNING,
        )
        plan, gradient = select(stationary, state[:2], moved)
        return Conditional(plan, gradient, f, g, jnp.array(True), n_iter + 1, status)

    def error_of(plan: Array) -> Array:
        return marginal_error(DensePlan(plan).sums(), weights)

    # From a start that is not feasible, the first step goes all the way to its vertex.
    feasible = (error_of(plan) < 20 * limits(a).rounding) & ~jnp.any(plan * (linear >= FORBIDDEN))
    status = first_of((max_iter < 1, Status.MAX_ITER), otherwise=RUNNING)
    start = Conditional(plan, _gradient(energy, plan), a, g, feasible, jnp.int32(0), status)
    last = control.while_loop(lambda state: state.status == RUNNING, step, start)
    # The sum of squares is formed as a difference, which can round to below 0.
    value = jnp.maximum(total(last.gradient * last.plan) / 2, 0) + total(
        allowed(linear) * last.plan
    )
    found = DensePlan(last.plan, allowed(last.gradient + linear))
    outcome = error_of(last.plan), last.status, last.n_iter, 0 * tol
    return Solution(value, value, last.f, last.g, found, *outcome)


def envelope(moving: tuple[Energy, Pair], found: Solution) -> Array:
    """Returns a function that has the objective's derivative, since the plan is stationary."""
    energy, (a, b) = moving
    assert found.f is not None and found.g is not None
    value = energy.quadratic_value(found.plan) + energy.linear_value(found.plan)
    return value + total(a * found.f) + total(b * found.g)
