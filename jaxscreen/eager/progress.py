"""Loops that can show a progress bar. Under a transform they are compiled, and show none."""

import contextlib
import sys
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
    """Yields a function that takes the steps so far and a remark, and with `show` displays them."""
    if not show:
        yield lambda steps, remark: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, unit=" steps") as bar:

        def update(steps: int, remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update(steps - bar.n)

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


def show_sweep(columns: int, epsilon: float, error: float) -> None:
    """Keeps one line on standard error up to date during a solve."""
    text = (
        f"\rsinkhorn: {int(columns):,} columns, epsilon {epsilon:.2e}, marginal error {error:.1e}"
    )
    print(text.ljust(80), end="", file=sys.stderr, flush=True)
