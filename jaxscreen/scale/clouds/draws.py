"""Drawing a sparse sketch of the plan in the course of a pass over the kernel.

Each row is dealt into `STRATA` strata. A stratum keeps its largest entry for certain, and draws one
more in proportion to the others, which stands for their whole mass. Draws alone would all fall on
the peak of a peaked row. The random numbers are fixed, so a solve takes no key.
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


class Draws(NamedTuple):
    """A peak and a draw for each row and stratum: their columns, and the mass they stand for."""

    columns: Array  # (rows, 2, STRATA)
    masses: Array

    @classmethod
    def empty(cls, rows: Array) -> "Draws":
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
        """Returns the sketch of both sets of columns. The lower peak competes with the draws."""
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
    """Returns the two, stacked on axis 1. On a CPU, a concatenation would not be vectorised."""
    return jnp.where(np.array([[True], [False]]), peaks, draws)


def _uniforms(seeds: Array, width: int) -> Array:
    return uniforms(seeds[:, None] * 40_503 + jnp.arange(width, dtype=jnp.int32), _SEED)


def priorities(seeds: Array, width: int) -> Array:
    """Returns random factors. The largest product of one with a mass is a draw in proportion."""
    return 1 / (1e-7 - jnp.log(_uniforms(seeds, width) + 1e-8))


def _largest(values: Array, depths: Array) -> tuple[Array, Array]:
    """Returns about `argmax` and `max` along axis 1. A value's lowest bits carry its index."""
    low = 2 ** len(depths).bit_length() - 1
    keys = (values.astype(jnp.float32) + 1e-37).view(jnp.int32) & ~low | depths
    top = jnp.max(keys.view(jnp.float32), axis=1)
    return jnp.minimum(top.view(jnp.int32) & low, depths[-1]), top


def draw(block: Array, weights: Array, rows: Array) -> Draws:
    """Returns an unbiased sketch of `block * weights`, whose rows have these indices.

    Drawing is slow, so it first chooses among bundles of columns, and then within those it chose.
    """
    m = len(weights)
    size = min(max(math.isqrt(m // (4 * STRATA)), 1), _LARGEST_BUNDLE)
    count = -(-m // (size * STRATA)) * STRATA
    spare = 0, size * count - m
    weights = jnp.pad(weights, spare)
    parts = zip(
        jnp.hsplit(jnp.pad(block, ((0, 0), spare)), size), jnp.split(weights, size), strict=True
    )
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
