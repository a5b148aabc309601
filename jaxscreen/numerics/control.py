"""Loops that compile quickly and seldom wait, and branches that stay cheap under `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.device import ALL, profile
from jaxscreen.numerics.trees import select, with_leaves

State = TypeVar("State")


def while_loop(
    go_on: Callable[[State], Array], step: Callable[[State], State], start: State, work: int = ALL
) -> State:
    """Returns `lax.while_loop`. A step's results take the dtypes of `start`.

    If its `work` is given, the step is `repeated`.

    XLA compiles a kernel for each scalar in a loop's state, so they all travel in one vector.
    """
    leaves = [jnp.asarray(x) for x in jax.tree.leaves(start)]
    scalars = [k for k, x in enumerate(leaves) if x.ndim == 0]
    arrays = [k for k, x in enumerate(leaves) if x.ndim]
    dtypes = tuple(leaves[k].dtype for k in scalars)

    def pack(state: State) -> tuple[list[Array], Array]:
        new = [jnp.asarray(x, y.dtype) for x, y in zip(jax.tree.leaves(state), leaves, strict=True)]
        return [new[k] for k in arrays], _pack([new[k] for k in scalars])

    def unpack(state: tuple[list[Array], Array]) -> State:
        return with_leaves(start, arrays + scalars, state[0] + _unpack(state[1], dtypes))

    def advance(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        return pack(step(unpack(state)))

    last = lax.while_loop(lambda state: go_on(unpack(state)), repeated(advance, work), pack(start))
    return unpack(last)


def steps_per_wait(work: int) -> int:
    """Returns how many steps on this many numbers a loop takes before it asks whether to go on."""
    is_short = work != ALL and work <= profile().short_step  # `ALL` is for steps that run singly
    return profile().steps_per_wait if is_short else 1


def repeated(step: Callable[[State], State], work: int) -> Callable[[State], State]:
    """Returns a loop's body that takes `steps_per_wait` steps, each on this many numbers.

    A GPU waits for its host whenever a loop asks whether to go on, but not in a loop of fixed
    length. `step` must leave a finished state as it is.
    """
    count = steps_per_wait(work)
    return step if count == 1 else partial(lax.fori_loop, 0, count, lambda _, state: step(state))


def short_steps(
    go_on: Callable[[State], Array], step: Callable[[State], State], start: State, work: int
) -> State:
    """Returns the result of `while_loop`, for a `step` that may change a finished state.

    Where steps are `repeated`, those after the end are computed and discarded.
    """
    if steps_per_wait(work) == 1:
        return while_loop(go_on, step, start)

    def resting(state: State) -> State:
        return select(go_on(state), step(state), state)

    return while_loop(lambda state: any_member(go_on(state)), resting, start, work)


@partial(jax.jit, inline=True)
def _pack(scalars: list[Array]) -> Any:
    """Returns the bits of each scalar, as a vector of integers."""
    word = np.dtype(f"i{max([4, *(x.dtype.itemsize for x in scalars)])}")
    packed = None
    for place, x in reversed(list(enumerate(scalars))):
        bits = lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}") if x.dtype.kind == "f" else x
        # XLA fuses a chain of selections into one kernel, but not a long concatenation.
        spread = lax.broadcast(lax.convert_element_type(bits, word), (len(scalars),))
        if packed is None:
            packed = spread
        else:
            packed = lax.select(np.arange(len(scalars)) == place, spread, packed)
    return packed


@partial(jax.jit, static_argnums=1, inline=True)
def _unpack(packed: Array, dtypes: tuple[np.dtype, ...]) -> list[Array]:
    """Returns the scalars that `_pack` was given, in these dtypes."""

    def value(bits: Array, dtype: np.dtype) -> Array:
        if dtype.kind != "f":
            return lax.convert_element_type(bits, dtype)
        return lax.bitcast_convert_type(lax.convert_element_type(bits, f"i{dtype.itemsize}"), dtype)

    return [value(lax.index_in_dim(packed, k, 0, False), dtype) for k, dtype in enumerate(dtypes)]


@jax.custom_batching.custom_vmap
def largest_member(count: Array) -> Array:
    """Returns `count`, or under `vmap` one unbatched count: the largest of any member."""
    return count


@largest_member.def_vmap
def _largest_member_rule(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return largest_member(jnp.max(count, axis=0, initial=count.dtype.type(0))), False


def any_member(flag: Array) -> Array:
    """Returns `flag`, or under `vmap` one unbatched flag that holds if it does for any member."""
    return largest_member(flag)


def is_alone(value: Array) -> Array:
    """Returns whether `value` has no batch axis from `vmap`, or one of length 1."""
    alone = jax.custom_batching.custom_vmap(lambda _: jnp.ones((), bool))
    alone.def_vmap(lambda size, _, x: (is_alone(x) & (size == 1), False))
    return alone(value)


@jax.custom_batching.custom_vmap
def is_largest(value: Array) -> Array:
    """Returns whether no member of a batch has a larger `value`. Without a batch, that is True."""
    return jnp.ones((), bool)


@is_largest.def_vmap
def _is_largest_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    largest = _largest_member_rule(size, batched, value)[0]
    return ~(value < largest), True


def when(condition: Array, change: Callable[[State], State], value: State) -> State:
    """Returns `change(value)` if `condition` holds, else `value`.

    Under `vmap`, a plain `lax.cond` always runs `change`. This does only if a member needs it.
    """
    own = condition | is_alone(condition)  # a constant, unless there is a batch
    return lax.cond(any_member(condition), lambda: select(own, change(value), value), lambda: value)


def specialised(function: Callable[[Array | bool], State], flag: Array | bool) -> State:
    """Returns `function(flag)`, for a function whose inner loop branches on an unbatched flag.

    A branch keeps an accelerator from fusing the work around it, so that gets a copy of the
    function for each value. A CPU would only compile for longer.
    """
    if profile().is_cpu:
        return function(flag)
    return lax.cond(flag, partial(function, True), partial(function, False))


def at_length(condition: Array, change: Callable[[State], State], value: State) -> State:
    """Returns `change(value)` if `condition` holds, else `value`, for a long-running `change`.

    A CPU gives a branch only one thread, so there this is a loop of zero turns or one.
    """
    if not profile().is_cpu:
        return when(condition, change, value)
    own = is_largest(condition)
    traced: Any  # it serves as its own jaxpr, in every version of JAX
    traced, shape = jax.make_jaxpr(change, return_shape=True)(value)

    def turn(count: Array, old: State) -> State:
        # Without this, XLA moves the work in front of the loop, where it is always done.
        _, constants = lax.optimization_barrier((count, traced.consts))
        new = jax.core.eval_jaxpr(traced, constants, *jax.tree.leaves(old))
        return select(own, jax.tree.unflatten(jax.tree.structure(shape), new), old)

    return lax.fori_loop(0, any_member(condition).astype(jnp.int32), turn, value)
