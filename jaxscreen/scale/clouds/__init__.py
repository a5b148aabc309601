"""Kernels that compute their cost from points, and never hold it."""
