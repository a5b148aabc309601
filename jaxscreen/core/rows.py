"""Loops over blocks of rows, on one device or several.

A pass over an n x m cost holds only one block of rows at a time, and so does its backward pass.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.device import profile, settings
from jaxscreen.numerics.memory import within_batch
from jaxscreen.numerics.programs import row_shards

Carry = TypeVar("Carry")
PerRow = TypeVar("PerRow")

# On any device, a smaller block is not worth a turn of a loop, and a larger one gains nothing.
_FEWEST_ROWS = 8
_SMALLEST_BLOCK = 2**14
_LARGEST_BLOCK = 2**25
# A pass of at most this many smallest blocks is taken whole: alone, and in a large batch.
_SMALL_PASS = 16
_SMALL_BATCHED_PASS = 4


def most_rows(numbers: int) -> int:
    """Returns how many rows a block has room for, if each forms this many numbers."""
    return max(_FEWEST_ROWS, within_batch(_LARGEST_BLOCK) // numbers)


def block_rows(n: int, m: int, width: int = 1) -> int:
    """Returns the rows in a block of a pass. A pair takes `width` numbers to compute.

    It is a divisor of n if one is near, since that needs no padded copy.
    """
    tuned = profile()
    share = max(_FEWEST_ROWS, n // tuned.fewest_blocks, _SMALLEST_BLOCK // m)
    rows = max(1, min(tuned.pass_rows, tuned.pass_block // m, share))
    # A loop takes longer to compile than a small pass takes to run.
    blocks = max(_SMALL_BATCHED_PASS, _SMALL_PASS // settings().members)
    is_small = n * m <= blocks * _SMALLEST_BLOCK
    most = min(n if is_small else rows, most_rows(m * width))
    divisors = (rows for rows in range(most, most // 2, -1) if n % rows == 0)
    return n if n <= most else next(divisors, most)


def rows_holding(numbers: int) -> int:
    """Returns rows per block, for rows that each work on this many numbers."""
    return max(1, within_batch(profile().block) // numbers)


def scan_rows(
    step: Callable[..., tuple[Carry, PerRow]],
    start: Carry,
    arrays: tuple[Array, ...],
    rows: int,
    in_place: bool = False,
) -> tuple[Carry, PerRow]:
    """Runs `step(carry, real, *blocks) -> (carry, per_row)` over blocks of the rows of `arrays`.

    The last block overlaps the one before it, and `real` is false on the repeated rows. The
    backward pass recomputes each block, so it holds one block at a time too. `in_place` reads
    blocks without first copying the arrays, but makes their gradients slow.
    """
    n = len(arrays[0])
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

    def body(carry: Carry, item: tuple[Array, list[Array] | None]) -> tuple[Carry, PerRow]:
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


def map_rows(function: Callable[..., PerRow], arrays: tuple[Array, ...], rows: int) -> PerRow:
    """Returns `function(*arrays)` a block at a time. It must treat rows independently."""
    return scan_shards(lambda _, real, *blocks: (None, function(*blocks)), None, arrays, rows)[1]


def scan_shards(
    step: Callable[..., tuple[Carry, PerRow]],
    start: Carry,
    arrays: tuple[Array, ...],
    rows: int,
    in_place: bool = False,
    merge: Callable[[Array], Array] = lambda parts: jnp.sum(parts, axis=0),
) -> tuple[Carry, PerRow]:
    """Returns `scan_rows` for rows that may be sharded, which a single loop would gather.

    Each device runs over its own rows from `start`, and `merge` reduces the stacked carries.
    """
    shards = row_shards(arrays[0])
    if shards == 1:
        return scan_rows(step, start, arrays, rows, in_place)
    parts = tuple(x.reshape(shards, -1, *x.shape[1:]) for x in arrays)
    carry, out = jax.vmap(lambda local: scan_rows(step, start, local, rows, in_place))(parts)
    return jax.tree.map(merge, carry), jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), out)


def scan_on_devices(
    step: Callable[..., tuple[Carry, PerRow]],
    start: Carry,
    arrays: tuple[Array, ...],
    rows: int,
    like: Array,
    shared: object,
) -> tuple[Carry, PerRow]:
    """Returns `scan_rows` for a carry that adds up, with rows dealt out over `like`'s mesh.

    Unlike in `scan_shards`, the devices do not run in step, so each may loop as long as it needs.
    `step` first takes `shared`, which holds the arrays that every device needs whole.
    """
    mesh = jax.typeof(like).sharding.mesh
    n = len(arrays[0])
    devices = math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
    if devices == 1:
        return scan_rows(partial(step, shared), start, arrays, rows)
    # Neighbouring rows take about as long, so they go to different devices.
    dealt = np.arange(n + -n % devices).reshape(-1, devices).T.ravel()

    def local(shared: object, start: Carry, parts: tuple[Array, ...]) -> tuple[Carry, PerRow]:
        def counted(carry: Carry, real: Array, wanted: Array, *rest: Array) -> tuple[Carry, PerRow]:
            return step(shared, carry, real & wanted, *rest)

        carry, out = scan_rows(counted, start, parts, rows)
        return lax.psum(carry, mesh.auto_axes), out

    split = jax.P(mesh.auto_axes)
    carry, out = jax.shard_map(
        local,
        mesh=mesh,
        axis_names=set(mesh.auto_axes),
        in_specs=(jax.P(), jax.P(), split),
        out_specs=(jax.P(), split),
        check_vma=False,
    )(shared, start, (jnp.asarray(dealt < n), *(x[np.minimum(dealt, n - 1)] for x in arrays)))
    return carry, jax.tree.map(lambda x: x[np.argsort(dealt)[:n]], out)
