"""What a scaling algorithm gives the loop."""

import abc
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

AnchorT = TypeVar("AnchorT")
StageT = TypeVar("StageT")
Extra = TypeVar("Extra")

MOST_MISSES = 6  # after which a scheme's hints give way to Anderson's steps
NEVER = 2**30

# What a model of the problem would add to a sweep's step. It takes a count of recent misses, after
# which it should be wary, and whether the answer is wanted at all.
Hint = Callable[[Array, Array], Array]

# A sweep's trouble, from none to the worst.
FINE = 0
STALE = 1  # the plan is right, but not the potential of a point without mass
DRIFTED = 2  # the scalings should be absorbed
LOST = 3  # a product that matters left the floating-point range


class Sweep(NamedTuple, Generic[Extra]):
    """One evaluation of a scheme's fixed-point map."""

    x: Array  # the log-scalings at which it was evaluated
    step: Array  # the plain next iterate
    weight: Array  # how much each entry of `step - x` matters
    merit: Array  # a dual value, which a plain step never lowers
    noise: Array  # rounding error of `merit`
    error: Array
    trouble: Array
    extra: Extra


def blank_sweep(x: Array, extra: Extra) -> Sweep[Extra]:
    """The sweep before the first, given zeros for its log-scalings and extras."""
    zero = jnp.zeros((), x.dtype)
    return Sweep(x, x, x, zero, zero, zero, jnp.int32(FINE), extra)


class Rescue(NamedTuple, Generic[AnchorT, Extra]):
    """What a scheme can do when its sweeps get nowhere.

    Where a function is None but its turn comes, the loop ends with `UNFINISHED`. That keeps rare
    paths out of a first program, for a caller who can run a second.
    """

    proof_after: Array | int = NEVER  # sweeps without progress; the wait then doubles
    infeasible: Callable[[Sweep[Extra], Array], Array] | None = None  # `tol` is out of reach
    leap_after: int = NEVER  # sweeps in one stage; from then on, every round ends in a leap
    leap_every: int = NEVER
    leap: Callable[[AnchorT, Sweep[Extra], Array], Array] | None = None  # better log-scalings


class Scheme(abc.ABC, Generic[AnchorT, StageT, Extra]):
    """A scaling algorithm."""

    accelerated: ClassVar[bool] = True
    patience: int = NEVER  # sweeps without progress after which the solve has stalled

    @abc.abstractmethod
    def start(self) -> tuple[AnchorT, Sweep[Extra]]:
        """The anchor of a cold start, and a `blank_sweep`."""

    @abc.abstractmethod
    def absorb(self, anchor: AnchorT, epsilon: Array) -> StageT:
        """What the sweeps of one round share."""

    @abc.abstractmethod
    def sweep(self, stage: StageT, x: Array) -> Sweep[Extra]:
        """Evaluate the map at `x`."""

    @abc.abstractmethod
    def fold(self, anchor: AnchorT, sweep: Sweep[Extra], epsilon: Array) -> AnchorT:
        """Move the scalings of `sweep` into the anchor."""

    def repair(self, anchor: AnchorT, epsilon: Array) -> AnchorT:
        """One sweep in the log domain, for a scheme whose sweeps can be `STALE` or `LOST`."""
        return anchor

    def resume(self, anchor: AnchorT) -> AnchorT:
        """The anchor for going on with a round that was slow, without any shortcut it took."""
        return anchor

    @property
    def hints(self) -> bool:
        """Whether `guided` gives any."""
        return False

    def guided(self, stage: StageT, x: Array) -> tuple[Sweep[Extra], Hint | None]:
        """`sweep`, with a hint if the scheme has a model."""
        return self.sweep(stage, x), None

    def restrain(self, jump: Array) -> Array:
        """The part of an accelerated step's departure from the plain one that is safe to take."""
        return jump
