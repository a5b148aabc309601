"""Losses and distances built on a solver."""
