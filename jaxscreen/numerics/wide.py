"""Arithmetic with twice the digits, on double words (Dekker, 1971).

A double word is a pair `(high, low)` that stands for `high + low`, where `high` is that sum
rounded. Two of them therefore compare by their high parts first. Accelerators have no fast float64,
and JAX turns it off by default. Nothing here has a derivative.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics.floats import Pair


def two_sum(x: Array, y: Array) -> Pair:
    """Returns the exact sum of two floats as a double word, by Knuth's method."""
    high = x + y
    part = high - x
    return high, (x - (high - part)) + (y - part)


def add(x: Pair, y: Pair) -> Pair:
    """Returns the sum of two double words."""
    high, low = two_sum(x[0], y[0])
    return two_sum(high, low + (x[1] + y[1]))


def total(x: Pair) -> Pair:
    """Returns the sum of a vector of double words."""
    zero = np.zeros((), x[0].dtype)
    return lax.reduce(x, (zero, zero), add, [0])


def running_sums(x: Pair) -> Pair:
    """Returns `cumsum` of a vector of double words.

    The steps of the rounded sums miss the terms by a little. Those errors are summed apart, and
    their own sums stay as small as one rounding at any length.
    """
    rough = jnp.cumsum(x[0])
    steps, errors = two_sum(rough, -jnp.pad(rough[:-1], (1, 0)))
    return two_sum(rough, jnp.cumsum((x[0] - steps) + (x[1] - errors)))


def with_equal_sums(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    """Returns two vectors of double words whose sums are close, scaled to the mean of those."""
    first = total(a)
    second = total(b)
    half_gap = ((first[0] - second[0]) + (first[1] - second[1])) / 2
    return (
        two_sum(a[0], a[1] - a[0] * (half_gap / first[0])),
        two_sum(b[0], b[1] + b[0] * (half_gap / second[0])),
    )


def as_equal_words(weights: Pair) -> tuple[Pair, Pair]:
    """Returns two vectors of plain floats as double words, scaled to equal sums."""
    a, b = lax.optimization_barrier(weights)  # or XLA reorders constants
    return with_equal_sums((a, 0 * a), (b, 0 * b))
