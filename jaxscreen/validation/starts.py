"""Potentials that a solve starts from."""

from typing import TypeAlias

import jax.numpy as jnp

from jaxscreen.core.kernel import allowed
from jaxscreen.core.scales import scale_of
from jaxscreen.core.solution import Solution
from jaxscreen.numerics.arrays import ArrayLike, as_array, cast
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.numerics.sums import weighted_sum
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
    """Returns the problem with its start, or with a cold one if `init` is of no use.

    Optimal potentials are about as large as the costs. Far larger ones would take their digits.
    """
    if init is None:
        return validated
    problem = validated.transport.frozen()
    # POT and OTT-JAX give points without weight a potential of -inf.
    f, g = (
        jnp.where(jnp.isfinite(x) | (w > 0), x, 0)
        for x, w in zip(init, problem.weights, strict=True)
    )
    f, g = problem.normal_potentials(f, g)
    size = weighted_sum(jnp.abs(f), problem.rows.shares)
    size += weighted_sum(jnp.abs(g), problem.columns.shares)
    probe = problem.probe()
    usable = size <= 8 * (jnp.abs(allowed(probe)).max() + limits(size).drift * problem.epsilon)
    least, cold_epsilon = scale_of(probe)
    start = jnp.where(usable, f, least / 2), jnp.where(usable, g, least / 2)
    request = validated.request._replace(
        init=start, init_epsilon=jnp.where(usable, 0, cold_epsilon)
    )
    return validated._replace(request=request)
