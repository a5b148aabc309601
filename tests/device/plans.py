"""A check of every method of a plan against its matrix in float64."""

import jax
import numpy as np

from tests.device import problems, reference
from tests.device.checks import ROUNDED, assert_close
from tests.device.reference import wide

DRAWS = 100_000
LARGEST = 3


@jax.jit
def outputs(plan, u, v, key):
    """Returns the results of all methods, from one program."""
    return {
        "dense": plan.dense(),
        "matvec": plan.matvec(v),
        "rmatvec": plan.rmatvec(u),
        "marginals": plan.marginals(),
        "project": plan.project(v),
        "row_costs": plan.row_costs(),
        "top_k": plan.top_k(LARGEST),
        "sample": plan.sample(key, DRAWS),
    }


def assert_methods_agree(plan, matrix, cost):
    """Asserts that each method of `plan` gives what `matrix` would."""
    u = problems.points(6, matrix.shape[0], 16) - 0.5
    v = problems.points(7, matrix.shape[1], 16) - 0.5
    found = outputs(plan, u, v, problems.key())
    assert_close(found["dense"], matrix, ROUNDED)
    assert_close(found["matvec"], matrix @ v, ROUNDED)
    assert_close(found["rmatvec"], matrix.T @ u, ROUNDED)
    assert_close(found["marginals"][0], matrix.sum(1), ROUNDED)
    assert_close(found["marginals"][1], matrix.sum(0), ROUNDED)
    assert_close(found["project"], reference.projection(matrix, v), ROUNDED)
    assert_close(found["row_costs"], (matrix * cost).sum(1), ROUNDED)
    assert_largest(*found["top_k"], matrix)
    assert_drawn_from(*found["sample"], matrix)


def assert_largest(values, columns, matrix):
    """Asserts that these are the largest entries of each row. Ties may go either way."""
    largest = -np.sort(-matrix, axis=1)[:, :LARGEST]
    assert_close(values, largest, ROUNDED)
    assert_close(np.take_along_axis(matrix, np.asarray(columns), 1), wide(values), ROUNDED)


def assert_drawn_from(rows, columns, matrix):
    """Asserts that each pair was drawn as often as its mass asks, within six deviations."""
    counts = np.zeros(matrix.shape)
    np.add.at(counts, (np.asarray(rows), np.asarray(columns)), 1)
    expected = DRAWS * matrix / matrix.sum()
    assert counts.sum() == DRAWS
    assert not counts[matrix == 0].any()
    assert np.all(np.abs(counts - expected) <= 6 * np.sqrt(expected + 1))
