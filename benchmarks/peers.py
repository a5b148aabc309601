"""The peers of `jaxscreen-bench`, and those that only the races here use."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxscreen.bench.harness import Peer
from jaxscreen.bench.peers import (
    OTT_SETTINGS,
    compiled,
    ott_barycenter,
    ott_error,
    ott_grid,
    ott_loss,
    ott_name,
    ott_options,
    ott_sinkhorn,
    ott_solve,
    plan_error,
    pot_sinkhorn,
)

__all__ = [
    "OTT_SETTINGS",
    "compiled",
    "ott_barycenter",
    "ott_error",
    "ott_grid",
    "ott_loss",
    "ott_name",
    "ott_options",
    "ott_sinkhorn",
    "ott_solve",
    "plan_error",
    "pot_sinkhorn",
    "regot",
]


def regot(cost: np.ndarray, a: np.ndarray, b: np.ndarray, epsilon: float, method: str) -> Peer:
    def build(threshold: float, cap: int) -> Callable[[], Any]:
        import regot

        solve, matrix = getattr(regot, f"sinkhorn_{method}"), np.asfortranarray(cost)
        return lambda: solve(matrix, a, b, epsilon, tol=threshold, max_iter=cap).plan

    name = f"RegOT {method.replace('_', ' ')}"
    return Peer(name, build, lambda plan: plan_error(plan, a, b), 1e-4 / len(b) ** 0.5)
