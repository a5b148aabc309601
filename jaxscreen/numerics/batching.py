"""Rules for `vmap` that bound its memory, and keep what the members share in one copy.

Functions that get such a rule must take no derivatives through their arguments.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.device import ALL, GPU, pinned, profile
from jaxscreen.numerics import control
from jaxscreen.numerics.memory import require_room, within_batch
from jaxscreen.numerics.programs import is_on_mesh, with_default_modes
from jaxscreen.numerics.trees import with_leaves

Function = TypeVar("Function", bound=Callable[..., object])
Output = TypeVar("Output")
Flags = Sequence[Any]  # for each argument, a pytree that marks the leaves with a batch axis

_SMALL_SEARCH = 2**12  # pairs, up to which the overhead of a step outweighs its work
_PAIRS_PER_NUMBER = 16  # a step of a search reads only part of its cost, so these count as one
_REDO_DIVISOR = 4  # few members need redoing, so a round takes at most the batch over this


def any_batched(flags: object) -> bool:
    """Returns whether a pytree of flags marks any leaf as batched."""
    return any(jax.tree.leaves(flags))


def all_batched(tree: object) -> object:
    """Returns the flags of a pytree whose leaves all have a batch axis."""
    return jax.tree.map(lambda _: True, tree)


def group_size(numbers: int, arguments: object, least: int = 1) -> int:
    """Returns how many members to run at once when each works on this many numbers.

    If the `arguments` lie on a mesh, groups are as large as an accelerator's. Small ones would
    leave devices idle.
    """
    spread = any(map(is_on_mesh, jax.tree.leaves(arguments)))
    return max(least, (GPU if spread else profile()).group // numbers)


def map_over(
    function: Callable[..., Output], batched: Flags, *arguments: object, group: int
) -> Output:
    """Returns `vmap` of `function` over the marked leaves, on about `group` members at a time."""
    leaves = jax.tree.leaves(arguments)
    chosen = [k for k, flag in enumerate(jax.tree.leaves(batched)) if flag]
    arrays = [leaves[k] for k in chosen]
    size = arrays[0].shape[0]

    @jax.jit  # so that it is traced once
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
            return jnp.swapaxes(x.reshape(len(x) // rounds, rounds, *x.shape[1:]), 0, 1)

        results = lax.map(jax.vmap(member), [split(x) for x in arrays])
        return jax.tree.map(lambda x: lax.collapse(jnp.swapaxes(x, 0, 1), 0, 2)[:size], results)

    is_symbolic = jax.export.is_symbolic_dim(size)
    if is_symbolic:
        return in_rounds(size if group == 1 else 1)
    return in_rounds(-(-size // group))


def redo(
    function: Callable[..., Output],
    batched: Flags,
    *arguments: object,
    results: Output,
    wanted: Array,
    group: int,
) -> Output:
    """Returns `results`, with the `wanted` members replaced by what `function` gives for them."""
    if wanted.size == 0:
        return results
    few = 1 if jax.export.is_symbolic_dim(wanted.size) else -(-wanted.size // _REDO_DIVISOR)
    count = min(group, few, profile().lanes)

    def advance(state: tuple[Output, Array]) -> tuple[Output, Array]:
        results, wanted = state
        flags, members = lax.top_k(wanted.astype(jnp.float32), count)
        members = jnp.where(flags > 0, members, members[0])
        some = jax.tree.map(
            lambda x, flag: x[members] if flag else x, list(arguments), list(batched)
        )
        found = map_over(function, batched, *some, group=count)
        results = jax.tree.map(lambda x, new: x.at[members].set(new), results, found)
        return results, wanted.at[members].set(False)

    return control.while_loop(lambda state: state[1].any(), advance, (results, wanted))[0]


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

    def on_item(_: None, own: list[Array]) -> tuple[None, Output]:
        return None, function(with_leaves(first, differing, own))

    results = lax.scan(on_item, None, stacked, len(items))[1]
    return [jax.tree.map(itemgetter(k), results) for k in range(len(items))]


def _require_room(size: int, arguments: object) -> None:
    """Raises if a batch's arrays cannot fit. A `jit` inside `vmap` hides its size until now."""
    arrays = map(jax.typeof, jax.tree.leaves(arguments))
    needed = sum(x.size * x.dtype.itemsize for x in arrays)
    if not jax.export.is_symbolic_dim(needed):
        cure = "Split it with jax.lax.map, or give point clouds and put jax.jit outside jax.vmap"
        require_room(needed, f"a batch of {size} problems", cure)


def with_batch_rule(function: Function, rule: Callable[..., object]) -> Function:
    """Returns `function`, with `rule(batched, *arguments)` in place of its `vmap`.

    Nested `vmap`s reach the rule as one, unless that would copy the first argument.
    """
    single = jax.custom_batching.custom_vmap(function)
    rule = pinned(with_default_modes(rule))

    def batch(size: int, batched: Flags, *arguments: object) -> tuple[object, object]:
        _require_room(size, arguments)
        together = partial(rule, batched)
        inner = jax.custom_batching.custom_vmap(together)

        @inner.def_vmap
        def nested(count: int, outer: Flags, *arguments: object) -> tuple[object, object]:
            if any_batched(outer[0]) and not any_batched(batched[0]):
                numbers = sum(map(jnp.size, jax.tree.leaves(arguments))) // max(count, 1)
                group = group_size(numbers, arguments)
                result = map_over(together, outer, *arguments, group=group)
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

    def rule(batched: Flags, *arguments: object) -> object:
        return map_over(function, batched, *arguments, group=group_size(numbers, arguments))

    return with_batch_rule(function, rule)


def in_lanes(
    function: Function, pairs: int, numbers: int | None = None, small: int = _SMALL_SEARCH
) -> Function:
    """Returns `function`, a search over `pairs` of varying length, which `vmap` runs in groups.

    Every member of a group waits for the longest search. On a CPU that pays only up to `small`
    pairs. A member's step works on so many `numbers`, by default a small share of the pairs.
    """
    numbers = numbers or pairs // _PAIRS_PER_NUMBER + 1

    def rule(batched: Flags, *arguments: object) -> object:
        group = group_size(numbers, arguments)
        if pairs > small and not any(map(is_on_mesh, jax.tree.leaves(arguments))):
            group = min(group, profile().lanes)
        return map_over(function, batched, *arguments, group=group)

    return with_batch_rule(function, rule)


def lanes_for(numbers: int) -> int:
    """Returns how many long tasks run side by side, if each works on this many numbers."""
    return max(1, min(profile().lanes, within_batch(profile().group) // numbers))


def map_in_lanes(function: Callable[[Any], Output], items: Any, numbers: int) -> Output:
    """Returns `lax.map(function, items)`, with `lanes_for(numbers)` items running side by side."""
    return map_over(function, [all_batched(items)], items, group=lanes_for(numbers))


def unbatched_on_cpu(function: Function) -> Function:
    """Returns a LAPACK routine that `vmap` runs on one member at a time.

    A batched call waits for XLA's CPU threads while it holds one of them, so as many such calls
    at once as there are cores never return. This goes by the real device, whatever the profile.
    """

    def rule(batched: Flags, *arguments: object) -> object:
        mapped = partial(map_over, function, batched, *arguments)
        return lax.platform_dependent(
            cpu=partial(mapped, group=1), default=partial(mapped, group=ALL)
        )

    return with_batch_rule(function, rule)
