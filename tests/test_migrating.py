"""Both cells of every row in the migration guide give the same numbers."""

import functools
import re
import types
import warnings
from pathlib import Path

import jax
import numpy as np
import optax
import ot
import ot.dr
import pytest
from ott.geometry.costs import EuclideanP
from ott.geometry.geometry import Geometry
from ott.geometry.grid import Grid
from ott.geometry.pointcloud import PointCloud
from ott.geometry.semidiscrete_pointcloud import SemidiscretePointCloud
from ott.neural.methods.monge_gap import monge_gap_from_samples
from ott.problems.linear.semidiscrete_linear_problem import SemidiscreteLinearProblem
from ott.problems.quadratic.quadratic_problem import QuadraticProblem
from ott.solvers import linear
from ott.solvers.linear.semidiscrete import SemidiscreteSolver
from ott.solvers.linear.sinkhorn import Sinkhorn
from ott.solvers.quadratic.gromov_wasserstein import GromovWasserstein
from ott.tools import soft_sort
from ott.tools.sinkhorn_divergence import sinkhorn_divergence

import jaxscreen as js
from benchmarks.workloads.layers import unit_range
from tests import helpers as h

jax.config.update("jax_enable_x64", False)  # importing `ot.dr` turns it on, for every test

GUIDE = (Path(__file__).parent.parent / "docs" / "migrating.md").read_text(encoding="utf-8")
ROWS = re.findall(r"^\| `([^`]+)` \| `([^`]+)` \|(.*)\|$", GUIDE, re.MULTILINE)


@functools.cache
def names():
    rng, (x, y, a, b), e = np.random.default_rng(0), h.clouds(), 0.1
    cost, labels = h.distances(x, y), np.arange(h.N) % 2

    def histograms(count, *shape):
        return rng.dirichlet(np.full(np.prod(shape), 3), count).reshape(count, *shape)

    modules = {"np": np, "jax": jax, "js": js, "ot": ot, "optax": optax, "soft_sort": soft_sort}
    modules["linear"] = types.SimpleNamespace(solve=functools.partial(linear.solve, threshold=1e-5))
    ott = Geometry, Grid, PointCloud, QuadraticProblem, GromovWasserstein, sinkhorn_divergence
    modules |= {item.__name__: item for item in (*ott, EuclideanP, unit_range)}
    ott = SemidiscreteSolver, SemidiscreteLinearProblem, SemidiscretePointCloud
    modules |= {item.__name__: item for item in (*ott, monge_gap_from_samples)}
    modules["Sinkhorn"] = functools.partial(Sinkhorn, threshold=1e-5)
    clouds = {"x": x, "y": y, "cloud": js.PointCloud(x, y), "start": y[:3], "labels": labels}
    clouds["points"] = x * [1, 4] + labels[:, None] * [3, 0]
    clouds["means"] = np.stack([x.mean(0), y.mean(0)])
    clouds["covariances"] = np.stack([np.cov(x.T), np.cov((y * [1, 3]).T)])
    costs = {"M": cost, "A": h.distances(x, x), "B": h.distances(y, y), "square": cost[: h.M]}
    costs["Ms"] = np.stack([cost, 2 * cost])
    weights = {"a": a, "b": b, "bs": histograms(3, h.M).T, "H": histograms(2, h.N).T}
    weights |= {"images": histograms(2, 5, 8), **dict(zip("pq", histograms(2, 40), strict=True))}
    others = {"e": e, "r": 0.5, "w": np.array([0.3, 0.7]), "key": h.KEY, "log_u": a, "log_v": b}
    others["sol"] = js.sinkhorn(cost, a, b, epsilon=e)
    points = map(jax.numpy.asarray, (x, y))
    others["out"] = modules["linear"].solve(
        PointCloud(*points, epsilon=e), *map(jax.numpy.asarray, (a, b))
    )
    return modules | clouds | costs | weights | others


def test_every_row_is_read():
    assert len(ROWS) == len(re.findall(r"^\| `", GUIDE, re.MULTILINE)) > 40


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0][:50])
def test_row(row):
    theirs, ours, note = row
    given = dict(names())
    if "ot." not in theirs:
        given |= {k: jax.numpy.asarray(v) for k, v in given.items() if isinstance(v, np.ndarray)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found, expected = (np.asarray(eval(code, given), float) for code in (ours, theirs))
    if "up to a constant" in note:
        found, expected = found - found.mean(), expected - expected.mean()
    assert found.shape == expected.shape
    assert h.l1(found, expected) < (0.02 if "noise" in note else 2e-3) * np.abs(expected).sum()


def test_the_value_of_pot_is_the_objective_only_as_the_guide_says():
    cost, a, b = h.problem()
    for mass, rho in (3, None), (1, 0.5):
        theirs = ot.solve(cost, mass * a, mass * b, reg=0.1, unbalanced=rho).value
        ours = js.sinkhorn(cost, mass * a, mass * b, epsilon=0.1, rho=rho).objective
        assert abs(ours / theirs - 1) > 0.02


def test_the_rule_for_tol_and_the_class_of_warning():
    cost, a, b = h.problem()
    plan = ot.sinkhorn(a, b, cost, 0.003, stopThr=1e-4)
    assert 0.2 < h.marginal_error(plan, a, b) / (1e-4 * h.M**0.5) < 1
    with pytest.warns(UserWarning):
        ot.sinkhorn(a, b, cost, 0.003, numItermax=2)
    with pytest.warns(RuntimeWarning):
        js.sinkhorn(cost, a, b, epsilon=0.003, max_iter=2)
