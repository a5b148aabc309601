"""A separable cost of one's own on a grid, against the same cost as a matrix in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h
from tests.sweep import reference

EPSILON = 0.02
REACH = 0.62


def uphill(s, t, reach=np.inf, tilt=0.5):
    """It is asymmetric, is not convex, depends on where a move starts, and may forbid long ones."""
    cost = (1 + s) * abs(s - t) ** 0.8 + tilt * jnp.maximum(t - s, 0) ** 2 - 0.3
    return jnp.where(abs(s - t) > reach, jnp.inf, cost)


def posed(shape, reach=np.inf, seed=0):
    """The grid, its matrix, and two histograms with some empty bins."""
    spacing = 1 / np.array(shape)
    x = np.argwhere(np.ones(shape)) * spacing
    with jax.enable_x64():
        matrix = np.asarray(uphill(x[:, None], x, reach)).sum(2)
    rng = np.random.default_rng(seed)
    measures = rng.random((2, len(x))) * (rng.random((2, len(x))) < 0.8)
    measures *= np.exp(np.outer([-1, 1], x[:, 0]))
    reach = np.float32(reach)
    cost = js.costs.per_axis(jax.tree_util.Partial(uphill, reach=jnp.asarray(reach)))
    return js.Grid(shape, spacing, cost), matrix, measures / measures.sum(1, keepdims=True)


# A side above 48 has a coarser grid, and these sizes give it bands or tiles.
LARGE = {"whole_lines": 0, "small_grid": 0}
CASES = [((5, 4, 3), {}), ((51, 5), LARGE)]


@pytest.mark.parametrize(("shape", "sizes"), CASES)
def test_sinkhorn(shape, sizes):
    for reach, epsilon in (np.inf, EPSILON), (REACH, EPSILON), (np.inf, 2e-3):
        grid, matrix, (a, b) = posed(shape, reach)
        with h.tuned(**sizes):
            sol = js.sinkhorn(grid, a, b, epsilon=epsilon)
            plan = h.dense(sol)
            products = sol.plan.matvec(b), sol.plan.rmatvec(a)
        exact = reference.transport(matrix, a, b, epsilon)
        assert sol.converged and h.l1(plan, exact.plan) < 5e-3
        assert_allclose(sol.transport_cost, exact.transport_cost, atol=2e-4)
        assert_allclose(products, (plan @ b, a @ plan), rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize(("shape", "sizes"), CASES)
def test_barycenter(shape, sizes):
    for reach, epsilon in (np.inf, EPSILON), (REACH, EPSILON), (np.inf, 2e-3):
        grid, matrix, measures = posed(shape, reach)
        with h.tuned(**sizes):
            found = js.barycenter(grid, measures, [0.3, 0.7], epsilon=epsilon)
        expected = reference.barycenter(matrix, measures, np.array([0.3, 0.7]), epsilon)
        assert found.converged and h.l1(found.histogram, expected) < 5e-3


@pytest.mark.quick
def test_the_default_epsilon_and_the_bounds():
    grid, matrix, (a, b) = posed((5, 4, 3), REACH)
    assert_allclose(js.costs.per_axis(uphill)(grid.points[1], grid.points[2]), matrix[1, 2], 1e-6)
    sol = js.sinkhorn(grid, a, b)
    assert_allclose(sol.epsilon, 0.05 * matrix[matrix < np.inf].std(), rtol=1e-4)
    bounds = js.certify(sol)
    assert bounds.lower <= reference.linear_program(matrix, a, b) <= bounds.upper


def test_a_batch_that_shares_the_grid():
    grid, matrix, measures = posed((5, 4, 3))
    costs = js.pairwise(grid, measures, epsilon=EPSILON).transport_cost
    for i, j in (0, 1), (1, 0):
        exact = reference.transport(matrix, measures[i], measures[j], EPSILON)
        assert_allclose(costs[i, j], exact.transport_cost, atol=2e-4)


def test_gradients_reach_what_the_function_closes_over(x64):
    def loss(given):
        grid = js.Grid(
            (5, 4),
            given["spacing"],
            js.costs.per_axis(lambda s, t: uphill(s, t, tilt=given["tilt"])),
        )
        measures = given["measures"] / given["measures"].sum(1, keepdims=True)
        found = js.barycenter(grid, measures, epsilon=0.1, tol=1e-12)
        sol = js.sinkhorn(grid, *measures, epsilon=0.1, tol=1e-12)
        return np.sin(np.arange(20)) @ found.histogram + sol.transport_cost

    given = {"spacing": np.array([0.2, 0.3]), "tilt": np.array(0.5), "measures": posed((5, 4))[2]}
    h.check_gradient(loss, given, np.random.default_rng(0), 1e-5, 1e-4)


def test_bad_functions():
    with pytest.raises(ValueError, match="`function` must be a JAX function of two numbers"):
        js.costs.per_axis(2)
    grid, _, (a, b) = posed((5, 4, 3))
    with pytest.raises(ValueError, match="`cost` must return one number"):
        js.sinkhorn(js.Grid(grid.shape, cost=js.costs.per_axis(lambda s, t: jnp.stack([s, t]))))
    with pytest.raises(ValueError, match="`cost` must not hold NaN"):
        js.sinkhorn(
            js.Grid(grid.shape, cost=js.costs.per_axis(lambda s, t: jnp.log(3.5 - s))),
            a,
            b,
            epsilon=0.1,
        )
