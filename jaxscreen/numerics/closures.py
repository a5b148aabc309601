"""Functions that users pass, as arguments of compiled programs.

JAX identifies a function by its address. It therefore compiles again for each new lambda, and keeps
the old values when a closure's variables change. Here a function is traced anew in every call. The
numbers that it closes over become arguments, and the operations on them identify the program.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal
from jax.tree_util import Partial, PyTreeDef

from jaxscreen.numerics.programs import is_eager


@dataclass(frozen=True)
class _Code:
    """The operations of a traced function. Two are equal if they compute the same."""

    key: Hashable
    structure: PyTreeDef  # of the result
    equations: list[JaxprEqn] = field(compare=False)
    inputs: list[Any] = field(compare=False)
    outputs: list[Any] = field(compare=False)

    def __call__(self, arrays: list[Array], literals: list[Array], *arguments: Any) -> Any:
        """Evaluates the operations with these closed-over arrays, literals and arguments."""
        known = dict(zip(self.inputs, arrays + jax.tree.leaves(arguments), strict=True))
        remaining = iter(literals)

        def read(variables: list[Any]) -> list[Array]:
            return [next(remaining) if isinstance(x, Literal) else known[x] for x in variables]

        for equation in self.equations:
            options = equation.primitive.get_bind_params(equation.params)
            results = equation.primitive.bind(*read(equation.invars), **options)
            known.update(zip(equation.outvars, jax.tree.leaves(results), strict=True))
        return jax.tree.unflatten(self.structure, read(self.outputs))


def _literals(jaxpr: Any) -> list[Any]:
    """Returns the numbers that are written into a jaxpr, in the order of their use."""
    used = [x for equation in jaxpr.eqns for x in equation.invars] + list(jaxpr.outvars)
    return [x.val for x in used if isinstance(x, Literal)]


def _operations(jaxpr: Any) -> Hashable:
    """Returns what a jaxpr does with its inputs and literals, whatever their values are."""
    places: dict[Any, int] = {}

    def described(variables: list[Any]) -> Hashable:
        return tuple(
            (x.aval, None if isinstance(x, Literal) else places.setdefault(x, len(places)))
            for x in variables
        )

    inputs = described([*jaxpr.constvars, *jaxpr.invars])
    steps = [(x.primitive, _options(x), described(x.invars + x.outvars)) for x in jaxpr.eqns]
    return inputs, *steps, described(jaxpr.outvars)


def _options(equation: JaxprEqn) -> Hashable:
    """Returns the parameters of an operation that affect its value."""
    name = equation.primitive.name
    if name == "jit":  # JAX gives a compiled function the same jaxpr each time
        return tuple(equation.params.items())
    found: list[Hashable] = []
    for part in jax.tree.leaves(equation.params):
        if hasattr(part, "eqns"):
            numbers = _literals(part) + list(getattr(part, "consts", ()))
            found += _operations(part), *(np.asarray(x).tobytes() for x in numbers)
        elif not name.startswith(("custom_jvp", "custom_vjp", "custom_vmap")):
            found.append(part)
    return jax.tree.structure(equation.params), *found


def as_it_is_now(function: Callable[..., Any], *arguments: Any) -> Partial:
    """Returns `function` as a pytree, for arguments like these and with its present values.

    An eager program that takes it is compiled once for all functions with the same operations. That
    program must not transform it, since its rules for derivatives and batches are not compared.
    """
    anew = partial(function)  # a new object, which no cache of JAX has seen
    if not is_eager():
        return Partial(anew)
    jaxpr: Any  # it serves as its own jaxpr, in every version of JAX
    jaxpr, result = jax.make_jaxpr(anew, return_shape=True)(*arguments)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    code = _Code(
        key=_operations(jaxpr),
        structure=jax.tree.structure(result),
        equations=jaxpr.eqns,
        inputs=inputs,
        outputs=jaxpr.outvars,
    )
    # JAX reuses its float32 copy of a NumPy array while that lives, so none is kept.
    arrays = [x if isinstance(x, Array) else np.array(x) for x in jaxpr.consts]
    return Partial(code, arrays, _literals(jaxpr))
