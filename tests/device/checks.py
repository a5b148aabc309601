"""Comparisons of a result from the device with float64."""

import jax
import numpy as np

import jaxscreen as js
from tests.device import reference
from tests.device.reference import wide

# Solves stop at a marginal error of 1e-4, which moves a plan by a few times as much.
SOLVED = 5e-4
# Float32 arithmetic stays well within this. The ten bits of TF32 do not.
ROUNDED = 2e-5


def assert_close(found, exact, share):
    """Asserts that the L1 error is at most this share of the L1 norm of `exact`."""
    if isinstance(found, jax.Array):
        assert found.dtype == np.float32
    assert np.shape(found) == np.shape(exact)
    error = np.abs(wide(found) - exact).sum() / np.abs(exact).sum()
    assert error <= share, f"the relative error is {error:.2g}, which is above {share:g}"


def assert_converged(result):
    """Asserts that every member of a result has converged."""
    names = {js.Status(int(status)).name for status in np.ravel(result.status)}
    assert names == {"CONVERGED"}


def assert_reports_its_plan(solution, cost, a, b):
    """Asserts that the cost and the marginal error are those of the plan, which it returns."""
    plan = wide(solution.plan.dense())
    assert_close(solution.transport_cost, reference.price(plan, cost), ROUNDED)
    error = reference.marginal_error(plan, a, b)
    np.testing.assert_allclose(solution.marginal_error, error, rtol=1e-3, atol=1e-5)
    return plan


def assert_solves(solution, cost, a, b, epsilon, share=SOLVED):
    """Asserts that a Solution has the plan and the values of float64's balanced Sinkhorn."""
    assert isinstance(solution, js.Solution)
    assert_converged(solution)
    exact = reference.sinkhorn(cost, a, b, epsilon)
    assert_close(assert_reports_its_plan(solution, cost, a, b), exact, share)
    assert_close(solution.transport_cost, reference.price(exact, cost), share)
    assert_close(solution.objective, reference.objective(exact, cost, a, b, epsilon), share)
    assert_close(plan_of_potentials(solution, cost, a, b, epsilon), exact, share)


def plan_of_potentials(solution, cost, a, b, epsilon):
    """Returns the plan that `f` and `g` stand for."""
    gains = wide(solution.f)[:, None] + wide(solution.g) - cost
    return np.outer(wide(a), wide(b)) * np.exp(gains / epsilon)
