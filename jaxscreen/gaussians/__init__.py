"""Transport between Gaussians under the squared Euclidean cost, which needs no samples."""

from jaxscreen.gaussians.mean import GaussianBarycenter, barycenter
from jaxscreen.gaussians.pair import distance, transport

__all__ = ["GaussianBarycenter", "barycenter", "distance", "transport"]
