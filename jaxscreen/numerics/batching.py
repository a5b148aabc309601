"""Rules for `vmap` that bound its memory, and keep what the members share in one copy.

Functions that get such a rule must take no derivatives through their arguments.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics import control
from jaxscreen.numerics.control import PerPlatform, by_platform
from jaxscreen.numerics.programs import is_on_mesh, with_default_modes
from jaxscreen.numerics.trees import with_leaves

Function = TypeVar("Function", bound=Callable[..., object])
Output = TypeVar("Output")
Flags = Sequence[Any]  # for each argument, a pytree that marks the leaves with a batch axis
_ALL = sys.maxsize  # members in a group


def any_batched(flags: object) -> bool:
    """Returns whether a pytree of flags marks any leaf as batched."""
    return any(jax.tree.leaves(flags))


def all_batched(tree: object) -> object:
    """Returns the flags of a pytree whose leaves all have a batch axis."""
    return jax.tree.map(lambda _: True, tree)


def group_size(numbers: int, least: int = 1) -> PerPlatform:
    """Returns how many members to run at once when each works on this many numbers.

    On one CPU, a group that fits the cache is faster than a whole batch, and waits less for its
    slowest member. Accelerators take as many members as 1 GiB holds.
    """
    return PerPlatform(max(least, 2**16 // numbers), max(least, 2**28 // numbers))


def map_over(
    function: Callable[..., Output], batched: Flags, *arguments: object, group: PerPlatform
) -> Output:
    """Returns `vmap` of `function` over the marked leaves, on about `group` members at a time."""
    leaves = jax.tree.leaves(arguments)
    chosen = [k for k, flag in enumerate(jax.tree.leaves(batched)) if flag]
    arrays = [leaves[k] for k in chosen]
    size = arrays[0].shape[0]

    @jax.jit  # so that it is traced once for both platforms
    def member(values: list[Array]) -> Output:
        return function(*with_leaves(arguments, chosen, values))

    def in_rounds(rounds: int) -> Output:
        if rounds == size != 0:
            return lax.map(member, arrays)
        if rounds <= 1:
            return jax.vmap(member)(arrays)

        # Each round takes members from all over the batch, so a sharded one stays in place.
        # Repeats fill the last places, so that the function is compiled once.
        def split(x: Array) -> Array:
            x = jnp.concatenate([x, x[: -size % rounds]])
            return jnp.swapaxes(x.reshape(-1, rounds, *x.shape[1:]), 0, 1)

        results = lax.map(jax.vmap(member), [split(x) for x in arrays])
        return jax.tree.map(
            lambda x: jnp.swapaxes(x, 0, 1).reshape(-1, *x.shape[2:])[:size], results
        )

    is_symbolic = jax.export.is_symbolic_dim(size)
    if is_symbolic:
        return by_platform(in_rounds, PerPlatform(size if group.cpu == 1 else 1, 1))
    if group.accelerator < _ALL and any(map(is_on_mesh, arrays)):
        return in_rounds(-(-size // group.accelerator))  # small groups would leave devices idle
    return by_platform(in_rounds, PerPlatform(*(-(-size // k) for k in group)))


def redo(
    function: Callable[..., Output],
    batched: Flags,
    *arguments: object,
    results: Output,
    wanted: Array,
    group: PerPlatform,
) -> Output:
    """Returns `results`, with the `wanted` members replaced by what `function` gives for them."""

    def in_rounds(count: int) -> Output:
        def advance(state: tuple[Output, Array]) -> tuple[Output, Array]:
            results, wanted = state
            flags, members = lax.top_k(wanted.astype(jnp.float32), count)
            members = jnp.where(flags > 0, members, members[0])
            some = jax.tree.map(
                lambda x, flag: x[members] if flag else x, list(arguments), list(batched)
            )
            found = map_over(function, batched, *some, group=PerPlatform(count, count))
            results = jax.tree.map(lambda x, new: x.at[members].set(new), results, found)
            return results, wanted.at[members].set(False)

        return control.while_loop(lambda state: state[1].any(), advance, (results, wanted))[0]

    if wanted.size == 0:
        return results
    # Few members need this, so a round takes few of them.
    few = 1 if jax.export.is_symbolic_dim(wanted.size) else -(-wanted.size // 4)
    return by_platform(in_rounds, PerPlatform(1, min(group.accelerator, few)))


def map_alike(function: Callable[[Any], Output], items: Sequence[Any]) -> list[Output]:
    """Returns `function` of each item, with one copy of it in the program if they are alike.

    Leaves that all items share are not copied. Nothing has a derivative.
    """
    leaves = [jax.tree.leaves(item) for item in items]
    kinds = {(jax.tree.structure(x), *map(jnp.shape, jax.tree.leaves(x))) for x in items}
    if len(kinds) > 1:
        return [function(item) for item in items]
    columns = list(zip(*leaves, strict=True))
    differing = [k for k, column in enumerate(columns) if any(x is not column[0] for x in column)]
    first, stacked = lax.stop_gradient((items[0], [jnp.stack(columns[k]) for k in differing]))
    results = lax.scan(
        lambda _, own: (None, function(with_leaves(first, differing, own))),
        None,
        stacked,
        len(items),
    )[1]
    return [jax.tree.map(itemgetter(k), results) for k in range(len(items))]


def with_batch_rule(function: Function, rule: Callable[..., object]) -> Function:
    """Returns `function`, with `rule(batched, *arguments)` in place of its `vmap`.

    Nested `vmap`s reach the rule as one, unless that would copy the first argument.
    """
    single = jax.custom_batching.custom_vmap(function)

    def batch(size: int, batched: Flags, *arguments: object) -> tuple[object, object]:
        together = with_default_modes(partial(rule, batched))
        inner = jax.custom_batching.custom_vmap(together)

        @inner.def_vmap
        def nested(count: int, outer: Flags, *arguments: object) -> tuple[object, object]:
            if any_batched(outer[0]) and not any_batched(batched[0]):
                numbers = sum(map(jnp.size, jax.tree.leaves(arguments))) // max(count, 1)
                result = map_over(together, outer, *arguments, group=group_size(numbers))
                return result, all_batched(result)

            def merge(x: Array, first: bool, second: bool) -> Array:
                if not (first or second):
                    return x
                x = jnp.expand_dims(x, [k for k, flag in enumerate((first, second)) if not flag])
                x = jnp.broadcast_to(x, (count, size, *x.shape[2:]))
                return x.reshape(count * size, *x.shape[2:])

            flags = jax.tree.map(lambda first, second: first or second, list(outer), list(batched))
            merged = jax.tree.map(merge, list(arguments), list(outer), list(batched))
            result, every = batch(count * size, flags, *merged)
            return jax.tree.map(lambda x: x.reshape(count, size, *x.shape[1:]), result), every

        result = inner(*arguments)
        return result, all_batched(result)

    single.def_vmap(batch)
    return single  # type: ignore[return-value]


def in_groups(function: Function, numbers: int) -> Function:
    """Returns `function`, which `vmap` runs in groups. A member works on this many numbers."""
    return with_batch_rule(function, partial(map_over, function, group=group_size(numbers)))


def unbatched_on_cpu(function: Function) -> Function:
    """Returns a LAPACK routine that `vmap` runs on one member at a time.

    A batched call waits for XLA's CPU threads while it holds one of them, so as many such calls
    at once as there are cores never return.
    """
    return with_batch_rule(function, partial(map_over, function, group=PerPlatform(1, _ALL)))
