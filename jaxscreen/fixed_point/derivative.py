"""Derivatives of solutions, without differentiating or storing any iteration.

Both rules are JVP rules made of differentiable operations, so forward mode, reverse mode
and higher orders all follow from them.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import gmres

from jaxscreen.numerics.floats import safe_divide, spoil, with_leaves

T = TypeVar("T")


def _tangent(function: Callable[[Any], T], primal: Any, tangent: Any) -> T:
    """A JVP in the perturbed leaves alone, so that a constant cost gets no n x m tangent."""
    leaves = jax.tree.leaves(primal)
    dots = jax.tree.leaves(tangent)
    moving = [k for k, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

    def of_moving(*values: Any) -> T:
        return function(with_leaves(primal, moving, values))

    return jax.jvp(of_moving, [leaves[k] for k in moving], [dots[k] for k in moving])[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(function: Callable[[Any, Any], T], value: T, moving: Any, held: Any) -> T:
    """`value`, which is already known, with the derivative of `function(moving, held)`.

    `held` is held fixed at first order. That is the envelope theorem when `function` is
    stationary in it; its own derivative then enters at second order, as it must.
    """
    return value


def _with_derivative_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    _, moving, held = primals
    dot = _tangent(lambda x: function(x, held), moving, tangents[1])
    return with_derivative(function, *primals), dot


with_derivative.defjvp(_with_derivative_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def fixed_point(
    update: Callable[[Any, T], T], solve: Callable[[Any, T, T], T], point: T, data: Any
) -> T:
    """`point`, a known solution of `point = update(data, point)`, as a function of `data`.

    `solve(data, point, push)` solves `d = J d + push`, with J the Jacobian of `update` in
    `point`. It may ignore coordinates that no other depends on, such as those of points
    without weight: one more application of J fills them in.
    """
    return point


def _fixed_point_jvp(update: Any, solve: Any, primals: Any, tangents: Any) -> Any:
    data = primals[1]
    point = fixed_point(update, solve, *primals)
    push = _tangent(lambda x: update(x, point), data, tangents[1])
    _, pulled = jax.jvp(lambda x: update(data, x), (point,), (solve(data, point, push),))
    return point, jax.tree.map(jnp.add, push, pulled)


fixed_point.defjvp(_fixed_point_jvp, symbolic_zeros=True)


def by_gmres(update: Callable[[Any, Array], Array]) -> Callable[[Any, Array, Array], Array]:
    """A `solve` for `fixed_point` that needs no structure in `update`. NaN if it fails."""

    def checked(multiply: Callable[[Array], Array], right: Array) -> Array:
        wanted, accepted = (1e-5, 2e-3) if right.dtype == jnp.float32 else (1e-10, 1e-6)
        size = jnp.linalg.norm(right)
        unit = safe_divide(right, size)
        found, _ = gmres(
            multiply, unit, tol=wanted, restart=40, maxiter=25, solve_method="incremental"
        )
        failed = ~(jnp.linalg.norm(multiply(found) - unit) <= accepted)
        return jnp.where(size == 0, 0, spoil(size * found, failed))

    def solve(data: Any, point: Array, push: Array) -> Array:
        _, jacobian = jax.linearize(lambda x: update(data, x), point)
        return lax.custom_linear_solve(lambda x: x - jacobian(x), push, checked, checked)

    return solve
