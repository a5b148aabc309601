"""Reductions over pairs whose terms are not stored, in a form that compiles quickly for a GPU.

Such terms are broadcast from far smaller arrays. XLA's autotuner then tries tiles that are far too
large for the registers, and compiles for minutes. It cannot tile a reversal, which changes neither
a sum nor a maximum. The reversal is fused with the reduction, and takes no time.
"""

import jax.numpy as jnp
from jax import Array

from jaxscreen.device import profile
from jaxscreen.numerics.sums import dot, on_one_accelerator, sum_along


def untiled(array: Array, axis: int) -> Array:
    """Returns the array, which on one accelerator is reversed along an axis."""
    return jnp.flip(array, axis) if on_one_accelerator(array) else array


def sum_of_pairs(terms: Array, axis: int) -> Array:
    """Returns the sum along an axis of terms that are computed for each pair, and not stored."""
    return untiled(terms, axis).sum(axis)


def last_sum_of_pairs(terms: Array) -> Array:
    """Returns `sum_of_pairs` along the last axis, for kernel entries as in `sum_along`."""
    if not profile().is_cpu:
        return sum_of_pairs(terms, -1)
    return sum_along(terms.reshape(-1, terms.shape[-1]), 1).reshape(terms.shape[:-1])


def largest_of_pairs(terms: Array, axis: int) -> Array:
    """Returns the `max` along an axis of terms that are computed for each pair, and not stored."""
    return untiled(terms, axis).max(axis)


def products_of_pairs(matrices: Array, vectors: Array) -> Array:
    """Returns `matrices[k] @ vectors[k]` for each k, where the entries need not be stored."""
    if profile().is_cpu:
        return dot(matrices, vectors[..., None])[..., 0]
    return sum_of_pairs(matrices * vectors[:, None], 2)
