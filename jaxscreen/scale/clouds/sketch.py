"""Preconditioning Sinkhorn's updates and derivatives with a sparse sketch of the plan.

A sketch is a poor approximation of the plan, but its marginals respond to the potentials much as
the plan's do. If a change z in the columns' log-scalings moves their update by `response(z)`, the
step that removes the residual `right` solves

    (1 + damping) * z = right + response(z),  up to a constant.

Solving this on the sketch removes the slow errors that would take hundreds of full passes. Only
full passes measure the error of the result.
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

_MOST_SWEEPS = 100  # on the sketch, for each solve
_SCALING_SWEEPS = 3  # Sinkhorn sweeps that move a new sketch towards the plan's marginals
_LARGEST_FACTOR = 1e3  # by which such a sweep scales a column that the draws have nearly missed
# The error serves as the dual value, with this share of it as noise. An extrapolation is then
# rejected if it makes the error more than 1 / (1 - 0.7) times larger.
_NOISE_SHARE = 0.7
_LEAST_DAMPING = 1e-5  # keeps the system regular where the sketch falls into separate parts
# The loop keeps its iterates within the range of log-scalings, so a residual is divided by this
# many times its norm.
_SHRINKAGE = 1e4
_PRECONDITIONER_ACCURACY = 0.05  # relative; a closer solve takes more sweeps on the sketch


def _stochastic(entries: Array) -> Array:
    """Returns the entries with each row scaled to a sum of 1."""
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
            factors = jnp.minimum(safe_divide(columns, sums), _LARGEST_FACTOR)
            return cls(pattern, shares, rows, sums), factors

        start = cls(pattern, masses, rows, columns), jnp.ones_like(columns)
        return lax.fori_loop(0, _SCALING_SWEEPS + 1, scale, start)[0]

    def round_trip(self, vector: Array, respond: Callable[[Array], Array]) -> Array:
        """Returns `(rows * respond(shares @ vector)) @ shares / columns`."""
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
        """Returns z with `(1 + damping) * z = right + response(z) + constant`.

        The residual is at most `accuracy` times `right` in the weighted L1 norm, unless the sweeps
        run out. If the solve is not `wanted`, it is allowed no sweeps.
        """
        weights = self.columns / total(self.columns)
        never = jnp.zeros((), bool)

        def sweep_at(z: Array) -> Sweep[None]:
            update = (right + response(z)) / (1 + damping)
            update -= total(weights * (update - z))
            error = total(weights * jnp.abs(update - z))
            return Sweep(
                update=update,
                weights=weights,
                dual=-error,
                noise=_NOISE_SHARE * error,
                error=error,
                drifted=never,
                out_of_range=never,
                extra=None,
            )

        tol = accuracy * total(weights * jnp.abs(right))
        goal = Goal(tol=tol, max_iter=wanted * _MOST_SWEEPS)
        run = iterate(sweep_at, jnp.zeros_like(right), goal, work=self.shares.size)
        return run.sweep.update

    def log_response(self, row_tau: Array | float, z: Array) -> Array:
        """Returns how Sinkhorn's update of the columns moves when their log-scalings move by z."""

        def row_scalings(sums: Array) -> Array:
            return jnp.exp(-safe_log(sums, 0.0) / (1 + row_tau))

        return -safe_log(self.round_trip(jnp.exp(z), row_scalings), 0.0)

    def precondition(
        self, power: Array, free: Array, residual: Array, diagonal: Array, wanted: Array
    ) -> Array:
        """Returns an approximate solution of the system in `core.linear`, on its `free` columns."""
        damping = jnp.maximum(total(diagonal * free) - 1, _LEAST_DAMPING)
        shift = total(residual)
        unit = _SHRINKAGE * total(jnp.abs(residual))
        right = safe_divide((residual / diagonal - shift) * (1 + damping), unit)

        def response(z: Array) -> Array:
            return (1 - power) * self.round_trip(z, jnp.positive)

        solution = self.solve(response, right, damping, _PRECONDITIONER_ACCURACY, wanted)
        return (unit * solution + shift) * free
