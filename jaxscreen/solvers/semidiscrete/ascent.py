"""Stochastic ascent on the semi-dual (Genevay, Cuturi, Peyré and Bach, 2016).

A step draws a batch, and raises each cell's score in proportion to its deficit: the samples that
its weight calls for, less those that it got. The steps come in rounds, each longer than the last.
After a round, its mean scores join a running average. The next round's samples are fresh to that
average, so they also measure its error.

No step size suits all data, so each cell has its own. Over a round, independent deficits would sum
to about the root of their squares. A smaller sum means that steps undid each other, and the size
falls. A larger one means that the score is still on its way, and the size rises.

A step that is large against a cell would empty or flood it. The steps therefore see cells that are
blurred by about their size. As the sizes fall, this is epsilon-scaling.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.core.status import RUNNING, Status, first_of
from jaxscreen.numerics import control
from jaxscreen.numerics.floats import safe_divide, safe_log
from jaxscreen.numerics.sums import total, totals
from jaxscreen.numerics.trees import select
from jaxscreen.solvers.semidiscrete.cells import Cells

# These were tuned on lines, clusters, heavy tails and images. The result depends little on each.
_FIRST_ROUND = 4  # samples for each cell
_GROWTH = 1.2  # of a round over the last
_KEPT = 2 / 3  # of the average after a round
_FIRST_SIZE = 0.3  # of the spread of the costs
_BLUR = 0.6  # of the typical step
_LEAST_NOISE = 0.05  # of the variance of a count of independent samples
_MOST_CHANGE = 3.0  # of a step size in one round
_MOST_SURPLUS = 8.0  # times its due; a cell that takes more moves no faster

_FEWEST_STEPS = 8  # from which deficits show their own noise
_PLAIN = 5.0  # standard errors, beyond which a deficit is not noise
_MARGIN = 2.0  # standard errors that are added to the estimate of the error
_UNSEEN = 3.0  # samples; a region whose mass calls for so many may by chance have got none


class Tally(NamedTuple):
    """The sums of each cell's deficits and of their squares, over the steps of a round."""

    deficits: Array
    squares: Array

    def plus(self, deficits: Array) -> "Tally":
        return Tally(self.deficits + deficits, self.squares + deficits**2)


class Round(NamedTuple):
    """A round in progress."""

    length: Array  # in steps
    steps: Array  # so far
    sizes: Array  # of each cell's steps
    base: Array  # the scores when it began
    move: Array  # since then; it is kept apart, since small steps would round away in the sum
    moves: Array  # the sum of `move` over the steps
    fitted: Tally  # of the moving scores
    average: Array  # of the scores in earlier rounds
    tested: Tally  # of that average

    @classmethod
    def of(cls, length: Array, sizes: Array, base: Array, average: Array) -> "Round":
        """Returns a round before its first step."""
        zeros = jnp.zeros_like(base)
        empty = Tally(zeros, zeros)
        return cls(
            length=length.astype(jnp.int32),
            steps=jnp.int32(0),
            sizes=sizes,
            base=base,
            move=zeros,
            moves=zeros,
            fitted=empty,
            average=average,
            tested=empty,
        )


class State(NamedTuple):
    """Where the ascent is."""

    round: Round
    scores: Array  # the average with the least error so far
    error: Array
    n_iter: Array
    status: Array


class Ascent(NamedTuple):
    """What the steps of one solve share."""

    cells: Cells
    spread: Array  # of the costs
    key: Array
    batch_size: Array
    tol: Array
    max_iter: Array

    @property
    def due(self) -> Array:
        """The samples of a batch that each cell's weight calls for."""
        return self.batch_size * self.cells.weights

    def typical_step(self, sizes: Array) -> Array:
        """Returns the geometric mean of the steps that the cells would take without a sample."""
        steps = sizes * jnp.minimum(self.due, 1)
        return jnp.exp(total(self.cells.weights * safe_log(steps, 0.0)))

    def start(self, scores: Array) -> State:
        """Returns the state before the first step."""
        length = jnp.maximum(_FIRST_ROUND * len(scores) / self.batch_size, _FEWEST_STEPS)
        sizes = jnp.full_like(scores, _FIRST_SIZE * self.spread)
        first = Round.of(length, sizes, scores, scores)
        worst = jnp.full_like(self.spread, 2)  # no two distributions are further apart
        return State(first, scores, worst, jnp.int32(0), jnp.int32(RUNNING))

    def run(self, sample: Callable[[Array], Array], state: State, pause: Array) -> State:
        """Returns the state when the solve has ended, or has taken `pause` steps in all."""

        def go_on(state: State) -> Array:
            return (state.status == RUNNING) & (state.n_iter < pause)

        def step(state: State) -> State:
            x = sample(jax.random.fold_in(self.key, state.n_iter))
            return self.judged(state, self.stepped(state.round, x.astype(state.error.dtype)))

        batch = jax.eval_shape(sample, self.key)
        return control.short_steps(go_on, step, state, len(batch) * len(state.scores))

    def stepped(self, now: Round, x: Array) -> Round:
        """Returns the round after one step on the samples `x`."""
        weights = self.cells.weights
        unit = jnp.maximum(self.due, 1)  # a step of full size answers a deficit of so many samples
        blur = _BLUR * self.typical_step(now.sizes)
        tested, fitted = self.cells.counts(x, now.average, now.base + now.move, blur)
        most = self.due + _MOST_SURPLUS * unit
        deficits = self.due - jnp.where(fitted > most, most, fitted)
        deficits -= weights * total(deficits)
        move = now.move + now.sizes * deficits / unit
        return now._replace(
            steps=now.steps + 1,
            move=move,
            moves=now.moves + move,
            fitted=now.fitted.plus(deficits),
            tested=now.tested.plus(self.due - tested),
        )

    def judged(self, state: State, now: Round) -> State:
        """Returns the state after a step, with a status if the solve has ended."""
        error = self.marginal_error(now)
        better = (now.steps >= _FEWEST_STEPS) & (error < state.error)
        scores, error = select(better, (now.average, error), (state.scores, state.error))
        n_iter = state.n_iter + 1
        status = first_of(
            (~jnp.isfinite(now.move[0]), Status.INVALID_INPUT),  # NaN reaches every cell
            (error <= self.tol, Status.CONVERGED),
            (n_iter >= self.max_iter, Status.MAX_ITER),
            otherwise=RUNNING,
        )
        following = select(now.steps < now.length, now, self.next_round(now))
        return State(following, scores, error, n_iter, status)

    def next_round(self, last: Round) -> Round:
        """Returns the round that follows a finished one."""
        steps = last.steps.astype(last.base.dtype)
        # Blurred counts can be so steady that a deficit of no importance would pass for a drift.
        due = steps * self.due
        noise = last.fitted.squares + jnp.minimum(due, 1 + _LEAST_NOISE * due)
        drifts = jnp.minimum(safe_divide(last.fitted.deficits**2, noise), 2 * _MOST_CHANGE**2)
        drift = total(self.cells.weights * drifts)
        change = jnp.clip(jnp.sqrt((drifts + drift) / 2), 1 / _MOST_CHANGE, _MOST_CHANGE)
        # Earlier scores count for less if their steps were far too large or too small.
        kept = _KEPT * jnp.minimum(_MOST_CHANGE * jnp.minimum(drift, 1 / drift), 1)
        mean = last.base + last.moves / steps
        average = mean + kept * (last.average - mean)
        sizes = last.sizes * change
        # Scores would follow a blur that outgrew the costs, and so call for still larger steps.
        sizes *= jnp.minimum(self.spread / self.typical_step(sizes), 1)
        return Round.of(jnp.ceil(_GROWTH * steps), sizes, last.base + last.move, average)

    def marginal_error(self, now: Round) -> Array:
        """Returns an estimate from above of `sum |d|`, with d the weights less the cells' masses.

        Deficits that are plainly not noise count as they are. For the others, `sum |d|` is at most
        `sqrt(sum(p) * sum(d**2 / p))` with any positive `p`. Products of the deficits of different
        batches estimate `d**2` without bias, however noisy each is.
        """
        weights = self.cells.weights
        steps = now.steps.astype(weights.dtype)
        samples = steps * self.batch_size
        deficits = now.tested.deficits / samples
        squares = (deficits**2 - now.tested.squares / samples**2) * steps / (steps - 1)
        plain = deficits**2 > _PLAIN**2 * (weights + 1 / samples) / samples
        # Half of `p` is uniform, or one sample in a very light cell would outweigh all the rest.
        p = jnp.where(plain, 0, weights + self.cells.equal_weights)
        noise = safe_divide(deficits**2 - squares, p)
        known, mass, chi_square, variance = totals(
            plain * jnp.abs(deficits), p, safe_divide(squares, p), 2 * noise**2
        )
        chi_square = jnp.maximum(chi_square, 0) + _MARGIN * jnp.sqrt(variance)
        return known + jnp.sqrt(mass * chi_square) + 2 * _UNSEEN / samples
