"""`ConvergenceWarning`, the library's one warning, and raising it at the caller's line."""

import os
import sys
import warnings


class ConvergenceWarning(RuntimeWarning):
    """A call outside any transform failed, or gave an answer that is far from exact."""


def warn(message: str) -> None:
    """Gives a `ConvergenceWarning` that points at the user's line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)
