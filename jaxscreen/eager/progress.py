"""Loops that can show a progress bar. Under a transform they are compiled, and show none."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics import control
from jaxscreen.numerics.manual import labelled, unlabelled, varying_axes
from jaxscreen.numerics.programs import is_eager

T = TypeVar("T")


def track(items: Iterable[T], label: str, show: bool) -> Iterable[T]:
    """Returns `items`. With `show`, a loop over them draws a bar on standard error."""
    if not show:
        return items
    from tqdm import tqdm  # the tests of a device run in a Python that may have only JAX

    return tqdm(items, label)


@contextlib.contextmanager
def counter(label: str, show: bool) -> Iterator[Callable[[int, str], None]]:
    """Yields a function of some new steps and a remark, which with `show` displays them."""
    if not show:
        yield lambda steps, remark: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, unit=" steps", miniters=1) as bar:

        def update(steps: int, remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update(steps)

        yield update


def collect(function: Callable[[Array], T], items: np.ndarray, label: str, show: bool) -> T:
    """Returns `lax.map(function, items)`."""
    if not is_eager() or not len(items):
        return lax.map(function, items)
    results = [jax.block_until_ready(function(item)) for item in track(items, label, show)]
    return jax.tree.map(lambda *parts: jnp.asarray(np.stack(parts)), *results)


def repeat(
    step: Callable[[T], T],
    state: T,
    count: int,
    label: str,
    show: bool,
    until: Callable[[T], Array] | None = None,
) -> T:
    """Returns the state after `count` steps, or after fewer if `until` says that it is final."""
    if is_eager():
        for _ in track(range(count), label, show):
            if until is not None and until(state):
                break
            state = jax.block_until_ready(step(state))
        return state
    axes = varying_axes(jax.eval_shape(step, state))  # under `shard_map`
    state = jax.tree.map(lambda x: labelled(unlabelled(x, axes), axes), state)
    if until is None:
        return lax.fori_loop(0, count, lambda _, state: step(state), state)
    return control.while_loop(
        lambda s: (s[0] < count) & ~until(s[1]), lambda s: (s[0] + 1, step(s[1])), (0, state)
    )[1]


# A compiled program holds `show_sweep` for good, and XLA calls it from a thread of its own.
_sweep_counters: list[Callable[[int, str], None]] = []


@contextlib.contextmanager
def counting_sweeps() -> Iterator[None]:
    """Shows a counter of the calls of `show_sweep`, until the programs that make them end."""
    with counter("sinkhorn", True) as count:
        _sweep_counters.append(count)
        try:
            yield
            jax.effects_barrier()
        finally:
            _sweep_counters.remove(count)


def show_sweep(columns: int, epsilon: float, error: float) -> None:
    """Adds one sweep to the latest counter of `counting_sweeps`."""
    remark = f"{int(columns):,} columns, epsilon {epsilon:.2e}, marginal error {error:.1e}"
    for count in _sweep_counters[-1:]:
        count(1, remark)
