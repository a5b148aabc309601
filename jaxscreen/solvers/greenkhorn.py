"""Greenkhorn (Altschuler, Weed and Rigollet, 2017): always rescale the worst row or column."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.calls.problem import MAX_ITER, Problem, pose, prepare
from jaxscreen.calls.relative import Epsilon
from jaxscreen.calls.results import Sealed, hand_over, seal_solution
from jaxscreen.entropic.search import Method
from jaxscreen.entropic.solution import Solution
from jaxscreen.entropic.solve import solve
from jaxscreen.entropic.sweep import Found, Sinkhorn, Stage, audit
from jaxscreen.entropic.transport import Anchor
from jaxscreen.fixed_point.scheme import Sweep, blank_sweep
from jaxscreen.geometry.supports import CostLike
from jaxscreen.kernels.choose import as_held_blocks
from jaxscreen.kernels.exponential import gibbs
from jaxscreen.kernels.sketches.sparse import gather
from jaxscreen.numerics.arrays import ArrayLike, Scalar
from jaxscreen.numerics.floats import accurate_log, in_range, limits, safe_divide
from jaxscreen.numerics.programs import lenient, program
from jaxscreen.numerics.sums import total, totals


@lenient
def greenkhorn(
    cost: CostLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: Epsilon = None,
    tol: Scalar = 1e-4,
    max_iter: Scalar = MAX_ITER,
) -> Solution:
    """Balanced `sinkhorn` by greedy updates of one row or column, each in O(n + m).

    A baseline: it finds the same plan, far more slowly. `max_iter` and `n_iter` count sweeps
    of n + m updates. The arguments are those of `sinkhorn`.

    >>> import jaxscreen as js
    >>> round(float(js.greenkhorn(js.PointCloud([0, 1], [2, 3]), epsilon=0.01).transport_cost), 2)
    4.0
    """
    problem = pose(cost, a, b, epsilon, tol, max_iter)
    return hand_over("greenkhorn", problem, _solve(problem))


def _violation(target: Array, actual: Array) -> Array:
    """The paper's `actual - target + target * log(target / actual)`, without cancellation."""
    excess = jnp.maximum(safe_divide(actual - target, target), limits(target).rounding - 1)
    return target * jnp.where(jnp.abs(excess) < 0.02, excess**2 / 2, excess - jnp.log1p(excess))


@dataclass
class Greedy(Sinkhorn):
    """The iterate holds both log-scalings. Each sweep starts from freshly summed marginals."""

    accelerated = False

    def start(self) -> tuple[Anchor, Sweep[Found]]:
        anchor, blank = super().start()
        return anchor, blank_sweep(jnp.concatenate(blank.extra.scalings), blank.extra)

    def guided(self, stage: Stage, x: Array) -> tuple[Sweep[Found], None]:
        return self.sweep(stage, x), None

    def sweep(self, stage: Stage, x: Array) -> Sweep[Found]:
        bounds, at, n = limits(x), stage.at, stage.at.a.size
        apply, before = stage.operator.apply, jnp.exp(x)
        sums = jnp.concatenate([apply(before[n:], 1), apply(before[:n], 0)])
        log_sums, trusted = in_range(accurate_log(sums))
        weights = jnp.concatenate([stage.rows.weights, stage.columns.weights])
        targets = jnp.concatenate([stage.rows.target(x[:n]), stage.columns.target(x[n:])])
        before *= weights
        actual = before * sums
        kernel: Any = self.problem.kernel
        rows, columns = jnp.arange(n), jnp.arange(at.b.size)

        # A held kernel is also kept transposed, so that a column is read as fast as a row.
        held = getattr(stage.operator, "entries", None)
        both = None if held is None else (held, lax.optimization_barrier(held.T))

        def row(k: Array) -> Array:
            i = jnp.minimum(k, n - 1)
            return jnp.pad(
                gibbs(at.f[i], at.g, kernel.entries(i[None], columns[None])[0], at.epsilon), (n, 0)
            )

        def column(k: Array) -> Array:
            j = jnp.maximum(k - n, 0)
            costs = kernel.entries(rows, jnp.full((n, 1), j))[:, 0]
            return jnp.pad(gibbs(at.f, at.g[j], costs, at.epsilon), (0, at.b.size))

        def update(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            scalings, actual = state
            # This is `argmax`, from maxima of floats, which a CPU finds much faster.
            worst, place = _violation(targets, actual), jnp.arange(x.size, dtype=x.dtype)
            k = jnp.max(jnp.where(worst == jnp.max(worst), place, 0)).astype(jnp.int32)
            if both is None:
                line = lax.cond(k < n, partial(row, k), partial(column, k)) * scalings
            else:
                own = gather(both[1], jnp.maximum(k - n, 0)) * (k >= n)
                line = jnp.append(own, gather(both[0], jnp.minimum(k, n - 1)) * (k < n)) * scalings
            new = jnp.minimum(safe_divide(targets[k], total(line)), jnp.exp(bounds.high))
            here = jnp.arange(x.size) == k
            return jnp.where(here, new, scalings), jnp.where(
                here, targets, actual + (new - scalings[k]) * line
            )

        after, _ = lax.fori_loop(0, x.size, update, (before, actual))
        ratio = safe_divide(after, before)
        # A point without weight is never the worst, so it takes the plain Sinkhorn step.
        step = jnp.where(ratio > 0, x + accurate_log(ratio), jnp.where(trusted, -log_sums, x))
        live = jnp.concatenate([stage.anchor.rows.live, stage.anchor.columns.live])
        error = total(jnp.abs(actual - targets)) + 2 * bounds.rounding + stage.stranded
        trouble = self.trouble(
            *totals(*audit(x, weights, trusted | ~live, jnp.maximum(targets, actual)))
        )
        light = jnp.maximum(targets, actual) < bounds.rounding / x.size
        settled = jnp.where(light & trusted, -log_sums, x)
        found = Found((settled[:n], settled[n:]), (actual[:n], actual[n:]))
        return Sweep(x, step, targets, -error, error, error, trouble, found)


@program()
def _solve(problem: Problem) -> Sealed[Solution]:
    prepared, method = prepare(problem, as_held_blocks), Method(Greedy, newton_columns=0)
    solution = solve(prepared.transport, prepared.request, method, prepared.cost_error)
    return seal_solution(problem, prepared, solution)
