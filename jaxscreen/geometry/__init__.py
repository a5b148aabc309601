"""Costs and the supports they act on."""
