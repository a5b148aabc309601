"""Loops that compile quickly, branches that stay cheap under `vmap`, and choices by platform."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics.trees import select

State = TypeVar("State")
Output = TypeVar("Output")


def while_loop(
    go_on: Callable[[State], Array], step: Callable[[State], State], start: State
) -> State:
    """`lax.while_loop`. A step's results take the dtypes of `start`.

    XLA compiles a kernel for each scalar in a loop's state, so they all travel in one vector.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, start))
    scalars = [k for k, x in enumerate(leaves) if x.ndim == 0]
    word = np.dtype(f"i{max([4, *(leaves[k].dtype.itemsize for k in scalars)])}")

    def bits(x: Array) -> Array:
        floating = jnp.issubdtype(x.dtype, jnp.floating)
        return (x.view(f"i{x.dtype.itemsize}") if floating else x).astype(word)

    def value(x: Array, dtype: np.dtype) -> Array:
        floating = jnp.issubdtype(dtype, jnp.floating)
        return x.astype(f"i{dtype.itemsize}").view(dtype) if floating else x.astype(dtype)

    def pack(state: State) -> tuple[list[Array], Array]:
        new = [jnp.asarray(x, y.dtype) for x, y in zip(jax.tree.leaves(state), leaves, strict=True)]
        # XLA fuses a chain of selections into one kernel, but not a long concatenation.
        packed = jnp.zeros(len(scalars), word)
        for place, k in enumerate(scalars):
            packed = jnp.where(np.arange(len(scalars)) == place, bits(new[k]), packed)
        return [x for x in new if x.ndim], packed

    def unpack(state: tuple[list[Array], Array]) -> State:
        arrays, words = iter(state[0]), (state[1][k] for k in range(len(scalars)))
        values = [next(arrays) if x.ndim else value(next(words), x.dtype) for x in leaves]
        return jax.tree.unflatten(structure, values)

    return unpack(
        lax.while_loop(lambda s: go_on(unpack(s)), lambda s: pack(step(unpack(s))), pack(start))
    )


@jax.custom_batching.custom_vmap
def largest_member(count: Array) -> Array:
    """`count`, or under `vmap` one unbatched count: the largest of any member."""
    return count


@largest_member.def_vmap
def _largest_member_rule(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return largest_member(jnp.max(count, axis=0, initial=count.dtype.type(0))), False


def any_member(flag: Array) -> Array:
    """`flag`, or under `vmap` one unbatched flag that holds if it does for any member."""
    return largest_member(flag)


def is_alone(value: Array) -> Array:
    """Whether `value` has no batch axis from `vmap`, or one of length 1."""
    alone = jax.custom_batching.custom_vmap(lambda _: jnp.ones((), bool))
    alone.def_vmap(lambda size, _, x: (is_alone(x) & (size == 1), False))
    return alone(value)


def when(condition: Array, change: Callable[[State], State], value: State) -> State:
    """`change(value)` if `condition` holds, else `value`.

    Under `vmap`, a plain `lax.cond` always runs `change`. This does only if a member needs it.
    """
    changed = lambda: select(condition, change(value), value)  # noqa: E731
    return lax.cond(any_member(condition), changed, lambda: value)


def at_length(condition: Array, change: Callable[[State], State], value: State) -> State:
    """`when` for a long `change`, as a loop of at most one turn. A CPU's branch gets one thread."""
    traced, shape = jax.make_jaxpr(change, return_shape=True)(value)

    def turn(count: Array, old: State) -> State:
        # Without this, XLA moves the work in front of the loop, where it is always done.
        _, held = lax.optimization_barrier((count, traced.consts))
        new = jax.core.eval_jaxpr(traced.jaxpr, held, *jax.tree.leaves(old))
        return select(condition, jax.tree.unflatten(jax.tree.structure(shape), new), old)

    return lax.fori_loop(0, any_member(condition).astype(jnp.int32), turn, value)


class PerPlatform(NamedTuple):
    """A size that suits a CPU's cache, and one that fills an accelerator."""

    cpu: int
    accelerator: int


def by_platform(function: Callable[[int], Output], sizes: PerPlatform) -> Output:
    """`function(size)` with the size for the platform that the program is lowered for."""
    if sizes.cpu == sizes.accelerator:
        return function(sizes.cpu)
    return lax.platform_dependent(
        cpu=lambda: function(sizes.cpu), default=lambda: function(sizes.accelerator)
    )
