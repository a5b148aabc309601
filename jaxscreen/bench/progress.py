"""A progress bar on standard error: redrawn on a terminal, and a line at a time in a log."""

import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")
_WIDTH = 20


class Bar:
    """How far the run has come. A process has one, since it has one standard error."""

    def __init__(self) -> None:
        self.prefix = ""

    def track(self, items: Sequence[T]) -> Iterator[T]:
        start = time.monotonic()
        try:
            for done, item in enumerate(items):
                filled = ("#" * (_WIDTH * done // len(items))).ljust(_WIDTH, ".")
                self.prefix = f"{filled} [{done + 1}/{len(items)}] {time.monotonic() - start:.0f} s"
                yield item
        finally:
            self.prefix = ""
            self.clear()

    def show(self, text: str) -> None:
        line = f"{self.prefix}  {text}"
        if self.prefix and sys.stderr.isatty():
            self._overwrite(line)
        else:
            print(line, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if sys.stderr.isatty():
            self._overwrite("")

    def _overwrite(self, line: str) -> None:
        width = shutil.get_terminal_size().columns - 1
        print(line[:width].ljust(width), end="\r", file=sys.stderr, flush=True)


BAR = Bar()


def progress(text: str) -> None:
    """Says what is running now."""
    BAR.show(text)
