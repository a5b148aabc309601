"""Kernels on regular grids, which never hold the n x n cost.

`separable.py` and `per_axis.py` are for a cost that is a sum over the axes, with `bands.py` for
large grids. `stencil.py` is for any other cost of the displacement. `base.py` has what they share,
and `tiling.py` cuts a grid into tiles.
"""
