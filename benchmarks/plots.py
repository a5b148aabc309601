"""A picture of one or two runs."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def draw(path: Path, runs: dict[str, list[dict[str, Any]]]) -> None:
    """Median times with their range, and each run's fastest peers."""
    timed = {label: [row for row in rows if "seconds" in row] for label, rows in runs.items()}
    names = list(dict.fromkeys(row["name"] for rows in timed.values() for row in rows))
    figure = Figure(figsize=(11, 1.5 + 0.3 * len(names)), layout="constrained")
    axes = figure.subplots()
    for k, (label, rows) in enumerate(timed.items()):
        places = np.array([names.index(row["name"]) for row in rows]) + 0.2 * k
        median, least, most = (
            np.array([row.get(key, row["seconds"]) for row in rows], float)
            for key in ("seconds", "least", "most")
        )
        spread = median - least, most - median
        axes.errorbar(median, places, xerr=spread, fmt="o", color=f"C{k}", label=label)
        peers = [row.get("best_peer", {}).get("seconds", np.nan) for row in rows]
        if not np.isnan(peers).all():
            axes.plot(peers, places, "x", color=f"C{k}", label=f"fastest peer of {label}")
    axes.set(xscale="log", xlabel="seconds", yticks=range(len(names)), yticklabels=names)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
