"""Greenkhorn (Altschuler, Weed and Rigollet, 2017): always rescale the worst row or column."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.calls.problem import MAX_ITER, Problem, hand_over, pose, seal, settle
from jaxscreen.entropic.solution import Solution
from jaxscreen.entropic.solve import solve
from jaxscreen.entropic.sweep import Marginals, Sinkhorn, audit, in_range
from jaxscreen.entropic.transport import Anchor, Transport
from jaxscreen.fixed_point.loop import Sweep
from jaxscreen.kernels.base import gibbs
from jaxscreen.kernels.choose import as_blocks
from jaxscreen.numerics.floats import limits, safe_divide, total
from jaxscreen.numerics.programs import program
from jaxscreen.solvers.screenkhorn.dual import Stage


def greenkhorn(
    cost: Any,
    a: Any = None,
    b: Any = None,
    *,
    epsilon: Any = None,
    tol: Any = 1e-4,
    max_iter: Any = MAX_ITER,
) -> Solution:
    """Balanced `sinkhorn` by greedy updates of one row or column, each in O(n + m).

    A baseline: it finds the same plan, far more slowly. `max_iter` and `n_iter` count sweeps
    of n + m updates. The arguments are those of `sinkhorn`.

    >>> import jaxscreen as js
    >>> round(float(js.greenkhorn(js.PointCloud([0, 1], [2, 3]), epsilon=0.01).transport_cost), 2)
    4.0
    """
    problem = pose(cost, a, b, epsilon, tol, max_iter)
    return hand_over("greenkhorn", problem, *_solve(problem))


def _violation(target: Array, actual: Array) -> Array:
    """The paper's `actual - target + target * log(target / actual)`, without cancellation."""
    excess = jnp.maximum(safe_divide(actual - target, target), limits(target).rounding - 1)
    return target * jnp.where(jnp.abs(excess) < 0.02, excess**2 / 2, excess - jnp.log1p(excess))


@dataclasses.dataclass
class Greedy(Sinkhorn):
    """The iterate holds both log-scalings. Each sweep starts from freshly summed marginals."""

    accelerated = False

    def start(self) -> tuple[Anchor, Array]:
        anchor, _ = super().start()
        return anchor, jnp.concatenate([0 * anchor.f, 0 * anchor.g])

    def sweep(self, stage: Stage, x: Array) -> Sweep:
        bounds, at, n = limits(x), stage.at, stage.at.a.size
        sums = stage.operator.log_apply(x[n:], 1), stage.operator.log_apply(x[:n], 0)
        log_sums, trusted = in_range(jnp.concatenate(sums))
        weights = jnp.concatenate([stage.rows.weights, stage.columns.weights])
        targets = jnp.concatenate([stage.rows.target(0.0), stage.columns.target(0.0)])
        actual = weights * jnp.exp(x + log_sums)
        kernel: Any = self.problem.kernel
        rows, columns = jnp.arange(n), jnp.arange(at.b.size)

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
            k = jnp.argmax(_violation(targets, actual))
            line = lax.cond(k < n, row, column, k) * scalings
            new = jnp.minimum(safe_divide(targets[k], total(line)), jnp.exp(bounds.high))
            here = jnp.arange(x.size) == k
            return jnp.where(here, new, scalings), jnp.where(
                here, targets, actual + (new - scalings[k]) * line
            )

        before = weights * jnp.exp(x)
        after, _ = lax.fori_loop(0, x.size, update, (before, actual))
        ratio = safe_divide(after, before)
        # A point without weight is never the worst, so it takes the plain Sinkhorn step.
        step = jnp.where(ratio > 0, x + jnp.log(ratio), jnp.where(trusted, -log_sums, x))
        live = jnp.concatenate(stage.live)
        error = total(jnp.abs(actual - targets)) + 2 * bounds.rounding + stage.dropped
        trouble, _ = audit(
            self.tol, stage.faint, (x, trusted | ~live, jnp.maximum(targets, actual))
        )
        settled = jnp.where((weights > 0) | ~trusted, x, step)
        found = Marginals(settled[:n], settled[n:], actual[:n], actual[n:], jnp.zeros_like(error))
        return Sweep(x, step, targets, -error, error, error, trouble, found)

    def infeasible(self, stage: Stage, sweep: Sweep, tol: Array) -> Array:
        n = stage.at.a.size
        columns = sweep._replace(x=sweep.x[n:], step=sweep.step[n:], weight=sweep.weight[n:])
        return super().infeasible(stage, columns, tol)


@program()
def _solve(problem: Problem) -> tuple[Solution, Array]:
    kernel = as_blocks(problem.cost, hold=True)
    a, b, epsilon, max_iter, fault = settle(problem, kernel)
    solution = solve(Transport(kernel, a, b, epsilon), problem.tol, max_iter, method=Greedy)
    return seal(problem, solution, fault)
