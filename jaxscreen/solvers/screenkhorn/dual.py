"""The screened dual (Equation 6), and clamped scaling on it.

Here u and v are measured from their lower bounds, `log(threshold / kappa)` and
`log(threshold * kappa)`, so they are 0 at the screened points. A row's mass over its target
`kappa * mu` is then

    exp(u) * (exp(-upper) + xi[n_b] / mu * K @ expm1(v)),

and likewise for a column. The screened points enter only through `upper`, so a sweep reads
only the active block of K. The bounds are separable, so the best u for a given v is the one that
meets the targets, clamped at 0. Alternating the two sides is exact block descent.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.fixed_point import Goal, Progress, Sweep, iterate
from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.kernel import Gibbs, Operator
from jaxscreen.core.status import RUNNING, Status, first_of
from jaxscreen.numerics import control
from jaxscreen.numerics.batching import unbatched_on_cpu
from jaxscreen.numerics.floats import Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.sums import totals
from jaxscreen.scale.choose import materialise
from jaxscreen.solvers.screenkhorn.screening import ActiveSet

_PATIENCE = 500


class Side(NamedTuple):
    """The rows or the columns. Their variables are the changes from the absorbed u or v."""

    weights: Array
    lower: Array  # minus the absorbed u or v
    upper: Array
    gain: Array  # turns a product with the kernel into a share of the target


class ScreenedDual(NamedTuple):
    """Equation 6 near a point, which is absorbed into the active block of K.

    The targets of the two sides differ by `kappa ** 2`, which can exceed the range of float32. The
    kernel is scaled for the smaller ones. Where that caps an entry, the point with the smaller
    target is far above it, so its variable is clamped and the entry has no effect.
    """

    operator: Operator
    sides: list[Side]

    def unclamped(self, side: int, other: Array) -> Array:
        """Returns the variables that meet the targets of `side`: 0 for rows and 1 for columns."""
        own = self.sides[side]
        sums = self.operator.apply(jnp.exp(other) - jnp.exp(self.sides[1 - side].lower), 1 - side)
        return -jnp.log(jnp.maximum(jnp.exp(-own.upper) + own.gain * sums, limits(sums).tiny))

    def clamped(self, side: int, other: Array) -> Array:
        """Returns the best variables for `side`, given the other side's."""
        return jnp.maximum(self.unclamped(side, other), self.sides[side].lower)

    def sweep(self, v: Array) -> Sweep[Pair]:
        """Returns one clamped sweep. Its error is the projected gradient over the targets."""
        bounds = limits(v)
        columns = self.sides[1]
        v = jnp.maximum(v, columns.lower)
        u = self.clamped(0, v)
        update = self.clamped(1, jnp.minimum(u, bounds.high))
        missed = jnp.abs(jnp.expm1(jnp.minimum(v - update, bounds.high)))
        error = safe_divide(*totals(columns.weights * missed, columns.weights))
        drifted = jnp.max(jnp.abs(jnp.concatenate([u, v, update]))) > bounds.drift
        # The dual's value would hide the side with the smaller targets, so the error stands in.
        return Sweep(
            update=update,
            weights=columns.weights,
            dual=-error,
            noise=error / 2,
            error=error,
            drifted=drifted,
            out_of_range=drifted,
            extra=(u, v),
        )


class Screened(NamedTuple):
    """The problem that screening leaves."""

    block: Blocks
    active: list[ActiveSet]
    eta: Array

    def absorb(self, point: Pair) -> ScreenedDual:
        """Returns the dual near `point`, which holds u and v."""
        rows, columns = self.active
        top = jnp.maximum(rows.log_cutoff, columns.log_cutoff)
        f = self.eta * (point[0] - safe_log(rows.weights, 0.0))
        g = self.eta * (point[1] - safe_log(columns.weights, 0.0) + top)
        sides = [
            Side(side.weights, -x, side.upper - x, jnp.exp(side.log_cutoff - top))
            for side, x in zip(self.active, point, strict=True)
        ]
        operator = self.block.absorb(Gibbs(f, g, self.eta, rows.weights, columns.weights))
        return ScreenedDual(operator, sides)

    def log_domain_sweep(self, point: Pair) -> Pair:
        """Returns u and v after a clamped sweep that cannot overflow."""

        def clamped(side: int, other: Array) -> Array:
            own = self.active[side]
            log_expm1 = other + safe_log(-jnp.expm1(-other))
            softmin = self.block.softmin(self.eta * log_expm1, self.eta, 1 - side)
            log_sums = own.log_cutoff - safe_log(own.weights, 0.0) - softmin / self.eta
            return jnp.maximum(-jnp.logaddexp(-own.upper, log_sums), 0)

        u = clamped(0, point[1])
        return u, clamped(1, u)


# From the dual, the tolerance and the most steps, to a v near the optimum and the steps taken.
Start = Callable[[ScreenedDual, Array, Array], Pair]
_State = tuple[Pair, Progress, Array]


def _minimise(start: Start | None, problem: Screened, tol: Array, max_iter: Array) -> _State:
    """Returns the optimal u and v, the progress and the status.

    Each stage absorbs the last one's result. If the box is narrow, no scaling can drift, and there
    is one stage. Otherwise each begins in the log domain, which brings the kernel into range.
    """
    rows, columns = problem.active
    wide = jnp.maximum(rows.upper[0], columns.upper[0]) > limits(tol).drift
    goal = Goal(tol, max_iter, _PATIENCE)

    def run_stage(state: _State) -> _State:
        point, progress, _ = state
        point = control.when(wide, problem.log_domain_sweep, point)
        dual = problem.absorb(point)
        v = jnp.zeros_like(point[1])
        if start:
            v, steps = start(dual, tol, (max_iter - 1) * (progress.n_iter == 0))
            progress = progress._replace(n_iter=progress.n_iter + steps)
        _, sweep, progress = iterate(dual.sweep, v, goal, progress, work=problem.block.work)
        status = first_of(
            (jnp.isnan(sweep.error), Status.INVALID_INPUT),
            (goal.is_met(sweep), Status.CONVERGED),
            (progress.stalled(_PATIENCE), Status.STALLED),
            (progress.n_iter >= max_iter, Status.MAX_ITER),
            otherwise=RUNNING,
        )
        return (point[0] + sweep.extra[0], point[1] + sweep.extra[1]), progress, status

    first = (0 * rows.upper, 0 * columns.upper), Progress.start(tol), jnp.int32(RUNNING)
    return control.while_loop(lambda state: state[2] == RUNNING, run_stage, first)


def _update(data: tuple[Screened, Pair], change: Array) -> Array:
    """Returns a clamped sweep of u and v, stacked, and measured from the point in `data`."""
    problem, point = data
    dual = problem.absorb(point)
    u = dual.clamped(0, change[point[0].size :])
    return jnp.append(u, dual.clamped(1, u))


def solve(problem: Screened, start: Start | None, tol: Array, max_iter: Array) -> _State:
    """Returns `_minimise`, with u and v as functions of the problem."""
    minimise = partial(_minimise, start)
    if start:
        minimise = unbatched_on_cpu(minimise)  # jaxopt calls LAPACK
    stored = problem._replace(block=materialise(problem.block.frozen()))
    (u, v), progress, status = minimise(*lax.stop_gradient((stored, tol, max_iter)))
    change = smooth_fixed_point(_update, 0 * jnp.append(u, v), (problem, (u, v)))
    return (u + change[: u.size], v + change[u.size :]), progress, status
