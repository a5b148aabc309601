"""Floats, pytrees, control flow, batching and compilation. Nothing here knows transport."""
