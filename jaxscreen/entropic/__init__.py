"""The entropic problem in normal form: its sweep, its plan and its derivative."""
