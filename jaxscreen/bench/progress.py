"""Shows how far a run has come, and prints its results without breaking the progress bar.

On a terminal, standard error has a bar that names what is running. In a log or a pipe there is no
bar, and standard error has one line for each job.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, TextIO

from tqdm import tqdm

# Jobs differ too much in length for tqdm's rate and remaining time to mean anything.
_BAR_FORMAT = "{n}/{total} jobs |{bar:20}| {elapsed}  {desc}"

_bars: list[Any] = []  # the bar of the run in progress, if it has one


@contextlib.contextmanager
def job_counter(total: int) -> Iterator[Callable[[int, str], None]]:
    """Yields a function to call as each job starts, with the number of jobs done and its label."""
    if not sys.stderr.isatty():
        yield lambda done, label: notice(f"[{done + 1}/{total}] {label}")
        return
    with tqdm(total=total, bar_format=_BAR_FORMAT, leave=False, dynamic_ncols=True) as bar:

        def start(done: int, label: str) -> None:
            bar.n = done
            progress(label)

        _bars.append(bar)
        try:
            yield start
        finally:
            _bars.pop()


def progress(text: str) -> None:
    """Says what is running now, if there is a bar."""
    if _bars:
        _bars[-1].set_description_str(text)


def show(text: str) -> None:
    """Prints a result on standard output."""
    _write(text, sys.stdout)


def notice(text: str) -> None:
    """Prints a remark on standard error, where it stays."""
    _write(text, sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    """Prints above the bar. A character that the stream cannot encode is written as an escape."""
    encoding = stream.encoding or "utf-8"
    tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
    stream.flush()
