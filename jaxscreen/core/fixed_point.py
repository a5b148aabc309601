"""The inner loop of every scaling algorithm: it solves `x = update(x)` on one absorbed kernel.

The unknown x is a vector of log-scalings, and a sweep evaluates `update` once. Each iterate is
Anderson's extrapolation of the latest updates. A plain update never lowers the dual value, so an
extrapolation that does is rejected, and the loop goes on from the last plain update.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.core import anderson
from jaxscreen.device import ALL
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import limits
from jaxscreen.numerics.sums import placeholder
from jaxscreen.numerics.trees import select

Extra = TypeVar("Extra")

NEVER = 2**30
MARGIN = 0.95  # the share of `tol` that the loop aims for, which leaves room for rounding
RECORD = 0.9  # an error below this share of the last record counts as progress
_AT_ROUNDING = 100  # roundings, below which an error may be unable to fall further
_ROUNDING_PATIENCE = 30  # sweeps without progress that such an error is given
_REACH = 1.5  # times the drift limit; a log-scaling may pass that limit, so that the drift shows


class Sweep(NamedTuple, Generic[Extra]):
    """One evaluation of a fixed-point map at some log-scalings."""

    update: Array  # the plain next iterate
    weights: Array  # how much each of its entries matters
    dual: Array  # a value that a plain update never lowers
    noise: Array  # the rounding error of `dual`
    error: Array
    drifted: Array  # the scalings are so far from 1 that they must be absorbed
    out_of_range: Array  # a kernel sum that matters has underflowed or overflowed; it has drifted
    extra: Extra


class Progress(NamedTuple):
    """How far the sweeps have come."""

    n_iter: Array
    record: Array  # the error when it last fell by a tenth
    idle: Array  # sweeps since then

    @classmethod
    def start(cls, like: Array) -> "Progress":
        """Returns the progress before any sweep, in the dtype of `like`."""
        return cls(jnp.int32(0), jnp.full((), jnp.inf, like.dtype), jnp.int32(0))

    def after(self, error: Array, counts: Array | bool = True) -> "Progress":
        """Returns the progress after one more sweep, which can set a record if it `counts`."""
        better = counts & (error < RECORD * self.record)
        record = jnp.where(better, error, self.record)
        return Progress(self.n_iter + 1, record, jnp.where(better, 0, self.idle + 1))

    def stalled(self, patience: Array | int) -> Array:
        """Returns whether too many sweeps have passed without progress."""
        at_rounding = self.record < _AT_ROUNDING * limits(self.record).rounding
        return (self.idle >= patience) | (at_rounding & (self.idle >= _ROUNDING_PATIENCE))


class Goal(NamedTuple):
    """When the sweeps end."""

    tol: Array
    max_iter: Array | int
    patience: Array | int = NEVER  # sweeps without a record

    def is_met(self, sweep: Sweep[Extra]) -> Array:
        """Returns whether the error is within the tolerance, on a kernel that can be trusted."""
        return (sweep.error <= MARGIN * self.tol) & ~sweep.drifted

    def is_over(self, sweep: Sweep[Extra], progress: Progress) -> Array:
        """Returns whether the run ends here, for whatever reason."""
        ended = ~(sweep.error > MARGIN * self.tol) | sweep.drifted  # NaN ends it too
        return ended | (progress.n_iter >= self.max_iter) | progress.stalled(self.patience)


class Run(NamedTuple, Generic[Extra]):
    """The last iterate, and its sweep."""

    x: Array
    sweep: Sweep[Extra]
    progress: Progress


class _Accepted(NamedTuple):
    """The last sweep that was not rejected."""

    update: Array
    residual: Array
    dual: Array


class _State(NamedTuple, Generic[Extra]):
    run: Run[Extra]  # while it goes on, `x` is the iterate after its sweep
    accepted: _Accepted
    history: anderson.History
    plain: Array  # whether `x` is a plain update
    go_on: Array
    goal: Goal  # carried, so that it travels with the other scalars


def within_reach(x: Array) -> Array:
    """Returns log-scalings that are clipped to where no product with a kernel overflows."""
    return jnp.clip(x, -_REACH * limits(x).drift, _REACH * limits(x).drift)


def iterate(
    sweep_at: Callable[[Array], Sweep[Extra]],
    x: Array,
    goal: Goal,
    progress: Progress | None = None,
    *,
    work: int = ALL,
    accelerate: bool = True,
    longest_jump: float | None = None,
) -> Run[Extra]:
    """Returns the run of `sweep_at` from `x`, until the goal is met or the scalings drift.

    The last sweep is never a rejected one. A goal with no sweeps left gives a blank sweep.

    Args:
        progress: that of earlier stages, which this run continues.
        work: about how many terms a sweep sums. A GPU takes several short sweeps between two waits.
        accelerate: whether to extrapolate at all.
        longest_jump: the most that an extrapolation adds to any entry; by default the drift limit.
    """
    sweep_at = jax.jit(sweep_at)  # so that it is traced once
    progress = progress or Progress.start(x)
    longest_jump = longest_jump or limits(x).drift

    def advance(state: _State[Extra]) -> _State[Extra]:
        (x, _, before), last, history, _, _, goal = state
        sweep = sweep_at(x)
        left = goal.max_iter - 1 - before.n_iter
        worse = ~(sweep.dual >= last.dual - sweep.noise) | sweep.out_of_range
        rejected = worse & ~state.plain
        new = _Accepted(sweep.update, jnp.sqrt(sweep.weights) * (sweep.update - x), sweep.dual)
        accepted = select(rejected, last, new) if accelerate else new
        following = accepted.update
        # A rejection clears the history, and the first sweep has nothing to be compared with.
        keep = ~rejected & (last.dual > -jnp.inf)
        # The last sweep is a plain one, since no later one could replace it.
        plain = ~(keep & (left > 1) & accelerate)
        if accelerate:
            changes = new.update - last.update, new.residual - last.residual
            history, jump = anderson.extrapolate(history, changes, new.residual, keep)
            jump = jnp.where(plain | jnp.isnan(jump), 0, jump)
            following -= jnp.clip(jump, -longest_jump, longest_jump)
        after = before.after(sweep.error, ~rejected & ~sweep.out_of_range)
        go_on = state.go_on & (rejected | ~goal.is_over(sweep, after))
        # A run that has finished repeats its last sweep, until the loop ends.
        x = jnp.where(go_on, within_reach(following), x)
        run = Run(x, sweep, select(state.go_on, after, before))
        return _State(run, accepted, history, plain, go_on, goal)

    blank = jax.tree.map(lambda y: placeholder(y.shape, y.dtype), jax.eval_shape(sweep_at, x))
    start = _State(
        run=Run(within_reach(x), blank, progress),
        accepted=_Accepted(blank.update, blank.update, blank.dual - jnp.inf),
        history=anderson.empty(x),
        plain=jnp.asarray(np.True_),
        go_on=progress.n_iter < goal.max_iter,
        goal=goal,
    )
    return control.while_loop(lambda s: control.any_member(s.go_on), advance, start, work).run
