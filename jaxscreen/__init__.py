"""Fast optimal transport in JAX that says how good each answer is."""

from jaxscreen import costs
from jaxscreen.batching import pad, pairwise
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import ConvergenceWarning, Status
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.losses import divergence
from jaxscreen.solvers.screenkhorn import screenkhorn
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.solvers.spar_sink import spar_sink

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "PointCloud",
    "Solution",
    "Status",
    "costs",
    "divergence",
    "pad",
    "pairwise",
    "screenkhorn",
    "sinkhorn",
    "spar_sink",
]
