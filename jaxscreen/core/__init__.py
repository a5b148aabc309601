"""Kernels, Sinkhorn's iteration, plans and derivatives. Nothing here knows grids or tiles."""
