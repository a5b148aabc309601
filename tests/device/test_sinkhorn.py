"""`sinkhorn` on the inputs where an accelerator's arithmetic or memory could go wrong."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscreen as js
from tests.device import problems, reference
from tests.device.checks import (
    ROUNDED,
    SOLVED,
    assert_close,
    assert_converged,
    assert_solves,
)
from tests.device.problems import EPSILON, M, N
from tests.device.reference import squared_distances, wide


@contextlib.contextmanager
def compilations():
    """Yields a list that gains the name of each program that is compiled or loaded."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_two_clouds():
    x, y, a, b = problems.clouds()
    solution = js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=EPSILON)
    assert_solves(solution, squared_distances(x, y), a, b, EPSILON)


def test_an_epsilon_at_which_the_kernel_underflows_in_float32():
    x, y, a, b = problems.clouds()
    solution = js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=2e-3)
    assert_solves(solution, squared_distances(x, y), a, b, 2e-3, share=2 * SOLVED)


def test_points_of_zero_weight_get_no_mass_wherever_they_lie():
    x, y, a, b = problems.clouds()
    cost = squared_distances(x, y)
    a[::5] = 0
    b[::7] = 0
    x[a == 0] = 1e6
    a /= a.sum()
    b /= b.sum()
    solution = js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=EPSILON)
    plan = wide(solution.plan.dense())
    assert_converged(solution)
    assert not plan[np.outer(a, b) == 0].any()
    assert_close(plan, reference.sinkhorn(cost, a, b, EPSILON), SOLVED)
    assert_close(solution.transport_cost, reference.price(plan, cost), ROUNDED)


def test_eager_calls_on_device_arrays_of_two_shapes_share_one_program():
    first = jax.device_put(problems.clouds())
    x, y, a, b = jax.device_put(problems.clouds(37, 55))
    js.sinkhorn(js.PointCloud(*first[:2]), *first[2:], epsilon=EPSILON)
    with compilations() as names:
        solution = js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=EPSILON)
        jax.jit(lambda x: x + 1)(x)  # shows that a compilation would be seen
    assert len(names) == 1, names
    assert solution.f.devices() == x.devices()
    assert_solves(solution, squared_distances(x, y), wide(a), wide(b), EPSILON)


def test_a_solve_that_runs_out_of_sweeps_warns():
    x, y, a, b = problems.clouds()
    with pytest.warns(js.ConvergenceWarning):
        solution = js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=2e-3, max_iter=3)
    assert int(solution.status) == js.Status.MAX_ITER
    error = reference.marginal_error(wide(solution.plan.dense()), a, b)
    assert_close(solution.marginal_error, error, SOLVED)


def test_a_cloud_in_many_dimensions_with_a_relative_epsilon():
    """Beyond eight dimensions, the squared distances come from a matrix product."""
    x, y, a, b = problems.clouds(dimension=32)
    cost = squared_distances(x, y)
    solution = js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=js.relative(0.02, to="mean"))
    assert_close(solution.epsilon, 0.02 * cost.mean(), ROUNDED)
    assert_solves(solution, cost, a, b, 0.02 * cost.mean())


def test_a_streamed_cloud_whose_cost_is_the_users_matrix_product():
    """The product names no precision, so an accelerator would by default round its inputs."""
    x, y, a, b = problems.clouds(dimension=16)
    mixing = jnp.asarray(problems.points(4, 32, 16) - 0.5)

    def metric(p, q):
        return jnp.sum((mixing @ (p - q)) ** 2)

    solution = js.sinkhorn(js.PointCloud(x, y, metric, chunk=20), a, b, epsilon=0.1)
    cost = squared_distances(x @ wide(mixing).T, y @ wide(mixing).T)
    assert_solves(solution, cost, a, b, 0.1)


def test_relaxed_marginals_of_unequal_mass():
    rho = 0.3
    x, y, a, b = problems.clouds()
    b *= 1.5
    cost = squared_distances(x, y)
    solution = js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=EPSILON, rho=rho)
    exact = reference.relaxed(cost, a, b, EPSILON, rho)
    value = reference.objective(exact, cost, a, b, EPSILON) + rho * reference.violation(exact, a, b)
    assert_converged(solution)
    assert_close(solution.plan.dense(), exact, SOLVED)
    assert_close(solution.transport_cost, reference.price(exact, cost), SOLVED)
    assert_close(solution.objective, value, SOLVED)


def test_a_batch_on_a_shared_cost():
    """Only the weights are batched, so a sweep is a product of two matrices."""
    x, y, _, _ = problems.clouds()
    cost = np.float32(squared_distances(x, y))
    sources = problems.weights(4, 16, N)
    targets = problems.weights(5, 16, M)

    def solve(cost, a, b):
        solution = js.sinkhorn(cost, a, b, epsilon=EPSILON)
        return solution.plan.dense(), solution.converged

    plans, converged = jax.jit(jax.vmap(solve, (None, 0, 0)))(cost, sources, targets)
    assert np.all(converged)
    for plan, a, b in zip(wide(plans), sources, targets, strict=True):
        assert reference.marginal_error(plan, a, b) < 1.1e-4
        assert_close(plan, reference.sinkhorn(cost, a, b, EPSILON), SOLVED)


def test_pairwise_solves_between_all_histograms():
    """The test above batches `sinkhorn`, so this takes a solver that compiles sooner."""
    x, y, _, _ = problems.clouds()
    cost = np.float32(squared_distances(x, y))
    sources = problems.weights(4, 4, N)
    targets = problems.weights(5, 4, M)
    found = js.pairwise(cost, sources, targets, solver=js.greenkhorn, epsilon=EPSILON)
    assert_converged(found)
    for i, j in np.ndindex(4, 4):
        exact = reference.sinkhorn(cost, sources[i], targets[j], EPSILON)
        value = reference.objective(exact, cost, sources[i], targets[j], EPSILON)
        assert_close(wide(found.transport_cost)[i, j], reference.price(exact, cost), SOLVED)
        assert_close(wide(found.objective)[i, j], value, SOLVED)
