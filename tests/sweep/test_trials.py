"""A seeded slice of the sweep, and proof that its checks can fail."""

import dataclasses

import numpy as np
import pytest

import jaxscreen as js
from tests import helpers as h
from tests.sweep import checks, draw, kinds, reference

QUICK = (
    "sinkhorn: matrix 3",
    "sinkhorn: grid 2",
    "barycenter: matrix",
    "barycenter, debiased: grid",
    "divergence: cloud",
    "gradients: transport_cost",
    "wasserstein: matrix 3",
    "assignment",
    "partial",
    "balance",
    "gromov: clouds",
    "default sinkhorn: cloud",
    "gradient of sinkhorn",
)
# How many seeds stall: beside a far, light point, and on a kernel of too low a rank.
MAY_FAIL = {"barycenter: cloud": 1, "gradient of nys_sink": 2}
APPROXIMATE = "screenkhorn", "barycenter, debiased"
# Between close histograms, the rounding of an exact plan's tiny cost is near the limit of 1e-4.
MOST_APPROXIMATE = {"exact_plan": 3}


@pytest.mark.parametrize("kind", h.some_quick([k for k in kinds.KINDS if "harsh" not in k], QUICK))
def test_no_output_is_wrong(kind):
    """Each twist is drawn twice."""
    outcomes = [kinds.run(kind, seed) for seed in range(12)]
    assert not [outcome for outcome in outcomes if outcome.startswith("WRONG")]
    # A trial asks for its reference only after the library has converged.
    solved = {"CONVERGED", "APPROXIMATE", "no reference"}
    assert sum(outcome not in solved for outcome in outcomes) <= MAY_FAIL.get(kind, 0)
    if not kind.startswith(APPROXIMATE):
        assert outcomes.count("APPROXIMATE") <= MOST_APPROXIMATE.get(kind, 2)


@pytest.mark.parametrize("seed", [1809, 3383])
def test_a_row_that_relied_on_a_light_column_gets_its_potential(seed):
    assert kinds.run("sinkhorn: matrix 3", seed, "plain") == "CONVERGED"


@pytest.mark.parametrize(("kind", "seed"), [("sinkhorn: cloud 16", 202), ("gromov: clouds", 40)])
def test_a_light_point_whose_costs_round_by_more_than_epsilon(kind, seed):
    assert kinds.run(kind, seed, "light") == "CONVERGED"


@pytest.mark.parametrize(("seed", "status"), [(705, "STALLED"), (2051, "CONVERGED")])
def test_a_relaxed_plan_of_huge_mass_or_with_light_points(seed, status):
    assert kinds.run("sinkhorn, unbalanced: matrix 3", seed, "plain") == status


@pytest.mark.parametrize(("kind", "seed"), [("sinkhorn: stencil 2", 97), ("barycenter: grid", 417)])
def test_sparse_images_converge_at_a_small_epsilon(kind, seed):
    assert kinds.run(kind, seed, "plain") == "CONVERGED"


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("partial", 263),
        ("exact_gromov", 118),
        ("gromov: matrices", 449),
        ("gromov: clouds, unbalanced", 346),
    ],
)
def test_weights_and_units_of_extreme_size(kind, seed):
    assert kinds.run(kind, seed, "plain") == "CONVERGED"


@pytest.mark.parametrize("kind", ["sinkhorn: matrix 3", "barycenter: matrix"])
def test_no_output_is_wrong_in_float64(kind, x64):
    test_no_output_is_wrong(kind)


def test_a_poor_start_in_float64_is_priced_right(x64):
    cost, a, b = h.problem()
    rough = h.SOLVERS["spar_sink"](cost, a, b, epsilon=2e-3)
    for unit in 1, 1e25:
        init = unit * rough.f, unit * rough.g
        sol = js.sinkhorn(unit * cost, a, b, epsilon=unit * 2e-3, init=init)
        assert abs(sol.transport_cost / np.vdot(h.dense(sol), unit * cost) - 1) < 1e-12


def test_the_references_agree_with_textbook_iterations():
    cost, a, b = h.problem()
    exact = reference.transport(cost, a, 2 * b, 0.02, (0.5, 3.0), "entropy")
    plan = h.reference_plan(cost, a, 2 * b, 0.02, (0.5, 3.0), "entropy")
    assert h.l1(exact.plan, plan) < 1e-7
    assert (
        abs(exact.objective - h.objective(plan, cost, a, 2 * b, 0.02, (0.5, 3.0), "entropy")) < 1e-7
    )


@pytest.mark.parametrize("field", ["transport_cost", "objective", "f", "g"])
def test_a_spoiled_output_is_caught(field):
    x, y, a, b = h.clouds()
    drawn = draw.Drawn(
        js.PointCloud(x, y), h.distances(x, y), a, b, np.ptp(h.distances(x, y)), x, y
    )
    sol = js.sinkhorn(drawn.given, a, b, epsilon=0.05)
    checks.check_solution(sol, drawn, 0.05)
    with pytest.raises(checks.Wrong):
        checks.check_solution(
            dataclasses.replace(sol, **{field: 1.02 * getattr(sol, field)}), drawn, 0.05
        )
