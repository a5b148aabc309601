"""A sketch of the plan as a model of how its marginals respond to the potentials.

A sketch is a poor answer, but a good preconditioner: solving on it removes the slow errors
that sweeps would take hundreds of passes for, and only full passes judge the result. It is drawn
in the course of a pass, with fixed pseudo-random numbers, so a solve takes no key.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.fixed_point import anderson
from jaxscreen.numerics import control
from jaxscreen.numerics.arrays import gather
from jaxscreen.numerics.floats import safe_divide
from jaxscreen.numerics.sums import sum_along, total
from jaxscreen.numerics.trees import select
from jaxscreen.scale.sketches.sampling import uniforms
from jaxscreen.scale.sketches.sparse import Pattern

STRATA = 32
_BUNDLES, _LARGEST_BUNDLE = 768, 16
_MOST_STEPS = 100


class Draw(NamedTuple):
    """For each row, two columns from each of the `STRATA`, and the mass that each stands for."""

    columns: Array
    sums: Array


def draw(block: Array, weights: Array, rows: Array) -> Draw:
    """An unbiased sample of `block * weights`, whose rows have these indices.

    A wide block is first summed over bundles of distant columns, since drawing is slow.
    """
    size = min(max(block.shape[1] // _BUNDLES, 1), _LARGEST_BUNDLE)
    count = block.shape[1] // size
    parts = (slice(k * count, (k + 1) * count) for k in range(size))
    bundles, sums = _draw(reduce(jnp.add, (block[:, k] * weights[k] for k in parts)), rows)
    chosen, seen = bundles, jnp.zeros_like(sums)
    chance = uniforms(rows[:, None] * 64 + jnp.arange(2 * STRATA), np.arange(3, 7, dtype=np.uint32))
    terms = [
        jnp.take_along_axis(block, bundles + k * count, 1, mode="promise_in_bounds")
        * gather(weights, bundles + k * count)
        for k in range(size if size > 1 else 0)
    ]
    point = chance * sum(terms, seen)
    for term in terms[:-1]:
        seen += term
        chosen += count * (seen <= point)
    return Draw(chosen, sums)


def _draw(terms: Array, rows: Array) -> Draw:
    """`draw` among all columns.

    Each stratum draws twice without replacement. The first pair keeps its own mass, and the second
    stands for all the rest. With one draw, a peaked row would lose pairs that share a stratum.
    """
    depth, seed = terms.shape[1] // STRATA, np.arange(1, 5, dtype=np.uint32)
    strata = terms[:, : depth * STRATA].reshape(len(terms), depth, STRATA)
    places = jnp.arange(depth * STRATA, dtype=jnp.int32).reshape(depth, STRATA)
    # The draws are the largest ratios of mass to an exponential waiting time. The lowest bits of a
    # ratio carry its index.
    wait = -jnp.log(uniforms(rows[:, None, None] * 65_537 + places, seed) + 1e-8) + 1e-7
    ratios = (strata.astype(jnp.float32) / wait + 1e-37).view(jnp.int32)
    low = 2 ** max(depth - 1, 1).bit_length() - 1
    keys = (ratios & ~low | np.arange(depth, dtype=np.int32)[:, None]).view(jnp.float32)
    best = jnp.max(keys, axis=1, keepdims=True)
    second = jnp.max(jnp.where(keys < best, keys, 0), axis=1)
    best, second = (jnp.minimum(x.view(jnp.int32) & low, depth - 1) for x in (best[:, 0], second))
    own = jnp.take_along_axis(strata, best[:, None], axis=1, mode="promise_in_bounds")[:, 0]
    columns = [x * STRATA + np.arange(STRATA, dtype=np.int32) for x in (best, second)]
    return Draw(
        jnp.hstack(columns), jnp.hstack([own, jnp.maximum(jnp.sum(strata, axis=1) - own, 0)])
    )


class Response(NamedTuple):
    """A sketch that has been scaled to the true marginals, and each row of it to a sum of 1."""

    pattern: Pattern
    shares: Array
    rows: Array
    columns: Array  # 0 where the sketch has no pair

    @classmethod
    def of(cls, drawn: Draw, rows: Array, columns: Array) -> "Response":
        pattern = Pattern(
            jnp.arange(rows.size, dtype=jnp.int32), drawn.columns, (rows.size, columns.size)
        )

        def scale(_: Array, entries: Array) -> Array:
            entries *= safe_divide(rows, sum_along(entries, 1))[:, None]
            factors = jnp.minimum(safe_divide(columns, pattern.reduce(entries, 0)), 1e3)
            return entries * pattern.expand(factors, 1)

        entries = lax.fori_loop(
            0, 3, scale, safe_divide(drawn.sums, sum_along(drawn.sums, 1)[:, None])
        )
        rows = sum_along(entries, 1)
        return cls(pattern, safe_divide(entries, rows[:, None]), rows, pattern.reduce(entries, 0))

    def through(self, by_row: Callable[[Array], Array], vector: Array) -> Array:
        """For each column, the mean over its rows of `by_row(their means of vector)`."""
        means = by_row(self.pattern.product(self.shares, vector, 1))
        return safe_divide(self.pattern.product(self.shares, self.rows * means, 0), self.columns)

    def settle(
        self,
        returned: Callable[[Array], Array],
        plain: Array,
        damping: Array,
        wanted: Array,
        accuracy: Array | float = 0.05,
    ) -> Array:
        """What to add to the `plain` step z so that `(1 + damping) * z = plain + returned(z)`."""
        weights = safe_divide(self.columns, total(self.columns))
        goal = accuracy * total(weights * jnp.abs(plain))

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            z, last, best, history, count = state
            step = (plain + returned(z)) / (1 + damping)
            step -= total(weights * (step - z))
            residual, size = (step - z) * jnp.sqrt(weights), total(weights * jnp.abs(step - z))
            history = anderson.push(history, step - last[0], residual - last[1], count > 0)
            z = jnp.nan_to_num(step - anderson.correction(history, residual))
            return (
                z,
                (step, residual),
                select(size < best[0], (size, step), best),
                history,
                count + 1,
            )

        zeros = jnp.zeros_like(plain)
        first = zeros, (zeros, zeros), (goal + jnp.inf, plain), anderson.empty(zeros), jnp.int32(0)
        last = control.while_loop(
            lambda s: wanted & (s[2][0] > goal) & (s[4] < _MOST_STEPS), advance, first
        )
        return last[2][1] - plain
