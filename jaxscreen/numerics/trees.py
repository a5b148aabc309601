"""Declaring dataclasses as pytrees that can be exported, and working on whole pytrees."""

import dataclasses
import pickle
from collections.abc import Callable, Sequence
from typing import TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.numerics.stored import read_static

T = TypeVar("T")


def static(*, default: T = dataclasses.MISSING, kw_only: bool = False) -> T:  # type: ignore[assignment]
    """Returns a field of a `pytree` class that belongs to the compiled program."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def exportable(cls: type[T]) -> type[T]:
    """Lets `jax.export` serialise a function that takes or returns this kind of pytree."""
    name = f"jaxscreen.1.{cls.__module__}.{cls.__qualname__}"  # 1 is the version of the format
    if issubclass(cls, tuple):
        return jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    return jax.export.register_pytree_node_serialization(
        cls, serialized_name=name, serialize_auxdata=pickle.dumps, deserialize_auxdata=read_static
    )


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def pytree(cls: type[T]) -> type[T]:
    """Returns a frozen dataclass that JAX can trace. `static()` fields are not leaves."""
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return exportable(jax.tree_util.register_dataclass(cls))


def with_leaves(tree: T, positions: Sequence[int], values: Sequence[object]) -> T:
    """Returns `tree` with the leaves at these positions replaced."""
    leaves, structure = jax.tree.flatten(tree)
    given = dict(zip(positions, values, strict=True))
    return jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)])


def select(condition: Array | bool, yes: T, no: T) -> T:
    """Returns `jnp.where` over two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), yes, no)


def zeros_like_result(function: Callable[[], T]) -> T:
    """Returns zeros in the shape of `function()`, to start a loop without a second copy of it."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function))


def is_traced(tree: object) -> bool:
    """Returns whether any leaf is being traced by `jit`, `vmap`, `grad` or the like."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
