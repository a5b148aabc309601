"""A picture of some runs' times. It needs the `plot` extra."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxscreen.bench.results import Run
from jaxscreen.bench.text import printable


def formats() -> list[str]:
    """Returns the file endings that `draw` can write."""
    from matplotlib.backend_bases import FigureCanvasBase

    return list(FigureCanvasBase.get_supported_filetypes())


def _literal(label: str) -> str:
    """Returns a label in which Matplotlib finds no formula and no control character."""
    return printable(label).replace("$", r"\$")


def draw(path: Path, runs: Mapping[str, Run]) -> Path:
    """Draws median times with their range, and each run's fastest peers.

    Returns the file that it wrote, which ends in `.png` if `path` has no ending.
    """
    from matplotlib.figure import Figure

    timed = {
        _literal(label): [row for row in run["rows"] if row.get("seconds")]
        for label, run in runs.items()
    }
    names = list(dict.fromkeys(row["name"] for rows in timed.values() for row in rows))
    figure = Figure(figsize=(11, 1.5 + 0.3 * len(names)), layout="constrained")
    axes = figure.subplots()
    for k, (label, rows) in enumerate(timed.items()):
        places = np.array([names.index(row["name"]) for row in rows]) + 0.4 * k / len(runs)
        median, least, most = (
            np.array([row.get(key) or row["seconds"] for row in rows], float)
            for key in ("seconds", "least", "most")
        )
        spread = np.abs([median - least, most - median])
        axes.errorbar(median, places, xerr=spread, fmt="o", color=f"C{k}", label=label)
        peers = [row.get("best_peer", {}).get("seconds") or np.nan for row in rows]
        if not np.isnan(peers).all():
            axes.plot(peers, places, "x", color=f"C{k}", label=f"fastest peer of {label}")
    axes.set(xscale="log", xlabel="seconds")
    axes.set_yticks(range(len(names)), list(map(_literal, names)))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4)
    path = path if path.suffix else path.with_suffix(".png")
    figure.savefig(path, dpi=80)
    return path
