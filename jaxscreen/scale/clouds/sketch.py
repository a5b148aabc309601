"""A sketch of the plan as a preconditioner.

A sketch is a poor answer, but its marginals respond to the potentials much as the plan's do.
Solving on it removes the slow errors that sweeps would take hundreds of passes for, and only full
passes judge the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.fixed_point import Goal, Sweep, iterate
from jaxscreen.numerics.floats import safe_divide, safe_log
from jaxscreen.numerics.sums import sum_along, total
from jaxscreen.scale.clouds.draws import Draws
from jaxscreen.scale.sketches.sparse import Pattern

_MOST_SWEEPS = 100
_SCALING_SWEEPS = 3


def _stochastic(entries: Array) -> Array:
    return safe_divide(entries, sum_along(entries, 1)[:, None])


class Sketch(NamedTuple):
    """The sparse plan `diag(rows) @ shares`."""

    pattern: Pattern
    shares: Array  # each row sums to 1
    rows: Array
    columns: Array  # the column sums; 0 where the sketch has no pair

    @classmethod
    def of(cls, draws: Draws, rows: Array, columns: Array) -> "Sketch":
        """Returns the draws, scaled towards the marginals of the whole plan."""
        shape = rows.size, columns.size
        indices, masses = (x.reshape(rows.size, -1) for x in draws)
        pattern = Pattern(jnp.arange(rows.size, dtype=jnp.int32), indices, shape, regular=True)

        def scale(_: Array, state: tuple[Sketch, Array]) -> tuple[Sketch, Array]:
            sketch, factors = state
            shares = _stochastic(sketch.shares * pattern.expand(factors, 1))
            sums = pattern.product(shares, rows, 0)
            return cls(pattern, shares, rows, sums), jnp.minimum(safe_divide(columns, sums), 1e3)

        start = cls(pattern, masses, rows, columns), jnp.ones_like(columns)
        return lax.fori_loop(0, _SCALING_SWEEPS + 1, scale, start)[0]

    def round_trip(self, vector: Array, respond: Callable[[Array], Array]) -> Array:
        """Returns for each column the mean, over its rows, of `respond(their means of vector)`."""
        means = respond(self.pattern.product(self.shares, vector, 1))
        return safe_divide(self.pattern.product(self.shares, self.rows * means, 0), self.columns)

    def solve(
        self,
        response: Callable[[Array], Array],
        right: Array,
        damping: Array,
        accuracy: Array | float,
        wanted: Array,
    ) -> Array:
        """Returns, if `wanted`, z with `(1 + damping) * z = right + response(z) + constant`."""
        weights = self.columns / total(self.columns)
        never = jnp.zeros((), bool)

        def sweep_at(z: Array) -> Sweep[None]:
            update = (right + response(z)) / (1 + damping)
            update -= total(weights * (update - z))
            error = total(weights * jnp.abs(update - z))
            # An extrapolation is rejected if it makes the error several times larger.
            return Sweep(update, weights, -error, 0.7 * error, error, never, never, None)

        goal = Goal(accuracy * total(weights * jnp.abs(right)), wanted * _MOST_SWEEPS)
        return iterate(sweep_at, jnp.zeros_like(right), goal, work=self.shares.size).sweep.update

    def log_response(self, row_tau: Array | float, z: Array) -> Array:
        """Returns how Sinkhorn's update of the columns moves when their log-scalings move by z."""

        def row_scalings(sums: Array) -> Array:
            return jnp.exp(-safe_log(sums, 0.0) / (1 + row_tau))

        return -safe_log(self.round_trip(jnp.exp(z), row_scalings), 0.0)

    def precondition(
        self, power: Array, free: Array, residual: Array, diagonal: Array, wanted: Array
    ) -> Array:
        """Returns about the solution of the system in `core.linear`, for its `free` columns."""
        damping = jnp.maximum(total(diagonal * free) - 1, 1e-5)
        shift = total(residual)
        # The loop keeps its iterates within the range of log-scalings, so these must be small.
        unit = 1e4 * total(jnp.abs(residual))
        right = safe_divide((residual / diagonal - shift) * (1 + damping), unit)

        def response(z: Array) -> Array:
            return (1 - power) * self.round_trip(z, jnp.positive)

        return (unit * self.solve(response, right, damping, 0.05, wanted) + shift) * free
