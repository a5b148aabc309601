"""Wasserstein barycenters, on a fixed support or a free one."""
