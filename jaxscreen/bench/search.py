"""Finding the least work with which a peer in JAX meets an error limit.

The number of sweeps or the threshold is an argument of the peer's program, so a search compiles
it once.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax

from jaxscreen.bench.harness import Call, OutOfReach, Searched, clock

MOST_SWEEPS = 4096
_FINEST = 1.03  # the ratio to which a number of sweeps is narrowed down
_FINEST_THRESHOLD = 1.1
_THRESHOLDS = 4, 1, 1 / 4, 1 / 16, 1 / 64  # in units of the limit, after a first one of 1
_SHORT = 0.01  # seconds; a shorter time is too noisy to give up on


class Task(NamedTuple):
    """What jaxscreen and its peers share: inputs on the device, and the check of a result."""

    arguments: tuple[Any, ...]
    error: Callable[[Any], float]


def at_full_precision(function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
    """Returns the program of `function`, with products as precise as jaxscreen's."""
    with jax.default_matmul_precision("highest"):
        return jax.jit(function).lower(*arguments).compile()


class _Trials(NamedTuple):
    """A peer's calls at any effort, and what they must achieve."""

    run: Callable[[Any], Any]
    error: Callable[[Any], float]
    limit: float
    best: float  # the seconds of the same library's fastest setting so far

    def first_passing(self, efforts: Iterable[Any]) -> tuple[Any, Any]:
        """Returns the last of some growing efforts that fails, if any, and the one after it."""
        failing = None
        for effort in efforts:
            result, seconds = clock(functools.partial(self.run, effort))
            error = self.error(result)
            if error <= self.limit:
                return failing, effort
            if not math.isfinite(error) or self.is_beaten(effort, seconds):
                break
            failing = effort
        raise OutOfReach(f"error {error:.1e} after {seconds:.3g} s")

    def is_beaten(self, effort: Any, seconds: float) -> bool:
        """Returns whether an effort is slower than the best, also when it is timed again."""
        slow = max(1.3 * self.best, _SHORT)
        return seconds > slow and (seconds > 1 or clock(lambda: self.run(effort))[1] > slow)

    def passes(self, effort: Any) -> bool:
        return self.error(clock(lambda: self.run(effort))[0]) <= self.limit

    def fewest(self) -> int:
        """Returns the fewest sweeps that pass."""
        low, high = self.first_passing(2**k for k in range(MOST_SWEEPS.bit_length()))
        while low and high > max(low + 1, _FINEST * low):
            middle = (low + high) // 2
            low, high = (low, middle) if self.passes(middle) else (middle, high)
        return high

    def loosest(self) -> float:
        """Returns the loosest threshold that passes."""
        loose, tight = self.first_passing([1.0, *(k * self.limit for k in _THRESHOLDS)])
        while loose and loose > _FINEST_THRESHOLD * tight:
            middle = math.sqrt(loose * tight)
            loose, tight = (loose, middle) if self.passes(middle) else (middle, tight)
        return tight


def _with_fixed_length(loop: Callable[..., Any], task: Task, counts: Sequence[int]) -> Call:
    """Returns the loop with constant counts, so that a GPU runs it without asking the host."""
    program = at_full_precision(lambda *inputs: loop(*inputs, *counts), *task.arguments)
    return functools.partial(program, *task.arguments)


def by_sweeps(
    name: str, library: str, loop: Callable[..., Any], task: Task, ample: int | None = None
) -> Searched:
    """Returns the peer `loop(*arguments, sweeps)`, with the fewest sweeps that meet the limit.

    With `ample`, the loop takes a second count. That starts at this value, and is lowered last.
    """

    def search(limit: float, best: float) -> Call:
        rest = [] if ample is None else [ample]
        program = at_full_precision(loop, *task.arguments, 1, *rest)
        run = functools.partial(program, *task.arguments)
        sweeps = _Trials(lambda count: run(count, *rest), task.error, limit, best).fewest()
        if rest:
            rest = [_Trials(functools.partial(run, sweeps), task.error, limit, math.inf).fewest()]
        call = _with_fixed_length(loop, task, [sweeps, *rest])
        if task.error(clock(call)[0]) <= limit:
            return call
        # The new program rounds differently, and the search left no room for that.
        return _with_fixed_length(loop, task, [math.ceil(_FINEST * k) for k in (sweeps, *rest)])

    return Searched(name, search, task.error, library)


def by_threshold(name: str, library: str, solve: Callable[..., Any], task: Task) -> Searched:
    """Returns the peer `solve(*arguments, threshold)`, at the loosest one that meets the limit."""

    def search(limit: float, best: float) -> Call:
        program = at_full_precision(solve, *task.arguments, 1.0)
        run = functools.partial(program, *task.arguments)
        threshold = _Trials(run, task.error, limit, best).loosest()
        return functools.partial(run, jax.device_put(threshold))

    return Searched(name, search, task.error, library)
