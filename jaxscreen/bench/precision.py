"""Running a function with cheaper matrix products than it asks for.

The library asks for full precision in every product, so `jax.default_matmul_precision` does not
reach it. To show what a cheaper product would gain and lose, the traced program is edited.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

# The first three are JAX's, and mean what the device makes of them. A CPU treats them alike.
PRECISIONS = "highest", "high", "default", "bfloat16"


def _in_bfloat16(product: Any) -> Any:
    """Returns an equation for the same product, with operands in bfloat16 and sums in float32."""

    def multiply(dtype: Any, *operands: jax.Array) -> jax.Array:
        # XLA may drop a conversion that loses digits, but keeps `reduce_precision`.
        left, right = (lax.reduce_precision(x, 8, 7).astype(dtype) for x in operands)
        dimensions = product.params["dimension_numbers"]
        result = lax.dot_general(left, right, dimensions, "default", jnp.float32)
        return result.astype(product.outvars[0].aval.dtype)

    @jax.jit
    def rounded_product(*operands: jax.Array) -> jax.Array:
        emulated = partial(multiply, jnp.float32)  # a CPU has no such product for some shapes
        native = partial(multiply, jnp.bfloat16)
        return lax.platform_dependent(*operands, cpu=emulated, default=native)

    (call,) = jax.make_jaxpr(rounded_product)(*(x.aval for x in product.invars)).eqns
    return call.replace(invars=product.invars, outvars=product.outvars)


def _edited_equation(equation: Any, precision: str, done: dict[int, Any]) -> Any:
    params = {key: _edited(value, precision, done) for key, value in equation.params.items()}
    is_product = equation.primitive is core.primitives.dot_general_p
    if is_product and all(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in equation.invars):
        if precision == "bfloat16":
            return _in_bfloat16(equation)
        params["precision"] = (lax.Precision(precision),) * 2
    return equation.replace(params=params)


def _edited(value: Any, precision: str, done: dict[int, Any]) -> Any:
    """Returns `value` with `precision` in every product of the jaxprs that it holds."""
    if id(value) in done:  # a function that is called twice must still be compiled once
        return done[id(value)]
    if isinstance(value, core.Jaxpr):
        equations = [_edited_equation(each, precision, done) for each in value.eqns]
        return done.setdefault(id(value), value.replace(eqns=equations))
    if isinstance(value, core.ClosedJaxpr):
        inner = _edited(value.jaxpr, precision, done)
        return done.setdefault(id(value), value.replace(jaxpr=inner))
    if isinstance(value, tuple):  # the branches of a `cond`, or the parts of a linear solve
        parts = [_edited(part, precision, done) for part in value]
        if any(new is not old for new, old in zip(parts, value, strict=True)):
            return getattr(value, "_make", tuple)(parts)
    return value


def with_precision(function: Callable[..., Any], precision: str) -> Callable[..., Any]:
    """Returns `function` with all of its matrix products at one of the `PRECISIONS`."""
    if precision == "highest":
        return function

    def edited(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        program = core.jaxpr_as_fun(_edited(traced, precision, {}))
        return jax.tree.unflatten(jax.tree.structure(shapes), program(*jax.tree.leaves(arguments)))

    return edited
