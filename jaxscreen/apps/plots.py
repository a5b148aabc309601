"""Pictures of results. Each function draws on a new figure, or on `axes`, and returns the axes."""

from typing import Any

import numpy as np

from jaxscreen.apps.cardiac import mds
from jaxscreen.apps.samples import as_samples
from jaxscreen.numerics.arrays import ArrayLike


def _axes(axes: Any, count: int = 1, columns: int = 1, inches: float = 3.5) -> Any:
    """Returns a flat array of `count` axes."""
    if axes is not None:
        if np.size(axes) < count:
            raise ValueError(f"`axes` must hold {count} axes; got {np.size(axes)}")
        return np.ravel(axes)
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib; install jaxscreen's `plot` extra") from error
    rows = -(-count // columns)
    size = inches * columns, inches * rows
    return np.ravel(pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1])


def _matrix(solution: Any) -> np.ndarray:
    plan = getattr(solution, "plan", solution)
    if getattr(plan, "batch_shape", None) != ():
        raise ValueError("`solution` must be one Solution or plan, not a batch or an array")
    return np.asarray(plan.dense())


def plot_plan(solution: Any, axes: Any = None) -> Any:
    """Draws the plan on a square-root scale. Sort the points first to see its structure."""
    matrix = _matrix(solution)
    panel = _axes(axes)[0]
    panel.imshow(np.sqrt(np.maximum(matrix, 0)), cmap="Blues", aspect="auto")
    panel.set(xlabel="target", ylabel="source")
    return panel


def plot_matching(
    solution: Any, x: ArrayLike, y: ArrayLike, axes: Any = None, *, lines: int = 500
) -> Any:
    """Draws two clouds in their first two coordinates, joined by the `lines` heaviest pairs."""
    matrix = _matrix(solution)
    ends = [np.asarray(as_samples(x, "x")), np.asarray(as_samples(y, "y"))]
    if tuple(map(len, ends)) != matrix.shape:
        raise ValueError(f"`x` and `y` must have {matrix.shape} points, as the plan does")
    # Points on a line are drawn at two heights.
    x, y = (np.column_stack([z, np.full(len(z), k)])[:, :2] for k, z in enumerate(ends))
    panel = _axes(axes)[0]
    heaviest = np.argsort(matrix, axis=None)[-lines:]
    for i, j in zip(*np.unravel_index(heaviest, matrix.shape), strict=True):
        shade = np.clip(matrix[i, j] / matrix.flat[heaviest[-1]], 0, 1)
        panel.plot(*np.column_stack([x[i], y[j]]), "k", linewidth=0.6, alpha=0.7 * float(shade))
    panel.scatter(*x.T, s=10, zorder=2, label="x")
    panel.scatter(*y.T, s=10, zorder=2, label="y")
    return panel


def plot_barycenters(barycenters: Any, axes: Any = None, *, titles: Any = None) -> Any:
    """Draws a batch of histograms or a batched `Barycenter`: (k, bins) as curves, 3-D as images."""
    histograms = np.asarray(getattr(barycenters, "histogram", barycenters))
    if histograms.ndim not in (2, 3):
        raise ValueError(
            f"`barycenters` must have shape (k, bins) or (k, height, width); got {histograms.shape}"
        )
    panels = _axes(axes, len(histograms), min(len(histograms), 10), 1.2)
    for k, (panel, histogram) in enumerate(zip(panels, histograms, strict=False)):
        if histogram.ndim == 2:
            panel.imshow(histogram, cmap="gray_r")
        else:
            panel.plot(histogram)
        panel.set(xticks=[], yticks=[], title="" if titles is None else str(titles[k]))
    for panel in panels[len(histograms) :] if axes is None else ():
        panel.set_axis_off()
    return panels


def plot_cycle(distances: ArrayLike, axes: Any = None) -> Any:
    """Draws a matrix from `frame_distances`, and its frames in two dimensions, coloured by time."""
    points = np.asarray(mds(distances))
    panels = _axes(axes, 2, 2)
    left, right = panels[:2]
    apart = np.where(np.eye(len(points), dtype=bool), np.nan, distances)
    left.figure.colorbar(left.imshow(apart), shrink=0.7)
    left.set(xlabel="frame", ylabel="frame", title="distance")
    right.plot(*points.T, color="grey", linewidth=0.7)
    dots = right.scatter(*points.T, c=np.arange(len(points)), cmap="plasma", zorder=2)
    right.figure.colorbar(dots, shrink=0.7, label="frame")
    right.set(xticks=[], yticks=[], title="embedding")
    return panels
