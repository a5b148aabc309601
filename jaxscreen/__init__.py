"""Fast optimal transport in JAX that says how good each answer is."""

from jaxscreen import costs
from jaxscreen.barycenters.fixed import barycenter, spar_barycenter
from jaxscreen.barycenters.free import free_barycenter
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.batching import pad, pairwise
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import ConvergenceWarning, Status
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.grid import Grid
from jaxscreen.losses import divergence, wfr_distance
from jaxscreen.solvers.screenkhorn import screenkhorn
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.solvers.spar_sink import spar_sink

__version__ = "0.1.0"

__all__ = [
    "Barycenter",
    "ConvergenceWarning",
    "Grid",
    "PointCloud",
    "Solution",
    "Status",
    "barycenter",
    "costs",
    "divergence",
    "free_barycenter",
    "pad",
    "pairwise",
    "screenkhorn",
    "sinkhorn",
    "spar_barycenter",
    "spar_sink",
    "wfr_distance",
]
