"""Drawing a sparse, unbiased sketch of the plan during a pass over the kernel.

The columns of each row are split into `STRATA` strata, by their index modulo `STRATA`. A stratum
keeps its largest entry, the peak. It also draws one of its other entries, with probability

    P[i, j] / rest,  where rest = sum(P[i, stratum]) - peak,

and stores it with the mass `rest`. Without the peaks, all draws of a concentrated row would fall on
its largest entries. The random numbers are fixed, so a solve takes no key.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.floats import safe_divide
from jaxscreen.numerics.trees import select
from jaxscreen.scale.sketches.sampling import uniforms

STRATA = 32
_LARGEST_BUNDLE = 16
_SEED = np.arange(4, dtype=np.uint32)
_COUNTERS_PER_SEED = 40_503  # the stride between the random streams of consecutive seeds
_LEAST_UNIFORM = 1e-8  # keeps the logarithm of a uniform number finite
_LEAST_EXPONENTIAL = 1e-7  # keeps the inverse of an exponential variate finite
_LEAST_KEY = 1e-37  # keeps a key above the subnormal floats, which a device may flush to 0


class Draws(NamedTuple):
    """A peak and a draw for each row and stratum: their columns, and the mass they stand for."""

    columns: Array  # (rows, 2, STRATA)
    masses: Array

    @classmethod
    def empty(cls, rows: Array) -> "Draws":
        """Returns draws without mass, with one row for each entry of `rows`."""
        masses = jnp.zeros_like(rows, shape=(len(rows), 2, STRATA))
        return cls(jnp.zeros_like(masses, jnp.int32), masses)

    @classmethod
    def of(cls, terms: Array, priorities: Array) -> "Draws":
        """Returns an unbiased sketch of the rows of `terms`."""
        strata = terms.reshape(len(terms), -1, STRATA)
        depths = jnp.arange(strata.shape[1], dtype=jnp.int32)[:, None]
        peak, peak_mass = _largest(strata, depths)
        rest = jnp.where(depths == peak[:, None], 0, strata)
        drawn, _ = _largest(rest * priorities.reshape(strata.shape), depths)
        columns = jnp.stack([peak, drawn], 1) * STRATA + np.arange(STRATA, dtype=np.int32)
        return cls(columns, jnp.stack([peak_mass.astype(terms.dtype), rest.sum(1)], 1))

    def merged(self, other: "Draws", seeds: Array) -> "Draws":
        """Returns the sketch of the union of two disjoint sets of columns.

        The higher peak stays the peak. The new draw is one of the two old draws or the lower peak,
        chosen in proportion to their masses.
        """
        wins = other.masses[:, :1] > self.masses[:, :1]
        high = select(wins, other, self)
        low = select(wins, self, other)
        both_draws = high.masses[:, 1:] + low.masses[:, 1:]
        rest = both_draws + low.masses[:, :1]
        level = rest * _uniforms(seeds, STRATA)[:, None]
        drawn = jnp.where(level < both_draws, low.columns[:, 1:], low.columns[:, :1])
        drawn = jnp.where(level < high.masses[:, 1:], high.columns[:, 1:], drawn)
        return Draws(_paired(high.columns, drawn), _paired(high.masses, rest))


def _paired(peaks: Array, draws: Array) -> Array:
    """Returns `stack([peaks[:, 0], draws[:, 0]], 1)` as a selection, which a CPU vectorises."""
    return jnp.where(np.array([[True], [False]]), peaks, draws)


def _uniforms(seeds: Array, width: int) -> Array:
    """Returns `width` uniform numbers in [0, 1) for each seed."""
    return uniforms(seeds[:, None] * _COUNTERS_PER_SEED + jnp.arange(width, dtype=jnp.int32), _SEED)


def priorities(seeds: Array, width: int) -> Array:
    """Returns `1 / E` for `width` standard exponential variates E per seed.

    `argmax(masses / E)` is then an index drawn in proportion to the masses. This is the Gumbel-max
    trick without its logarithm.
    """
    return 1 / (_LEAST_EXPONENTIAL - jnp.log(_uniforms(seeds, width) + _LEAST_UNIFORM))


def _largest(values: Array, depths: Array) -> tuple[Array, Array]:
    """Returns an approximate `argmax` and `max` along axis 1, from one reduction.

    The lowest bits of each float32 value are replaced by its index, so the maximum holds both.
    """
    index_mask = 2 ** len(depths).bit_length() - 1
    keys = (values.astype(jnp.float32) + _LEAST_KEY).view(jnp.int32) & ~index_mask | depths
    top = jnp.max(keys.view(jnp.float32), axis=1)
    return jnp.minimum(top.view(jnp.int32) & index_mask, depths[-1]), top


def draw(block: Array, weights: Array, rows: Array) -> Draws:
    """Returns an unbiased sketch of `block * weights`, whose rows have the indices `rows`.

    Drawing is slow, so it has two levels. The first draws bundles of columns by their sums, and the
    second draws columns within the chosen bundles.
    """
    m = len(weights)
    # The first level reads m / size entries and the second 2 * STRATA * size; a root balances them.
    size = min(max(math.isqrt(m // (4 * STRATA)), 1), _LARGEST_BUNDLE)
    count = -(-m // (size * STRATA)) * STRATA
    spare = 0, size * count - m
    weights = jnp.pad(weights, spare)
    padded = jnp.pad(block, ((0, 0), spare))
    parts = zip(jnp.hsplit(padded, size), jnp.split(weights, size), strict=True)
    sums = lax.optimization_barrier(sum(part * factors for part, factors in parts))
    bundles = Draws.of(sums, priorities(rows, count))

    pick = jax.vmap(gather)
    offsets = count * jnp.arange(size, dtype=jnp.int32)
    columns = lax.collapse(bundles.columns[:, None] + offsets[:, None, None], 1)
    boosts = safe_divide(bundles.masses, pick(sums, bundles.columns))
    indices = jnp.minimum(columns, m - 1)
    members = pick(block, indices) * gather(weights, columns)
    members = members.reshape(-1, size, 2, STRATA) * boosts[:, None]
    places, masses = Draws.of(members, priorities(~rows, columns.shape[1]))
    return Draws(pick(indices, places), masses)
