"""Ground costs for `PointCloud`. Any JAX function of two points serves as well."""

from jaxscreen.geometry.costs import cosine, euclidean, manhattan, sqeuclidean

__all__ = ["cosine", "euclidean", "manhattan", "sqeuclidean"]
