"""Differentiable sorting and selection, as transport from values to places.

The values along `axis` are first scaled to [0, 1], so epsilon has no units. Each function tends to
NumPy's as epsilon falls, and gives equal values equal results.
"""

from jaxscreen.soft.ordering import rank, sort
from jaxscreen.soft.selection import quantile, top_k

__all__ = ["quantile", "rank", "sort", "top_k"]
