"""Drawn problems for every public function, checked in float64: `python -m tests.sweep`."""
