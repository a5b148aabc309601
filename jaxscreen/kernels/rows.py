"""Loops over blocks of rows, on one device or several."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics.programs import row_shards

Step = Callable[..., tuple[Any, Any]]


def block_rows(n: int, m: int) -> int:
    """Rows per block: what fits a CPU's cache, or enough to fill an accelerator.

    Under `vmap` each member holds a block, so a CPU's is also a small share of the rows.
    """
    if jax.default_backend() != "cpu":
        most = max(8, 2**25 // m)
    else:
        most = max(1, min(64, 2**20 // m, max(8, n // 48, 2**14 // m) if n * m > 2**13 else n))
    if n <= most:
        return n
    # A divisor of n needs no padded copy.
    return next((rows for rows in range(most, most // 2, -1) if n % rows == 0), most)


def scan_rows(
    step: Step,
    start: Any,
    arrays: tuple[Array, ...],
    rows: int,
    in_place: bool = False,
) -> tuple[Any, Any]:
    """Run `step(carry, real, *blocks) -> (carry, per_row)` over blocks of the rows of `arrays`.

    The last block overlaps the one before it, and `real` is false on the repeated rows. The
    backward pass recomputes each block, so it holds one block at a time too. `in_place` reads
    blocks without first copying the arrays, but makes their gradients slow.
    """
    n = arrays[0].shape[0]
    if rows >= n:
        return step(start, jnp.ones(n, bool), *arrays)
    repeated = -n % rows
    whole = n + repeated - rows

    def split(x: Array) -> Array:
        x = jnp.concatenate([x[:whole], x[-rows:]]) if repeated else x
        return x.reshape(-1, rows, *x.shape[1:])

    def join(x: Array) -> Array:
        x = x.reshape(-1, *x.shape[2:])
        return jnp.concatenate([x[:whole], x[whole + repeated :]]) if repeated else x

    def body(carry: Any, item: tuple[Array, Any]) -> tuple[Any, Any]:
        first, blocks = item
        at = jnp.minimum(first, n - rows)
        if blocks is None:
            blocks = [
                lax.dynamic_slice_in_dim(x, at, rows, allow_negative_indices=False) for x in arrays
            ]
        return step(carry, at + jnp.arange(rows) >= first, *blocks)

    items = jnp.arange(0, n, rows), None if in_place and repeated else [split(x) for x in arrays]
    carry, out = lax.scan(jax.checkpoint(body, prevent_cse=False), start, items)
    return carry, jax.tree.map(join, out)


def map_rows(function: Callable[..., Any], arrays: tuple[Array, ...], rows: int) -> Any:
    """`function(*arrays)` for a function that treats rows independently, a block at a time."""
    return scan_rows(lambda _, real, *blocks: (None, function(*blocks)), None, arrays, rows)[1]


def scan_shards(
    step: Step,
    start: Any,
    arrays: tuple[Array, ...],
    rows: int,
    in_place: bool,
    merge: Callable[[Array], Array] = lambda parts: jnp.sum(parts, axis=0),
) -> tuple[Any, Any]:
    """`scan_rows` for rows that may be sharded, which a single loop would gather.

    Each device runs over its own rows from `start`, and `merge` reduces the stacked carries.
    """
    shards = row_shards(arrays[0])
    if shards == 1:
        return scan_rows(step, start, arrays, rows, in_place)
    parts = tuple(x.reshape(shards, -1, *x.shape[1:]) for x in arrays)
    carry, out = jax.vmap(lambda local: scan_rows(step, start, local, rows, in_place))(parts)
    return jax.tree.map(merge, carry), jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), out)
