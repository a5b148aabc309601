"""Derivatives of solutions, without differentiating or storing any iteration.

Both rules are JVP rules made of differentiable operations, so forward mode, reverse mode
and higher orders all follow from them.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxscreen.device import pinned
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.trees import with_leaves

T = TypeVar("T")
Data = TypeVar("Data")
Fixed = TypeVar("Fixed")


def _tangent(function: Callable[[Data], T], primal: Data, tangent: Data) -> T:
    """Returns a JVP in the perturbed leaves alone, so a constant cost gets no n x m tangent."""
    leaves = jax.tree.leaves(primal)
    dots = jax.tree.leaves(tangent)
    moving = [k for k, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

    def of_moving(*values: Array) -> T:
        return function(with_leaves(primal, moving, values))

    return jax.jvp(of_moving, [leaves[k] for k in moving], [dots[k] for k in moving])[1]


def with_derivative(
    function: Callable[[Data, Fixed], T], value: T, moving: Data, fixed: Fixed
) -> T:
    """Returns `value`, which is already known, with the derivative of `function(moving, fixed)`.

    `fixed` does not move at first order. That is the envelope theorem when `function` is
    stationary in it; its own derivative then enters at second order, as it must.
    """
    return _with_derivative(pinned(function), value, moving, fixed)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(_: object, value: T, moving: object, fixed: object) -> T:
    return value


@with_default_modes
def _with_derivative_jvp(
    function: Callable[[Data, Fixed], T],
    primals: tuple[T, Data, Fixed],
    tangents: tuple[T, Data, Fixed],
) -> tuple[T, T]:
    _, moving, fixed = primals
    dot = _tangent(lambda x: function(x, fixed), moving, tangents[1])
    return _with_derivative(function, *primals), dot


_with_derivative.defjvp(_with_derivative_jvp, symbolic_zeros=True)


def implicit(
    equations: Callable[[Data, T], T], solve: Callable[[Data, T, T], T], point: T, data: Data
) -> T:
    """Returns `point`, a known solution of `equations`, as a function of `data`.

    `solve(data, point, push)` returns the change in `point` that makes up for the change `push` in
    `equations(data, point)`.
    """
    return _implicit(pinned(equations), pinned(solve), point, data)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(equations: object, solve: object, point: T, data: object) -> T:
    return point


@with_default_modes
def _implicit_jvp(
    equations: Callable[[Data, T], T],
    solve: Callable[[Data, T, T], T],
    primals: tuple[T, Data],
    tangents: tuple[T, Data],
) -> tuple[T, T]:
    data = primals[1]
    point = _implicit(equations, solve, *primals)
    push = _tangent(lambda x: equations(x, point), data, tangents[1])
    return point, solve(data, point, push)


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


def as_root(function: Callable[[Data, T], T], root: T, data: Data) -> T:
    """Returns `root` as a function of `data`, if `function(data, x)` has the slope -1 there."""
    return implicit(function, lambda _, __, push: push, root, data)


def fixed_point(
    update: Callable[[Data, T], T], solve: Callable[[Data, T, T], T], point: T, data: Data
) -> T:
    """Returns `point`, a known solution of `point = update(data, point)`, as a function of `data`.

    `solve(data, point, push)` solves `d = J d + push`, with J the Jacobian of `update` in
    `point`. It may ignore coordinates that no other depends on, such as those of points
    without weight: one more application of J fills them in.
    """

    def change(data: Data, point: T, push: T) -> T:
        _, pulled = jax.jvp(partial(update, data), (point,), (solve(data, point, push),))
        return jax.tree.map(jnp.add, push, pulled)

    return implicit(update, change, point, data)


def linear_map(
    exact: Callable[[Data], Array],
    forward: Callable[[Data], Array],
    backward: Callable[[Array], Data],
    x: Data,
    like: Array,
) -> Array:
    """Returns `exact(x)`, a linear map that `forward` and its transpose `backward` do faster.

    Those two may use loops of any length. `exact` runs only for derivatives in what it closes
    over. A triangular system is JAX's way to give a map both a transpose and such derivatives.
    """
    flat, unravel = ravel_pytree((x, jnp.zeros_like(like)))

    def sheared(function: Callable[[Data], Array], sign: int, z: Array) -> Array:
        x, y = unravel(z)
        return ravel_pytree((x, y + sign * function(x)))[0]

    def transposed(_: object, z: Array) -> Array:
        x, y = unravel(z)
        return ravel_pytree((jax.tree.map(jnp.add, x, backward(y)), y))[0]

    solved = lax.custom_linear_solve(
        partial(sheared, exact, -1), flat, lambda _, z: sheared(forward, 1, z), transposed
    )
    return unravel(solved)[1]
