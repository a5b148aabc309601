"""The papers' applications. Each takes any `solver=`. The plots need the `plot` extra."""

from jaxscreen.apps.adaptation import adapt
from jaxscreen.apps.cardiac import end_diastole, frame_distances, mds
from jaxscreen.apps.clustering import kmeans
from jaxscreen.apps.color import transfer_colors
from jaxscreen.apps.discriminant import wda
from jaxscreen.apps.plots import plot_barycenters, plot_cycle, plot_matching, plot_plan

__all__ = [
    "adapt",
    "end_diastole",
    "frame_distances",
    "kmeans",
    "mds",
    "plot_barycenters",
    "plot_cycle",
    "plot_matching",
    "plot_plan",
    "transfer_colors",
    "wda",
]
