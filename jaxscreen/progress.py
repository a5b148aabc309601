"""A progress bar with no dependency."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")
_WIDTH = 24


def track(items: Sequence[T], label: str, show: bool) -> Iterator[T]:
    """Yield `items`. With `show`, keep one line on standard error up to date."""
    start = time.monotonic()

    def draw(done: int) -> None:
        if show:
            bar = ("#" * (_WIDTH * done // max(len(items), 1))).ljust(_WIDTH)
            text = f"\r{label} [{bar}] {done}/{len(items)} {time.monotonic() - start:.0f} s"
            print(text, end="\n" if done == len(items) else "", file=sys.stderr, flush=True)

    for done, item in enumerate(items):
        draw(done)
        yield item
    draw(len(items))
