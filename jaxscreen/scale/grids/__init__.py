"""Kernels on regular grids."""
