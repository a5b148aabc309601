"""Gromov-Wasserstein problems, whose objective is quadratic in the plan."""
