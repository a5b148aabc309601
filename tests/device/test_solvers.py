"""The other solvers, each with a problem whose answer is known."""

import numpy as np

import jaxscreen as js
from jaxscreen.bench.reference import screenkhorn
from tests.device import problems, reference
from tests.device.checks import (
    ROUNDED,
    SOLVED,
    assert_close,
    assert_converged,
    assert_reports_its_plan,
    assert_solves,
)
from tests.device.plans import assert_methods_agree
from tests.device.problems import EPSILON, M, N
from tests.device.reference import squared_distances, uniform, wide


def test_greenkhorn_finds_the_plan_of_sinkhorn():
    x, y, a, b = problems.clouds()
    cost = np.float32(squared_distances(x, y))
    assert_solves(js.greenkhorn(cost, a, b, epsilon=EPSILON), wide(cost), a, b, EPSILON)


def test_screenkhorn_finds_the_screened_plan():
    x, y, _, _ = problems.clouds()
    cost = np.float32(squared_distances(x, y))
    solution = js.screenkhorn(cost, epsilon=0.2, budget=20)
    plan = assert_reports_its_plan(solution, cost, uniform(N), uniform(M))
    assert int(solution.status) == js.Status.APPROXIMATE
    assert np.count_nonzero(solution.screening.rows) == 20
    assert_close(plan, screenkhorn(np.exp(wide(cost) / -0.2), 20), SOLVED)


def test_spar_sink_solves_the_problem_on_the_pairs_that_it_drew():
    samples = 900
    x, y, a, b = problems.clouds()
    cost = squared_distances(x, y)
    cloud = js.PointCloud(x, y)
    options = {"key": problems.key(), "samples": samples, "sampling": "importance"}
    solution = js.spar_sink(cloud, a, b, epsilon=0.2, **options)
    plan = assert_reports_its_plan(solution, cost, a, b)
    importance = np.sqrt(np.outer(a, b))
    chances = np.minimum(1, samples * importance / importance.sum())
    sketch = np.where(plan > 0, cost + 0.2 * np.log(chances), np.inf)
    assert_converged(solution)
    assert abs(np.count_nonzero(plan) - samples) < 0.1 * samples
    assert_close(plan, reference.sinkhorn(sketch, a, b, 0.2), SOLVED)
    assert_close(solution.plan.bcoo().todense(), plan, ROUNDED)
    assert_methods_agree(solution.plan, plan, cost)


def test_nys_sink_finds_the_plan_of_sinkhorn_when_the_kernel_is_smooth():
    x, y, a, b = problems.clouds(dimension=1)
    cost = np.float32(squared_distances(x, y))
    solution = js.nys_sink(cost, a, b, key=problems.key(), epsilon=0.3, rank=16)
    assert_solves(solution, wide(cost), a, b, 0.3)


def test_low_rank_pairs_separated_clusters():
    centres = 4 * np.eye(4, 3, dtype=np.float32)
    rows = np.arange(N) % 4
    columns = np.arange(M) % 4
    x = centres[rows] + problems.points(0, N, 3)
    y = centres[columns] + problems.points(1, M, 3)
    cost = squared_distances(x, y)
    solution = js.low_rank(js.PointCloud(x, y), key=problems.key(), rank=4)
    plan = assert_reports_its_plan(solution, cost, uniform(N), uniform(M))
    factors = solution.plan
    assert_converged(solution)
    assert_close(plan, wide(factors.q) / wide(factors.g) @ wide(factors.r).T, ROUNDED)
    assert_close(plan, 4 * np.equal.outer(rows, columns) / (N * M), SOLVED)
    assert_methods_agree(solution.plan, plan, cost)


def test_gromov_matches_a_cloud_with_an_isometric_copy():
    x = problems.points(0, 20, 3) * np.float32([3, 2, 1])
    order = np.random.default_rng(0).permutation(20)
    rotation, _ = np.linalg.qr(problems.points(1, 3, 3))
    y = x[order] @ rotation + 2
    solution = js.gromov(js.PointCloud(x), js.PointCloud(y), epsilon=0.02)
    assert_converged(solution)
    assert_close(solution.plan.dense(), np.eye(20)[order].T / 20, 10 * SOLVED)


def test_gromov_reports_a_stationary_plan_and_its_distortion():
    x, y, _, _ = problems.clouds(20, 20)
    weights = uniform(20), uniform(20)
    solution = js.gromov(js.PointCloud(x), js.PointCloud(y), epsilon=0.05)
    plan = wide(solution.plan.dense())
    cost = reference.distortions(squared_distances(x, x), squared_distances(y, y), plan)
    assert_converged(solution)
    assert_close(solution.transport_cost, reference.price(plan, cost), SOLVED)
    assert_close(solution.objective, reference.objective(plan, cost, *weights, 0.05), SOLVED)
    assert_close(plan, reference.sinkhorn(2 * cost, *weights, 0.05), 4 * SOLVED)
