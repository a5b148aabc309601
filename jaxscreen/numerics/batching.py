"""Batching rules for members that share one cost.

Plain `vmap` would give each member its own absorbed n x m kernel.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxscreen.numerics.floats import with_leaves

# Up to this many pairs, a kernel per member is no larger than the loop's own state.
_SMALL = 1024


def _axes(batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def any_batched(batched: Any) -> bool:
    """Whether a pytree of flags marks any leaf as batched."""
    return any(jax.tree.leaves(batched))


def vmap_over(function: Callable[..., Any], batched: Any, *arguments: Any) -> Any:
    """`function` on each member at once; `batched` marks the leaves with a batch axis."""
    return jax.vmap(function, _axes(tuple(batched)))(*arguments)


def map_over(function: Callable[..., Any], batched: Any, *arguments: Any, group: int = 1) -> Any:
    """`vmap_over`, but on about `group` members at a time."""
    leaves = jax.tree.leaves(arguments)
    chosen = [k for k, flag in enumerate(jax.tree.leaves(batched)) if flag]
    size = leaves[chosen[0]].shape[0]

    def member(values: list[Any]) -> Any:
        return function(*with_leaves(arguments, chosen, values))

    if group <= 1:
        return lax.map(member, [leaves[k] for k in chosen])
    rounds = -(-size // group)
    if rounds == 1:
        return vmap_over(function, batched, *arguments)
    # The last group is filled with repeats, so that the function is compiled once.
    members = np.resize(np.arange(size), (rounds, -(-size // rounds)))
    results = lax.map(lambda some: jax.vmap(member)([leaves[k][some] for k in chosen]), members)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], results)


def group_size(numbers: int) -> int:
    """How many members to run at once when each works on this many numbers.

    On one CPU, a group that fits the cache is faster than a whole batch, and waits less for its
    slowest member. Accelerators and sharded batches want all members at once.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return sys.maxsize
    return 2**16 // numbers


def one_at_a_time(
    function: Callable[[Any, Any], Any], together: Callable[..., Any] | None = None
) -> Callable[[Any, Any], Any]:
    """Make `function(kernel, rest)` hold one kernel when `vmap` leaves the cost unbatched.

    The members then run in turn, unless `together(batched_rest, kernel, rest)` has a faster
    way and returns its result. The arguments must carry no derivatives.
    """
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def rule(size: int, batched: list[Any], kernel: Any, rest: Any) -> tuple[Any, Any]:
        if any_batched(batched[0]) or kernel.footprint <= _SMALL:
            result = map_over(function, batched, kernel, rest, group=group_size(kernel.footprint))
        else:
            result = together(batched[1], kernel, rest) if together else None
            if result is None:
                result = map_over(function, batched, kernel, rest)
        return result, jax.tree.map(lambda _: True, result)

    return batchable


def in_groups(function: Callable[..., Any], numbers: int) -> Callable[..., Any]:
    """Make `vmap` run `function` in groups, for members that work on this many numbers each."""
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        result = map_over(function, batched, *arguments, group=group_size(numbers))
        return result, jax.tree.map(lambda _: True, result)

    return batchable
