"""Potentials that a solve starts from."""

from typing import TypeAlias

import jax.numpy as jnp

from jaxscreen.core.solution import Solution
from jaxscreen.numerics.arrays import ArrayLike, as_array, cast
from jaxscreen.numerics.floats import Pair
from jaxscreen.numerics.sums import total
from jaxscreen.validation.problem import Problem, Validated

Init: TypeAlias = Solution | tuple[ArrayLike, ArrayLike] | None


def as_potentials(init: Init, problem: Problem) -> Pair | None:
    if init is None:
        return None
    pair = (init.f, init.g) if isinstance(init, Solution) else init
    if not isinstance(pair, (tuple, list)) or len(pair) != 2 or any(x is None for x in pair):
        raise ValueError("`init` must be a Solution that has potentials, or a pair (f, g)")
    f, g = (cast(as_array(x, "init"), problem.dtype) for x in pair)
    n, m = problem.shape
    if (f.shape, g.shape) != ((n,), (m,)):
        raise ValueError(f"`init` must have shapes ({n},) and ({m},); got {f.shape} and {g.shape}")
    return f, g


def started_at(init: Pair | None, validated: Validated) -> Validated:
    if init is None:
        return validated
    request = validated.request._replace(init=validated.transport.normal_potentials(*init))
    unusable = jnp.isnan(total(0 * init[0]) + total(0 * init[1]))
    return validated._replace(request=request).with_errors(init=unusable)
