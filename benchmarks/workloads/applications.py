"""Discriminant analysis, adaptation and the echo matrix beside POT's."""

import contextlib
import functools
import io

import jax
import numpy as np

import jaxscreen as js
from benchmarks import data
from benchmarks.workloads import images
from jaxscreen.bench.harness import Peer, clock, race


def wda(options):
    """The error is how far the objective ends above its least value, from the same start."""
    x, labels = data.rings(options.points(1000, 90))
    epsilon = 1.0
    # 45 degrees from the answer. From most random starts, either library ends in a local minimum.
    start = (np.eye(10, 2) + np.eye(10, 2, -2)) / 2**0.5
    given = options.array(x)

    def objective(basis):
        return float(js.apps.wda(given, labels, epsilon=epsilon, init=basis, max_iter=1).objective)

    @functools.cache
    def least():
        found = js.apps.wda(given, labels, epsilon=epsilon, init=np.eye(10, 2), tol=1e-5)
        return float(found.objective)

    def error(basis):
        return clock(lambda: objective(basis))[0] / least() - 1

    def pot(*_):
        import ot.dr

        def fit(steps):
            with contextlib.redirect_stdout(io.StringIO()):
                return ot.dr.wda(x.copy(), labels, reg=epsilon, maxiter=steps, P0=start)[0]

        # The fewest steps that reach the limit; 100 is POT's default.
        steps = next((k for k in (10, 15, 20, 30, 45, 70) if error(fit(k)) <= 1e-2), 100)
        return lambda: fit(steps)

    yield race(
        f"WDA, three rings in 10-D, n = {len(x)}",
        lambda: js.apps.wda(given, labels, epsilon=epsilon, init=start),
        lambda found: error(found.projection),
        [Peer("POT", pot, error)],
        options=options,
        limit=1e-2,
        notes=lambda found: {"evaluations": int(found.n_iter)},
    )


def adaptation(options):
    """The error is the L1 distance to the plan of a float64 run with tight tolerances."""
    source, labels, target, _ = data.two_digit_sets()
    some = np.random.default_rng(0).permutation(len(source))[: options.points(2000, 100)]
    x = source[some]
    labels = labels[some]
    y = target[: len(some)]
    a = np.full(len(x), 1 / len(x))
    b = np.full(len(y), 1 / len(y))
    settings = {"epsilon": 1.0, "strength": 1.0}
    given = options.array(x), options.array(y)

    def exact(*problem, **rest):
        return js.sinkhorn(*problem, tol=1e-8, **rest)

    with jax.enable_x64():
        truth = np.asarray(
            js.apps.adapt(x, labels, y, solver=exact, **settings).solution.plan.dense()
        )

    def error(plan):
        return float(np.abs(np.asarray(plan) - truth).sum())

    def pot(dtype):
        def build(threshold, cap):
            import ot

            p, q, *clouds = (z.astype(dtype) for z in (a, b, x, y))
            limits = {"numInnerItermax": cap, "stopInnerThr": threshold}
            return lambda: ot.da.sinkhorn_lpl1_mm(
                p, labels, q, ot.dist(*clouds), *settings.values(), **limits
            )

        return Peer(f"POT {dtype}", build, error, 1e-5)

    yield race(
        f"adaptation, MNIST to 8 x 8 digits, {len(x)} x {len(y)}",
        lambda: js.apps.adapt(given[0], labels, given[1], **settings),
        lambda found: error(found.solution.plan.dense()),
        [pot("float64"), pot("float32")],
        options=options,
        limit=2e-3,
    )


def echo(options):
    """POT's time is that of one pair, times the number of pairs."""
    (pair,) = images.wfr(options)
    yield pair
    side = options.points(112, 16)
    video = options.array(data.echocardiogram(side)[: options.members(30, 11)])
    eta = 15 * side / 112
    matrix, seconds = clock(lambda: js.apps.frame_distances(video, eta=eta))
    row = {
        "name": f"WFR matrix of {len(video)} echo frames",
        "seconds": seconds,
        "notes": {"failed pairs": int(np.isnan(matrix).sum()) // 2},
    }
    if "best_peer" in pair:
        peer = pair["best_peer"]
        total = peer["seconds"] * len(video) * (len(video) - 1) / 2
        row |= {"best_peer": {"name": peer["name"], "seconds": total}, "ratio": total / seconds}
    yield row
