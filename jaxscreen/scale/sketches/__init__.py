"""Sparse and low-rank kernels, and the sampling that makes them."""
