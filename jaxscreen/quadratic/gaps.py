"""Spaces whose entries lie at two levels, as in graphs with a huge distance between components.

The energy is formed as a difference of squares, in which the upper level would round the rest away.
But if both spaces have the same share of their entries there, a good plan matches upper with upper
and lower with lower. Its energy then does not depend on the gap, so the gap can be narrowed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.numerics.floats import Pair
from jaxscreen.numerics.sums import dot, total

_NARROW = 1e-2  # the most variance within the levels, as a share of that between them
_EQUAL = 1e-5  # the most by which the spaces' shares of upper entries may differ
_REACHES = 4  # the narrowed gap is so wide that no gain within the levels makes up for crossing it
_EPSILONS = 1e3  # its square is also this many epsilons, so that the blur does not cross it


class Levels(NamedTuple):
    """The two levels of a pair of matrices. Nothing here has a derivative."""

    upper: list[Array]  # which entries of each matrix lie at the upper level
    least: Array
    largest: Array
    reach: Array  # the furthest that an entry lies from the nearer of those two
    variance: Array  # the mean square of that distance, or 0 unless the gap can be narrowed

    @classmethod
    def of(cls, matrices: list[Array], weights: Pair) -> "Levels":
        matrices, weights = lax.stop_gradient((matrices, weights))
        pairs = [jnp.outer(w / total(w), w / total(w)) for w in weights]
        entries, shares = (jnp.append(x, y) for x, y in (matrices, pairs))
        least = jnp.min(jnp.where(shares > 0, entries, jnp.inf))
        largest = jnp.max(jnp.where(shares > 0, entries, -jnp.inf))
        upper = [x > (least + largest) / 2 for x in matrices]
        distances = (shares > 0) * jnp.minimum(entries - least, largest - entries)
        variance = total(shares * distances**2) / 2
        first, second = (total(x * p) for x, p in zip(upper, pairs, strict=True))
        between = first * (1 - first) * (largest - least) ** 2
        suits = (variance < _NARROW * between) & (jnp.abs(first - second) < _EQUAL)
        return cls(upper, least, largest, distances.max(), jnp.where(suits, variance, 0))

    def lowered(self, epsilon: Array) -> Array:
        """Returns where the largest entry can be put, for a blur of `epsilon` at mass 1."""
        gap = jnp.maximum(_REACHES * self.reach, jnp.sqrt(_EPSILONS * lax.stop_gradient(epsilon)))
        return jnp.fmin(self.least + jnp.where(self.variance > 0, gap, jnp.inf), self.largest)

    def narrowed(self, matrices: list[Array], top: Array) -> list[Array]:
        """Returns the matrices with their upper level moved to `top`."""
        return [
            jnp.where(upper & (top < self.largest), (x - self.largest) + top, x)
            for x, upper in zip(matrices, self.upper, strict=True)
        ]

    def hidden_energy(self, top: Array, plan: Array) -> Array:
        """Returns about what narrowing took from the energy of a plan that mixes the levels."""
        first, second = (x.astype(plan.dtype) for x in self.upper)
        mixed = dot(dot(first, plan), 1 - second.T) + dot(dot(1 - first, plan), second.T)
        return total(mixed * plan) * (self.largest - top) * (self.largest + top - 2 * self.least)
