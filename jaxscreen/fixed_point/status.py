"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """Why a solver stopped. Results hold it as an integer array; `Status(int(s))` names it."""

    CONVERGED = 0
    """The error is at most `tol` and every output is finite."""
    APPROXIMATE = 1
    """The reduced problem is solved, yet the plan's marginal error is above `tol`."""
    MAX_ITER = 2
    """`max_iter` ran out."""
    STALLED = 3
    """The error stopped falling, or a value left the range of the floating-point type."""
    INFEASIBLE = 4
    """No plan on the allowed pairs has the given marginals."""
    INVALID_INPUT = 5
    """An argument held a bad value under a transform. The outputs are NaN."""


class ConvergenceWarning(RuntimeWarning):
    """A call outside any transform ended in `MAX_ITER`, `STALLED` or `INFEASIBLE`."""
