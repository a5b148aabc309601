"""What the notebooks share: the data, a reduced size for tests, and a stopwatch."""

import os
import sys
import warnings
from pathlib import Path

from matplotlib import pyplot

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import jaxscreen as js  # noqa: E402
from benchmarks import data  # noqa: E402
from jaxscreen.bench.harness import clock

__all__ = ["data", "panels", "size", "timed"]

# The notebooks push solvers until they fail, and print each status themselves.
warnings.simplefilter("ignore", js.ConvergenceWarning)
pyplot.rcParams.update({"figure.dpi": 64, "font.size": 11})


def size(full, quick):
    """`full`, or `quick` when the environment sets JAXSCREEN_QUICK."""
    return quick if os.environ.get("JAXSCREEN_QUICK") else full


def timed(function, *arguments, **options):
    """A call's result and its seconds, without the time to compile it."""
    clock(lambda: function(*arguments, **options))
    return clock(lambda: function(*arguments, **options))


def panels(rows, columns, inches=3.4, **options):
    """A grid of axes."""
    shape = inches * columns, 0.85 * inches * rows
    return pyplot.subplots(rows, columns, figsize=shape, layout="constrained", **options)[1]
