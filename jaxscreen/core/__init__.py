"""The scaling loop, its derivative rule, validation and results."""
