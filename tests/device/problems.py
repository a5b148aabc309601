"""The inputs that the tests share, so that they share compiled programs too. All are float32."""

import jax
import numpy as np

from tests.device import reference

N = 48
M = 40
EPSILON = 0.05


def key():
    """Returns the random key of every test."""
    return jax.random.key(0)


def points(seed, *shape):
    """Returns random points in the unit cube."""
    return np.random.default_rng(seed).random(shape, np.float32)


def weights(seed, *shape):
    """Returns unequal, positive weights that sum to 1 along the last axis."""
    masses = 0.2 + points(seed, *shape)
    return masses / masses.sum(-1, keepdims=True)


def clouds(n=N, m=M, dimension=3):
    """Returns two clouds and their weights."""
    return points(0, n, dimension), points(1, m, dimension), weights(2, n), weights(3, m)


def bumps(bins, centres, width):
    """Returns a flat histogram around each centre, with a little mass in every bin."""
    masses = 0.01 + np.exp(reference.squared_distances(centres, bins) / (-2 * width**2))
    return np.float32(masses / masses.sum(1, keepdims=True))
