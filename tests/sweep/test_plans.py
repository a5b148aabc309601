"""Converged implies right, on seeded problems with wild scales, weights and forbidden pairs."""

import dataclasses

import numpy as np
import pytest

import jaxscreen as js
from tests import helpers as h
from tests.sweep import plans as problems

CASES = [(name, (h.N, h.M), None) for name in h.SOLVERS] + [
    ("sinkhorn", (1, 9), None),
    ("sinkhorn", (90, 130), None),
    ("sinkhorn", (h.N, h.M), "kl"),
    ("sinkhorn", (h.N, h.M), "entropy"),
    ("spar_sink", (h.N, h.M), "kl"),
]


@pytest.mark.parametrize(("name", "shape", "relaxed"), CASES, ids=str)
def test_no_answer_fails_an_independent_check(name, shape, relaxed):
    outcomes = [problems.trial(seed, name, shape, relaxed) for seed in range(30)]
    assert not [(seed, fault) for seed, (_, fault) in enumerate(outcomes) if fault]
    statuses = [status for status, _ in outcomes]
    assert statuses.count("CONVERGED") + statuses.count("APPROXIMATE") >= 10
    if name == "sinkhorn":
        assert statuses.count("MAX_ITER") + statuses.count("STALLED") <= 4


@pytest.mark.parametrize(
    "case",
    [
        (2060, "sinkhorn", (h.N, h.M), "entropy"),  # a capped entry at a weight of 1e-23
        (85, "sinkhorn", (1, 9), "entropy"),  # unreachable points, with rho far below epsilon
        (1078, "spar_sink", (7, 2), "kl"),  # no point with weight has an allowed pair
        (101542, "sinkhorn", (7, 2), "entropy"),  # an empty row whose target overflows
        (103986, "sinkhorn", (7, 2), "entropy"),  # a plan with 1e-11 of the mass
        (640, "nys_sink", (h.N, h.M), None),  # potentials of 6,000 epsilons
        (5122, "low_rank", (7, 2), None),  # two equal rows, and distant ones without weight
    ],
    ids=str,
)
def test_rare_cases(case):
    assert problems.trial(*case)[1] is None


def test_the_check_catches_wrong_answers():
    given, options = h.problem(dtype=np.float32), {"epsilon": 0.1}
    sol, early = (js.sinkhorn(*given, epsilon=0.1, tol=tol) for tol in (1e-4, 1e-2))
    for answer, fault in (
        (sol, None),
        (early, "wrong marginals"),
        (js.sinkhorn(*given, epsilon=0.101), "not the plan of its potentials"),
        (
            dataclasses.replace(sol, transport_cost=1.01 * sol.transport_cost),
            "wrong transport cost",
        ),
        (dataclasses.replace(sol, status=js.Status.INFEASIBLE), "a plan exists"),
    ):
        assert problems.fault("sinkhorn", answer, *given, options) == fault
