"""Ground costs for `PointCloud` and `Grid`. Any JAX function of two points serves as well."""

from jaxscreen.geometry.costs import cosine, euclidean, manhattan, per_axis, sqeuclidean, wfr

__all__ = ["cosine", "euclidean", "manhattan", "per_axis", "sqeuclidean", "wfr"]
