"""Drawing a sparse sketch of the plan in the course of a pass over the kernel.

Each row is dealt into `STRATA` strata. A stratum keeps its largest entry for certain, and draws one
more in proportion to the others, which stands for their whole mass. Draws alone would all fall on
the peak of a peaked row. The random numbers are fixed, so a solve takes no key.

Drawing is slow, so a long row is cut into chunks, which are added up. The draws are made among
those sums, and a second look at each chunk says which term of a sum is the one drawn.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics.arrays import gather
from jaxscreen.scale.sketches.sampling import uniforms

STRATA = 32
_NARROWEST_CHUNK = 768
_MOST_CHUNKS = 16
_SEEDS = np.arange(8, dtype=np.uint32).reshape(2, 4)


class Draws(NamedTuple):
    """For each row, two pairs from each stratum."""

    columns: Array
    masses: Array  # what each pair stands for
    places: Array  # within a chunk
    remaining: Array  # the mass to pass at that place, in the chunks to come, before the drawn term

    @classmethod
    def among(cls, sums: Array, rows: Array) -> "Draws":
        """Returns draws from the sums of the chunks of these rows. Each chunk is yet to be seen."""
        strata = sums.reshape(len(sums), -1, STRATA)
        depths = jnp.arange(strata.shape[1], dtype=jnp.int32)[:, None]
        peak = _argmax(strata, depths)
        rest = jnp.where(depths == peak[:, None], 0, strata)
        # The largest ratio of a mass to an exponential waiting time is a draw in proportion.
        waits = 1e-7 - jnp.log(_noise(rows, sums.shape[1], 0) + 1e-8)
        drawn = _argmax(rest / waits.reshape(strata.shape), depths)
        places = jnp.hstack([peak, drawn]) * STRATA + np.arange(2 * STRATA, dtype="i4") % STRATA
        own = _at(sums, places)
        masses = jnp.hstack([own[:, :STRATA], jnp.sum(rest, axis=1)])
        return cls(jnp.zeros_like(places), masses, places, own * (1 - _noise(rows, 2 * STRATA, 1)))

    def after(self, block: Array, weights: Array, first: Array, offset: Array | int) -> "Draws":
        """Returns the draws after the chunk from column `first`, which is at `offset` in `block`."""
        places = jnp.minimum(offset + self.places, len(weights) - 1)
        terms = _at(block, places) * gather(weights, places)
        columns = jnp.where((self.remaining > 0) & (terms > 0), first + self.places, self.columns)
        return self._replace(columns=columns, remaining=self.remaining - terms)


def _noise(rows: Array, count: int, stream: int) -> Array:
    return uniforms(rows[:, None] * 65_537 + jnp.arange(count, dtype=rows.dtype), _SEEDS[stream])


def _argmax(values: Array, depths: Array) -> Array:
    """Returns about `argmax` along axis 1, but much faster: a value's lowest bits carry its index."""
    low = 2 ** len(depths).bit_length() - 1
    keys = (values.astype(jnp.float32) + 1e-37).view(jnp.int32) & ~low | depths
    return jnp.minimum(jnp.max(keys.view(jnp.float32), axis=1).view(jnp.int32) & low, depths[-1])


def _at(block: Array, places: Array) -> Array:
    """Returns each row's entries at its own places."""
    return jax.vmap(gather)(block, places)


def draw(block: Array, weights: Array, rows: Array) -> Draws:
    """Returns an unbiased sketch of `block * weights`, whose rows have these indices."""
    chunks = min(max(len(weights) // _NARROWEST_CHUNK, 1), _MOST_CHUNKS)
    width = len(weights) // chunks  # the last few columns may never be drawn
    parts = (slice(k * width, (k + 1) * width) for k in range(chunks))
    sums = reduce(jnp.add, (block[:, part] * weights[part] for part in parts))

    # Without the barrier, the padding would slow down the sums.
    sums = jnp.pad(lax.optimization_barrier(sums), ((0, 0), (0, -width % STRATA)))

    def see_chunk(k: Array, draws: Draws) -> Draws:
        return draws.after(block, weights, k * width, k * width)

    return lax.fori_loop(jnp.int32(0), jnp.int32(chunks), see_chunk, Draws.among(sums, rows))
