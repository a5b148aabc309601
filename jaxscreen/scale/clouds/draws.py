"""Drawing a sparse sketch of the plan in the course of a pass over the kernel.

Each row is dealt into `STRATA` strata. A stratum keeps its largest entry for certain, and draws one
more in proportion to the others, which stands for their whole mass. Draws alone would all fall on
the peak of a peaked row. The random numbers are fixed, so a solve takes no key.

Drawing is slow, so a long row is first cut into chunks, which are added up. Each sum is represented
by one of its terms, chosen by reservoir sampling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics.arrays import AnyArray, gather
from jaxscreen.scale.sketches.sampling import uniforms

STRATA = 32
_NARROWEST_CHUNK = 768
_MOST_CHUNKS = 16
_GOLDEN = 0.618034  # its multiples spread evenly over the unit interval
_SEED = np.arange(4, dtype=np.uint32)


class Draws(NamedTuple):
    """Some columns for each row, and the mass that each stands for."""

    columns: Array
    masses: Array

    @classmethod
    def empty(cls, like: Array) -> "Draws":
        return cls(jnp.zeros_like(like, jnp.int32), jnp.zeros_like(like))

    def add(self, terms: Array, rows: Array, columns: AnyArray) -> "Draws":
        """Returns the sums with one more chunk, whose `terms` lie in these rows and columns."""
        masses = self.masses + terms
        by_row = lax.optimization_barrier(uniforms(rows * 65_537 + columns[0], _SEED))
        chance = by_row[:, None] + np.float32(np.arange(columns.size) * _GOLDEN % 1)
        chosen = terms > (chance - jnp.floor(chance)) * masses
        return Draws(jnp.where(chosen, columns, self.columns), masses)

    def thinned(self, rows: Array) -> "Draws":
        """Returns two pairs from each stratum: its peak, and a draw from the rest."""
        strata = self.masses.reshape(len(rows), -1, STRATA)
        depths = jnp.arange(strata.shape[1], dtype=jnp.int32)[:, None]
        peak = _argmax(strata, depths)
        rest = jnp.where(depths == peak[:, None], 0, strata)
        # The largest ratio of a mass to an exponential waiting time is a draw in proportion.
        counters = rows[:, None] * 40_503 - jnp.arange(strata[0].size, dtype=jnp.int32)
        waits = 1e-7 - jnp.log(uniforms(counters, _SEED) + 1e-8)
        drawn = _argmax(rest / waits.reshape(strata.shape), depths)
        places = jnp.hstack([peak, drawn]) * STRATA + np.arange(2 * STRATA, dtype="i4") % STRATA
        columns, masses = (jax.vmap(gather)(x, places) for x in self)
        return Draws(columns, jnp.hstack([masses[:, :STRATA], jnp.sum(rest, axis=1)]))


def _argmax(values: Array, depths: Array) -> Array:
    """Returns about `argmax` along axis 1, but faster: a value's lowest bits carry its index."""
    low = 2 ** len(depths).bit_length() - 1
    keys = (values.astype(jnp.float32) + 1e-37).view(jnp.int32) & ~low | depths
    return jnp.minimum(jnp.max(keys.view(jnp.float32), axis=1).view(jnp.int32) & low, depths[-1])


def draw(block: Array, weights: Array, rows: Array) -> Draws:
    """Returns an unbiased sketch of `block * weights`, whose rows have these indices."""
    m = len(weights)
    chunks = min(max(m // _NARROWEST_CHUNK, 1), _MOST_CHUNKS)
    width = min(-(-m // (chunks * STRATA)), m // STRATA) * STRATA
    sums = Draws.empty(block[:, :width])
    for first in range(0, m, width):
        # The last chunk overlaps the one before it.
        part = slice(min(first, m - width), first + width)
        columns = np.arange(m, dtype=np.int32)[part]
        sums = sums.add(block[:, part] * (weights[part] * (columns >= first)), rows, columns)
    return lax.optimization_barrier(sums).thinned(rows)
