"""What the notebooks share: the data, a reduced size for tests, a stopwatch and plots."""

import os
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import jaxscreen as js  # noqa: E402
from benchmarks import data  # noqa: E402
from jaxscreen.bench.harness import clock

__all__ = ["data", "error_bars", "legend", "log_axes", "panels", "s0", "size", "span", "timed"]

# The notebooks push solvers until they fail, and report the failures themselves.
warnings.simplefilter("ignore", js.ConvergenceWarning)
pyplot.rcParams.update({"figure.dpi": 64, "font.size": 11})


def size(full, quick):
    """`full`, or `quick` when the environment sets JAXSCREEN_QUICK."""
    return quick if os.environ.get("JAXSCREEN_QUICK") else full


def s0(n):
    """The Spar-Sink paper's unit for the number of sampled pairs."""
    return n * np.log(n) ** 4 / 1000


def timed(function, *arguments, **options):
    """A call's result and its seconds. A call that compiled is made again."""
    events = []

    def listen(event, duration, **details):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        first = clock(lambda: function(*arguments, **options))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    if any(event.endswith("backend_compile_duration") for event in events):
        return clock(lambda: function(*arguments, **options))
    return first


def span(values, form=".3g"):
    """The least and the greatest of some numbers, as text."""
    return f"{np.min(values):{form}} to {np.max(values):{form}}"


def panels(rows, columns, inches=3.4, **options):
    """A grid of axes."""
    shape = inches * columns, 0.85 * inches * rows
    return pyplot.subplots(rows, columns, figsize=shape, layout="constrained", **options)[1]


def error_bars(panel, x, trials, **style):
    """Draw the mean of each row of `trials` against `x`, with its standard error."""
    trials = np.asarray(trials)
    errors = trials.std(1) / np.sqrt(max(trials.shape[1] - 1, 1))
    panel.errorbar(x, trials.mean(1), errors, marker="o", markersize=4, capsize=3, **style)


def log_axes(panel, ticks, **labels):
    """Make both axes logarithmic, with these ticks along x."""
    panel.set(xscale="log", yscale="log", xlim=(ticks[0] / 1.2, ticks[-1] * 1.2), **labels)
    panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.set_xticks([], minor=True)


def legend(panel, columns=3):
    """Put a panel's legend above its whole figure."""
    entries = panel.get_legend_handles_labels()
    panel.figure.legend(*entries, loc="outside upper center", ncols=columns)
