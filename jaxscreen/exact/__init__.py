"""Certified bounds on the cost without entropy."""
