"""Every public function still gives the values that commit a98adca gave.

`python -m tests.test_released_results` prints the record for the jaxscreen that it imports.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxscreen as js
from tests import helpers as h

RECORD = Path(__file__).with_name("released_results.json")
X, Y, A, B = h.clouds()
COST = h.distances(X, Y)
CLOUD = js.PointCloud(X, Y)
GRID = js.Grid((4, 6), 0.3)
MEASURES = np.stack([A, A[::-1]])
SOLUTION = "status epsilon transport_cost objective f g"
BARYCENTER = "status epsilon histogram"

# Each call, and the fields of its result to compare.
CALLS = {
    "default epsilon": (lambda: js.sinkhorn(CLOUD, A, B), SOLUTION),
    "small epsilon": (lambda: js.sinkhorn(COST, A, B, epsilon=2e-4, tol=1e-5), SOLUTION),
    "unbalanced": (lambda: js.sinkhorn(COST, A, 2 * B, epsilon=0.05, rho=(1, 3)), SOLUTION),
    "entropy": (
        lambda: js.sinkhorn(COST, A, 2 * B, epsilon=0.05, rho=1, regularizer="entropy"),
        SOLUTION,
    ),
    "partial": (lambda: js.sinkhorn(COST, A, B, epsilon=0.05, mass=0.6), SOLUTION),
    "grid": (lambda: js.sinkhorn(GRID, *MEASURES, epsilon=0.2), SOLUTION),
    **{
        name: (lambda name=name: h.SOLVERS[name](COST, A, B, epsilon=0.1), SOLUTION)
        for name in h.SOLVERS
        if name != "low_rank"
    },
    "low_rank": (
        lambda: h.SOLVERS["low_rank"](COST, A, B, epsilon=0.1),
        "status transport_cost objective",
    ),
    "divergence": (lambda: js.divergence(CLOUD, A, B), ""),
    "wfr_distance": (lambda: js.wfr_distance(COST, A, B, epsilon=0.01), ""),
    "barycenter": (lambda: js.barycenter(GRID, MEASURES, epsilon=0.1), BARYCENTER),
    "relaxed barycenter": (lambda: js.barycenter(GRID, MEASURES, epsilon=0.1, rho=1), BARYCENTER),
    "gromov": (
        lambda: js.gromov(js.PointCloud(X), js.PointCloud(Y), A, B, init=np.outer(A, B)),
        "status epsilon transport_cost objective",
    ),
    "certify": (lambda: js.certify(js.sinkhorn(COST, A, B, epsilon=0.1)), "status lower upper"),
    "assignment": (lambda: js.assignment(COST), "status columns cost"),
    "balance": (lambda: js.balance(X), ""),
}


def values_of(name):
    call, fields = CALLS[name]
    result = call()
    found = {field: getattr(result, field) for field in fields.split()} or {"value": result}
    return {field: np.ravel(value).tolist() for field, value in found.items()}


@pytest.mark.parametrize("name", CALLS)
def test_a_result_is_the_released_one(name):
    record = json.loads(RECORD.read_text())
    assert record["format"] == 1
    found = values_of(name)
    for field, expected in record["results"][name].items():
        slack = 1e-3 * np.abs(expected).max()
        np.testing.assert_allclose(found[field], expected, rtol=0, atol=slack, err_msg=field)


if __name__ == "__main__":
    print(json.dumps({"format": 1, "results": {name: values_of(name) for name in CALLS}}))
