"""Barycenters on grids: the three kinds of matrices per line, and the coarse start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from jaxscreen.barycenters.matrices import factorise
from tests import helpers as h

KINDS = {
    "stored": {},
    "computed": {"stored_lines": 0},
    "tiles": {"whole_lines": 0, "group": 2**16},
    "tiles of an accelerator": {"whole_lines": 0, "group": 2**17},
}


def costs_along(shape, epsilon):
    return [np.subtract.outer(np.arange(n), np.arange(n)) ** 2 / epsilon for n in shape]


def log_products(costs, logs):
    """Returns `log(exp(logs) @ K)` for (k, *shape) logarithms."""
    for cost in costs:
        logs = h.logsumexp(np.moveaxis(logs, 1, -1)[..., None] - cost, axis=-2)
    return logs


@pytest.mark.parametrize("kind", KINDS)
def test_matrices_per_line_lose_nothing(kind):
    """No side is a whole number of tiles, and the products backwards leave out the last input."""
    rng = np.random.default_rng(0)
    shape = 37, 43
    costs = costs_along(shape, 0.7)
    scores = np.float32(rng.uniform(-100, 100, (3, *shape)))
    scores[:, 5:25] = scores[0, :, 20:] = -1e30
    u, v = rng.uniform(0.5, 2, (2, 3, *shape))

    @jax.jit
    def products(by_line, u, v):
        given = [jnp.asarray(cost, np.float32) for cost in costs]
        log_sums, (first, second) = factorise(given, jnp.asarray(scores), by_line)
        return log_sums, second.forward(first.forward(u)), first.backward(second.backward(v))

    with h.tuned(**KINDS[kind]):
        log_sums, columns, rows = products(True, np.float32(u), np.float32(v[:2]))
    expected = log_products(costs, scores)
    assert_allclose(log_sums.reshape(u.shape), expected, atol=1e-3)
    assert_allclose(columns, np.exp(log_products(costs, scores + np.log(u)) - expected), rtol=1e-3)
    shares = np.exp(log_products(costs, np.log(v) - expected) + scores)
    assert_allclose(rows, shares[:2], rtol=1e-3, atol=1e-20)


def discs(shape, centres):
    points = np.moveaxis(np.indices(shape), 0, -1)
    masks = np.stack([np.linalg.norm(points - centre, axis=-1) < 5 for centre in centres])
    return np.float32(masks / masks[0].sum())


def test_a_batch_on_tiles_meets_the_optimality_conditions():
    """One member is too sharp for shared matrices. All start from a coarse grid."""
    shape = 70, 75
    first = discs(shape, [(8, 60), (55, 12)]) + discs(shape, [(60, 65), (10, 9)])
    sets = np.stack([first / 2, discs(shape, [(30, 30), (34, 36)])])
    solve = jax.vmap(lambda measures: js.barycenter(js.Grid(shape), measures, epsilon=1.5))
    with h.tuned(group=2**18, whole_lines=2**19):
        found = jax.device_get(jax.jit(solve)(sets))
    assert found.converged.all()
    costs = costs_along(shape, 1.5)
    for measures, f, q in zip(sets, found.potentials.f, found.histogram, strict=True):
        log_u = np.reshape(f, measures.shape) / 1.5 + np.log(np.float64(measures) + 1e-300)
        log_u[measures == 0] = -1e30
        log_sums = log_products(costs, log_u)
        assert h.l1(q, np.exp(log_sums.mean(0))) < 3e-4
        rows = np.exp(log_products(costs, log_sums.mean(0) - log_sums) + log_u)
        assert h.l1(rows, measures) / 2 < 3e-4


def test_a_large_grid_has_two_copies_of_the_solver():
    """One serves the coarse grid, so a larger grid has no more loops."""

    def loops(side):
        def solve(images):
            return js.barycenter(js.Grid((side, side)), images, epsilon=9.0).histogram

        images = jax.ShapeDtypeStruct((3, side, side), np.float32)
        return str(jax.make_jaxpr(solve)(images)).count("while[")

    assert loops(512) == loops(2048)
