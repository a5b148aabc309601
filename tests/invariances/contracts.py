"""How to pose a `Disguise` to each public function, and how to read its answer without it.

Every invariance is checked on every contract, unless the contract says why it cannot hold.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxscreen as js
from tests import helpers as h
from tests.invariances.disguises import A, B, X, Y
from tests.sweep.reference import linear_program


class Contract(NamedTuple):
    arguments: Callable  # from a disguise to arrays
    call: Callable  # from those to a result
    read: Callable  # from the disguise and the result to named outputs that must not change
    exempt: dict = {}  # the invariances that do not apply, each with its reason
    frame: dict = {}  # fields to replace in every disguise
    rtol: float = 5e-4  # in the L1 norm
    priced: Callable | None = None  # from the disguise to the cost that `result.plan` pays


ON_POINTS = {"blocking": "it takes points, so no single pair can be blocked"}
UNWEIGHTED = dict.fromkeys(["mass", "padding", "light", "stray"], "it takes no weights")
DRAWN = dict.fromkeys(["permutation", "swap"], "the random draws belong to places, not to points")
ONE_SIDE = {"swap": "it takes one set of points"}
UNPADDED = {"counts": (13, 13), "sizes": (13, 13)}


def on_matrix(d):
    return d.cost(), *d.weights


def on_clouds(d):
    return *d.points, *d.weights


def with_epsilon(d):
    return *on_matrix(d), d.epsilon


def matrix_cost(d):
    return d.cost()


def cloud_cost(d):
    return h.distances(*d.points)


def read_solution(d, sol):
    assert sol.status <= js.Status.APPROXIMATE
    plan = h.dense(sol)
    value = d.plain_value(sol.transport_cost, (plan.sum(1), plan.sum(0)))
    return {"plan": d.plain_plan(plan), "cost": value, "status": sol.status}


def solver(name, **exempt):
    def call(cost, a, b, epsilon, tol=1e-4, max_iter=5000):
        return h.SOLVERS[name](cost, a, b, epsilon=epsilon, tol=tol, max_iter=max_iter)

    return Contract(with_epsilon, call, read_solution, exempt, priced=matrix_cost)


def on_relative_epsilon(x, y, a, b):
    return js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=js.relative(0.3, "mean"))


def read_cloud_solution(d, sol):
    outputs = read_solution(replace(d, offset=0), sol)
    return outputs | {"epsilon": sol.epsilon / d.unit}


def read_bounds(d, bounds):
    """The bounds need not be the same, but they must hold the same optimum."""
    plan = h.dense(bounds)
    plain = replace(
        d, length=1, offset=0, mass=1, filler=0, outlier=0, penalty=d.penalty and np.inf
    )
    exact = linear_program(plain.cost(), *(w / w.sum(dtype=float) for w in plain.weights))
    lower, upper = (d.plain_value(x, d.weights) for x in (bounds.lower, bounds.upper))
    assert bounds.converged and lower - 1e-6 <= exact <= upper + 1e-6
    return {"optimum": exact, "rows": d.plain_plan(plan).sum(1)}


def read_tight_bounds(d, bounds):
    return read_bounds(d, bounds) | {"plan": d.plain_plan(h.dense(bounds))}


def certified(*arguments):
    return js.certify(CONTRACTS["sinkhorn"].call(*arguments))


def read_assignment(d, found):
    assert found.status == js.Status.CONVERGED
    matching = np.eye(13)[np.asarray(found.columns)]
    value = d.plain_value(found.cost, np.ones((2, 13)).tolist())
    return {"matching": d.plain_plan(matching), "cost": value}


def gromov(x, y, a, b):
    return js.gromov(js.PointCloud(x), js.PointCloud(y), a, b)


def exact_gromov(x, y, a, b):
    return js.gromov(js.PointCloud(x), js.PointCloud(y), a, b, epsilon=0)


def read_gromov(d, sol):
    assert sol.converged
    value = d.plain_value(sol.transport_cost) / (d.unit * d.mass)
    return {"plan": d.plain_plan(h.dense(sol)), "cost": value}


def divergence(x, y, a, b):
    return js.divergence(js.PointCloud(x, y), a, b)


def read_value(d, value):
    return {"value": d.plain_value(value)}


def histograms(d, side):
    """Two on the points of one side."""
    uneven = d.placed(side, (A**3, B**3))
    uneven = uneven / uneven.sum() + d.outlier * np.eye(uneven.size)[-1]
    return np.float32([d.weights[side], d.mass * uneven])


def read_pairs(d, table):
    assert np.all(table.status == js.Status.CONVERGED)
    pairs = [(a, b) for a in histograms(d, 0) for b in histograms(d, 1)]
    values = np.reshape([*map(d.plain_value, np.ravel(table.transport_cost), pairs)], (2, 2))
    return {"costs": values.T if d.swap else values}


def barycenter(function, **exempt):
    """Its sides are its inputs. An offset on one of its own bins would change the problem."""

    def arguments(d):
        order = slice(None, None, -1 if d.swap else 1)
        d = replace(d, swap=False)
        shares = np.float32([0.3, 0.7])
        return d.cost(columns=False), histograms(d, 0)[order], shares[order], d.epsilon

    def call(cost, measures, weights, epsilon):
        return function(cost, measures, weights, epsilon=epsilon)

    def read(d, found):
        assert found.converged
        return {"histogram": np.asarray(found.histogram)[replace(d, swap=False).places(1)] / d.mass}

    return Contract(arguments, call, read, exempt | AVERAGED, {"sizes": (h.N, 13)}, 1e-3)


def free_arguments(d):
    shares = np.float32([0.7, 0.3] if d.swap else [0.3, 0.7])
    return np.stack(d.points), np.stack(d.weights), shares, np.float32(d.length * X[:5] + d.offset)


def free_barycenter(clouds, masses, weights, init, epsilon=None):
    return js.free_barycenter(clouds, masses, weights, init=init, epsilon=epsilon)


def read_free(d, found):
    assert found.converged
    return {"points": d.plain_points(found.points), "epsilon": found.epsilon / d.unit}


def on_a_line(d):
    """Its sides are its inputs, as for `barycenter`."""
    _, measures, shares, _ = CONTRACTS["barycenter"].arguments(d)
    return *(x[:, 0] for x in replace(d, swap=False).points), measures, shares


def line_barycenter(x, y, measures, weights):
    return js.barycenter(js.PointCloud(x, y), measures, weights, epsilon=0)


def spaces(d):
    clouds, masses, shares, start = free_arguments(d)
    structures = [np.float32(h.distances(x, x)) for x in (*clouds, start)]
    return np.stack(structures[:2]), masses, shares, structures[2]


def gromov_barycenter(structures, masses, weights, init):
    return js.gromov_barycenter(structures, masses, weights, size=5, key=h.KEY, init=init)


def read_structure(d, found):
    assert found.converged
    return {"structure": found.structure / d.unit, "objective": found.objective / d.unit / d.unit}


def gaussians(d):
    """Two means and covariances, from `X` and `Y`. A shuffle swaps the coordinates."""
    clouds = [d.length * z[:, :: -1 if d.shuffle else 1] for z in (X, Y)][:: -1 if d.swap else 1]
    return np.float32([z.mean(0) + d.offset for z in clouds]), np.float32(
        [np.cov(z.T) for z in clouds]
    )


def of_two_gaussians(function, *points):
    return lambda means, matrices: function(*points, means[0], matrices[0], means[1], matrices[1])


def gaussian_map(means, matrices):
    return of_two_gaussians(js.gaussians.transport, means)(means, matrices)


def in_order(d, values):
    return np.flip(values, -1) if d.shuffle else values


def padded_gaussians(d):
    means, matrices = gaussians(d)
    filler = np.float32(np.full((1, 2), d.filler)), np.float32(d.filler**2 * np.eye(2)[None])
    weights = d.mass * np.float32([0.7, 0.3, 0] if d.swap else [0.3, 0.7, 0])
    return np.vstack([means, filler[0]]), np.vstack([matrices, filler[1]]), weights


def read_gaussian(d, found):
    assert found.converged
    covariance = in_order(d, in_order(d, found.covariance).T) / d.unit
    return {"mean": d.plain_points(in_order(d, found.mean)), "covariance": covariance}


def logits(d, rows=True):
    return -d.cost(rows=rows) / d.epsilon, *d.weights


OUTLIERS = "light", "stray"
SCREENED = {
    "offsets": "the screening test is made on the kernel as it is given",
    **dict.fromkeys(OUTLIERS, "the budget is a share of the points that have any weight"),
}
LOCAL = dict.fromkeys(OUTLIERS, "a further point changes the start, and so the local minimum")
AVERAGED = {"stray": "a stray is part of the mean"}

# A name before a parenthesis is that of the public function.
CONTRACTS = {
    "sinkhorn": solver("sinkhorn"),
    "greenkhorn": solver("greenkhorn"),
    "screenkhorn": solver("screenkhorn", **SCREENED),
    "screenkhorn(lbfgsb)": solver("lbfgsb", **SCREENED),
    "spar_sink": solver("spar_sink", **DRAWN, stray="it takes its share of the samples"),
    "nys_sink": solver("nys_sink"),
    "low_rank": solver("low_rank", **DRAWN, **LOCAL, blocking="it needs a finite cost"),
    "relative": Contract(
        on_clouds,
        on_relative_epsilon,
        read_cloud_solution,
        ON_POINTS | dict.fromkeys(OUTLIERS, "the scale that is asked for counts every point"),
        priced=cloud_cost,
    ),
    "certify": Contract(with_epsilon, certified, read_tight_bounds, rtol=2e-3, priced=matrix_cost),
    "wasserstein": Contract(on_matrix, js.wasserstein, read_bounds, priced=matrix_cost),
    "wasserstein(rtol=0)": Contract(
        on_matrix, partial(js.wasserstein, rtol=0), read_tight_bounds, priced=matrix_cost
    ),
    "assignment": Contract(
        lambda d: (d.cost(),), js.assignment, read_assignment, UNWEIGHTED, UNPADDED
    ),
    "gromov": Contract(on_clouds, gromov, read_gromov, ON_POINTS | LOCAL, rtol=5e-3),
    "gromov(epsilon=0)": Contract(
        on_clouds, exact_gromov, read_gromov, ON_POINTS | LOCAL, rtol=5e-3
    ),
    "divergence": Contract(
        on_clouds,
        divergence,
        read_value,
        ON_POINTS,
    ),
    "wfr_distance": Contract(
        lambda d: (*with_epsilon(d), d.unit),
        lambda cost, a, b, epsilon, rho: js.wfr_distance(cost, a, b, epsilon=epsilon, rho=rho),
        lambda d, distance: read_value(d, distance**2),
        {
            "offsets": "a relaxed plan moves less mass when that costs more",
            "mass": "the entropy of a relaxed plan favours a mass of its own",
            "stray": "for the same reason, a stray has a distance from itself",
        },
    ),
    "sliced": Contract(
        on_clouds,
        partial(js.sliced, key=h.KEY),
        read_value,
        ON_POINTS | {"stray": "along some directions it lies among the others"},
    ),
    "pairwise": Contract(
        lambda d: (d.cost(), histograms(d, 0), histograms(d, 1), d.epsilon),
        lambda cost, a, b, epsilon: js.pairwise(cost, a, b, epsilon=epsilon, tol=3e-6),
        read_pairs,
        rtol=2e-3,
    ),
    "balance": Contract(
        partial(logits, rows=False),
        js.balance,
        lambda d, plan: {"plan": d.plain_plan(plan)},
        {"swap": "a few sweeps end on the rows"},
    ),
    "log_balance": Contract(
        logits,
        partial(js.log_balance, sweeps=100),
        lambda d, logs: {"plan": d.plain_plan(np.exp(logs))},
    ),
    "barycenter": barycenter(js.barycenter),
    "spar_barycenter": barycenter(
        partial(js.spar_barycenter, key=h.KEY, samples=250, sampling="importance"), **DRAWN
    ),
    "nys_barycenter": barycenter(partial(js.nys_barycenter, key=h.KEY, rank=13)),
    "free_barycenter": Contract(
        free_arguments,
        free_barycenter,
        read_free,
        ON_POINTS | AVERAGED,
        {"sizes": (h.N, h.N)},
        3e-3,
    ),
    "barycenter(epsilon=0)": barycenter(js.barycenter, **ON_POINTS)._replace(
        arguments=on_a_line, call=line_barycenter
    ),
    "free_barycenter(epsilon=0)": Contract(
        free_arguments,
        partial(free_barycenter, epsilon=0),
        read_free,
        ON_POINTS | AVERAGED,
        {"sizes": (h.N, h.N)},
    ),
    "gromov_barycenter": Contract(
        spaces,
        gromov_barycenter,
        read_structure,
        ON_POINTS | AVERAGED | DRAWN,
        {"sizes": (h.N, h.N)},
    ),
    "gaussians.distance": Contract(
        gaussians, of_two_gaussians(js.gaussians.distance), read_value, UNWEIGHTED | ON_POINTS
    ),
    "gaussians.transport": Contract(
        gaussians,
        gaussian_map,
        lambda d, images: {"images": d.plain_points(in_order(d, images))},
        UNWEIGHTED | ON_POINTS | {"swap": "it moves one side onto the other"},
    ),
    "gaussians.barycenter": Contract(
        padded_gaussians, js.gaussians.barycenter, read_gaussian, ON_POINTS | AVERAGED
    ),
    "factorize": Contract(
        lambda d: d.points,
        lambda x, y: js.factorize(js.PointCloud(x, y)),
        lambda d, cost: {"cost": d.plain_matrix(cost.left @ cost.right.T) / d.unit},
        UNWEIGHTED | ON_POINTS,
        UNPADDED,
    ),
}

WITHOUT_INVARIANCES = {
    "all_pairs": "its invariances are those of the caller's function; `pairwise` is built on it",
    "pad": "it stacks arrays, and computes nothing from them",
    "memory_limit": "it is a setting",
    "tuned_for": "it is a setting",
    "apps.plot_barycenters": "it draws",
    "apps.plot_cycle": "it draws",
    "apps.plot_matching": "it draws",
    "apps.plot_plan": "it draws",
}

# The contracts that cannot be posed in another shape, each with its reason.
WITHOUT_SHAPE = {
    "thin": dict.fromkeys(
        ["barycenter", "barycenter(epsilon=0)", "spar_barycenter", "nys_barycenter"],
        "its own bins take no weights",
    )
    | dict.fromkeys(["assignment", "factorize"], "it takes no weights"),
    "close": {"gromov": "its cost would be the rounding of 0"},
}

# A second program for each of these would take too long to compile.
EAGER_ONLY = {
    "soft.sort",
    "gromov(epsilon=0)",
    "pairwise",
    "spar_barycenter",
    "nys_barycenter",
    "free_barycenter",
    "free_barycenter(epsilon=0)",
    "gromov_barycenter",
    "apps.adapt",
    "apps.wda",
    "apps.kmeans",
    "barycenter",
    "apps.frame_distances",
    "apps.end_diastole",
    "apps.transfer_colors",
}
