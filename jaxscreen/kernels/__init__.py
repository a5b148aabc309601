"""Costs as operators: dense, streamed and sparse, behind one protocol."""
