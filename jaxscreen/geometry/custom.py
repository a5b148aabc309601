"""Cost functions that users write: closures, `Partial`s and Flax modules.

Such a function is traced anew in every call, and the arrays that it holds become arguments. A
compiled solver would otherwise keep the values that it saw first, and derivative and batching
rules, which see only their arguments, would miss them.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxscreen.geometry.costs import CostFunction, is_known
from jaxscreen.numerics.manual import evaluate_unlabelled
from jaxscreen.numerics.trees import is_traced, pytree, static


@dataclass(frozen=True)
class _Formula:
    """A traced function. Two are equal if they compute the same from their arguments."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    key: tuple[object, ...]


@pytree
class TracedCost:
    """A cost function, as the arrays that it holds and what it does with them."""

    arrays: list[Array]
    formula: _Formula = static()

    def __call__(self, x: Array, y: Array) -> Array:
        if jax.sharding.get_abstract_mesh().manual_axes:
            return evaluate_unlabelled(self.formula.jaxpr, [*self.arrays, x, y])[0].reshape(())
        return jax.core.eval_jaxpr(self.formula.jaxpr, [], *self.arrays, x, y)[0].reshape(())


def _embedded(jaxpr: Jaxpr) -> Iterator[bytes]:
    """Returns the values inside a jaxpr that its text leaves out."""
    for equation in jaxpr.eqns:
        values = [x.val for x in equation.invars if isinstance(x, Literal)]
        for part in jax.tree.leaves(equation.params):
            values += part.consts if isinstance(part, ClosedJaxpr) else []
            if isinstance(part, (ClosedJaxpr, Jaxpr)):
                yield from _embedded(part.jaxpr if isinstance(part, ClosedJaxpr) else part)
        yield from (np.asarray(x).tobytes() for x in values if not is_traced(x))


def traced(cost: CostFunction, dimension: int, dtype: np.dtype) -> CostFunction:
    """Returns `cost` as it is now, for points of this kind."""
    if is_known(cost) or isinstance(cost, TracedCost):
        return cost
    point = jax.ShapeDtypeStruct((dimension,), dtype)
    try:
        # JAX remembers what it traced for a function, so it gets a new one.
        found, value = jax.make_jaxpr(lambda x, y: cost(x, y), return_shape=True)(point, point)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            "`cost` must be a JAX function of two points: write it with jax.numpy and jnp.where, "
            "in place of NumPy, SciPy and `if`. Or compute the (n, m) matrix and pass that instead"
        ) from error
    if getattr(value, "shape", None) not in ((), (1,)):
        raise ValueError("`cost` must return one number for two points; sum over the coordinates")
    # Equal text can hide different derivative rules, so the function itself counts too.
    origin = getattr(cost, "func", type(cost))
    origin = getattr(origin, "__code__", type(origin))
    key = origin, str(found.jaxpr), *_embedded(found.jaxpr)
    # JAX also reuses its float32 copy of a NumPy array while that lives, so none is kept.
    arrays: list[Any] = [x if isinstance(x, Array) else np.array(x) for x in found.consts]
    inputs = [*found.jaxpr.constvars, *found.jaxpr.invars]
    return TracedCost(arrays, _Formula(found.jaxpr.replace(constvars=[], invars=inputs), key))
