"""One result of each kind. `python -m tests.stored.results FILE` stores them for the tests.

`format_1.zip` was written in this way with the package of commit 73b8042.
"""

import json
import pickle
import sys
import zipfile

import jax
import numpy as np

import jaxscreen as js

RNG = np.random.default_rng(0)
X, Y = RNG.random((7, 2)), RNG.random((5, 2))
IMAGES = RNG.dirichlet(np.ones(12), 2)
KEY = jax.random.key(0)


def cubed(p, q):
    return (abs(p - q) ** 3).sum()


def on(cost, *weights, solver=js.sinkhorn, **options):
    return lambda: solver(cost, *weights, epsilon=0.3, **options)


CLOUD = js.PointCloud(X, Y)
CALLS = {
    "matrix": on(X @ Y.T),
    "cloud": on(CLOUD, rho=1.0),
    "streamed": on(js.PointCloud(X, Y, js.costs.euclidean, chunk=3)),
    "own cost": on(js.PointCloud(X, Y, cubed, chunk=3)),
    "grid": on(js.Grid((3, 4), 0.5), *IMAGES),
    "stencil": on(js.Grid((3, 4), 0.5, js.costs.wfr(2.0)), *IMAGES),
    "partial": on(CLOUD, mass=0.5),
    "screenkhorn": on(CLOUD, solver=js.screenkhorn, budget=4, method="scaling", repair="round"),
    "spar_sink": on(CLOUD, solver=js.spar_sink, key=KEY, samples=30, sampling="importance"),
    "nys_sink": on(CLOUD, solver=js.nys_sink, key=KEY, rank=5),
    "low_rank": on(CLOUD, solver=js.low_rank, key=KEY, rank=2),
    "gromov": lambda: js.gromov(X @ X.T, Y @ Y.T, epsilon=0),
    "bounds": lambda: js.wasserstein(X @ Y.T),
    "vertex": lambda: js.wasserstein(CLOUD, rtol=0),
    "assignment": lambda: js.assignment(CLOUD),
    "barycenter": lambda: js.barycenter(js.Grid((3, 4)), IMAGES, epsilon=1.0),
    "pairwise": lambda: js.pairwise(js.Grid((3, 4)), IMAGES, epsilon=1.0),
}


def contents(result):
    """Every number in a result, and its plan as a matrix."""
    plan = [result.plan.dense()] if hasattr(result, "plan") else []
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(result) + plan]).tolist()


def store(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, call in CALLS.items():
            result = call()
            archive.writestr(f"{name}.json", json.dumps(contents(result)))
            archive.writestr(f"{name}.pickle", pickle.dumps(result))
            if name != "stencil":  # which that commit could not export
                exported = jax.export.export(jax.jit(lambda result: result))(result)
                archive.writestr(f"{name}.export", bytes(exported.serialize()))


if __name__ == "__main__":
    from tests.stored import results  # so that pickles do not name `__main__`

    jax.config.update("jax_traceback_in_locations_limit", 0)
    results.store(sys.argv[1])
