"""Fast optimal transport in JAX that says how good each answer is."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxscreen import costs, gaussians, soft
from jaxscreen.barycenters.fixed import barycenter, nys_barycenter, spar_barycenter
from jaxscreen.barycenters.free import free_barycenter
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.core.solution import Solution
from jaxscreen.core.status import Status
from jaxscreen.device import tuned_for
from jaxscreen.exact.assignment import Assignment, assignment
from jaxscreen.exact.bounds import Certificate, certify
from jaxscreen.exact.wasserstein import wasserstein
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.geometry.factored import Factored
from jaxscreen.geometry.grid import Grid
from jaxscreen.losses.distances import wfr_distance
from jaxscreen.losses.divergence import divergence
from jaxscreen.losses.layer import balance, log_balance
from jaxscreen.losses.monge import monge_gap
from jaxscreen.losses.pairs import all_pairs, pad, pairwise
from jaxscreen.losses.sliced import sliced
from jaxscreen.numerics.memory import memory_limit
from jaxscreen.numerics.warning import ConvergenceWarning
from jaxscreen.quadratic.barycenter import GromovBarycenter, gromov_barycenter
from jaxscreen.quadratic.gromov import gromov
from jaxscreen.solvers.greenkhorn import greenkhorn
from jaxscreen.solvers.low_rank import low_rank
from jaxscreen.solvers.low_rank.factors import factorize
from jaxscreen.solvers.nys_sink import nys_sink
from jaxscreen.solvers.screenkhorn import screenkhorn
from jaxscreen.solvers.semidiscrete import Semidiscrete, semidiscrete
from jaxscreen.solvers.sinkhorn import sinkhorn
from jaxscreen.solvers.spar_sink import spar_sink
from jaxscreen.validation.relative import relative

if TYPE_CHECKING:
    from jaxscreen import apps

__version__ = "0.1.0"

__all__ = [
    "Assignment",
    "Barycenter",
    "Certificate",
    "ConvergenceWarning",
    "Factored",
    "Grid",
    "GromovBarycenter",
    "PointCloud",
    "Semidiscrete",
    "Solution",
    "Status",
    "all_pairs",
    "apps",
    "assignment",
    "balance",
    "barycenter",
    "certify",
    "costs",
    "divergence",
    "factorize",
    "free_barycenter",
    "gaussians",
    "greenkhorn",
    "gromov",
    "gromov_barycenter",
    "log_balance",
    "low_rank",
    "memory_limit",
    "monge_gap",
    "nys_barycenter",
    "nys_sink",
    "pad",
    "pairwise",
    "relative",
    "screenkhorn",
    "semidiscrete",
    "sinkhorn",
    "sliced",
    "soft",
    "spar_barycenter",
    "spar_sink",
    "tuned_for",
    "wasserstein",
    "wfr_distance",
]


def __getattr__(name: str) -> ModuleType:
    """The applications import optax, so they load on first use."""
    if name != "apps":
        raise AttributeError(f"module 'jaxscreen' has no attribute {name!r}")
    return importlib.import_module("jaxscreen.apps")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
