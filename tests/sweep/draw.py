"""Problems in the forms that users bring, in float64 and in disguise.

A disguise is something that should not matter: padding, order, offsets, units, mass, a constant in
the cost, penalties, a huge rho, or the kind of cost object. A twist makes the problem itself
one of a hard kind.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_sample_images

import jaxscreen as js
from tests import helpers as h

SIDE = 6  # of a grid
SOURCES = "normal", "heavy tails", "clusters", "itself", "nearly itself", "real"
TWISTS = "plain", "mirrored", "thin", "stray", "light", "close"


class Draws(np.random.Generator):
    """The random numbers of one trial, and the twist that its problems have."""

    def __init__(self, seed, twist):
        super().__init__(np.random.PCG64(seed))
        self.twist = twist
        self.first_image = None


class Drawn(NamedTuple):
    given: object  # what the library gets
    cost: np.ndarray  # the same as a matrix, exactly
    a: np.ndarray
    b: np.ndarray
    span: float  # of the ordinary costs between points with weight
    x: np.ndarray
    y: np.ndarray
    bulk: float = None  # the span without a stray point


@functools.cache
def real_data():
    """scikit-learn's 8 x 8 digits (Alpaydin and Kaynak), and one of its photographs."""
    return load_digits().images, load_sample_images().images[0] / 255


def points(rng, n, m, d):
    source, size = rng.choice(SOURCES), max(n, m)
    if source == "real":  # colours, or the middles of digits
        digits, photograph = real_data()
        pool = photograph.reshape(-1, 3) if d <= 3 else digits[:, 2:6, 2:6].reshape(-1, 16)
        return (pool[rng.integers(len(pool), size=k), :d] for k in (n, m))
    x, y = rng.normal(size=(2, size, d))
    if source == "heavy tails":
        x, y = np.exp(x), np.exp(y)
    elif source == "clusters":
        centres = rng.normal(size=(3, d)) * 10 ** rng.uniform(0, 2)
        x, y = (z + centres[np.arange(size) % 3] for z in (x, y))
    elif source != "normal":
        y = x + 0.03 * y * (source == "nearly itself")
    return x[:n], y[:m]


def weights(rng, size, kind):
    some = rng.random(size) * (rng.random(size) < 0.5) + np.eye(size)[0]
    w = [np.ones(size), rng.random(size), 10 ** rng.uniform(-25, 0, size), some][kind]
    return w / w.sum()


def image(rng):
    """A digit, a patch of a photograph, or a square on black."""
    digits, photograph = real_data()
    (i, j), square = rng.integers(SIDE - 1, size=2), np.zeros((SIDE, SIDE))
    square[i : i + 2, j : j + 2] = 1
    patch = photograph[rng.integers(400) :, rng.integers(600) :][:SIDE, :SIDE].mean(2) + 1e-3
    w = [digits[rng.integers(len(digits)), 1:7, 1:7], patch, square][rng.integers(3)].ravel()
    if rng.twist == "close":
        rng.first_image = w if rng.first_image is None else rng.first_image
        w = nearly(rng, rng.first_image)
    elif rng.twist == "thin":
        w = (w + 1e-3) * (np.arange(w.size) // SIDE == i)
    elif rng.twist in ("stray", "light"):
        w = w + w.sum() * np.eye(w.size)[-1] * (0.02 if rng.twist == "stray" else 1e-12)
    return (w[::-1] if rng.twist == "mirrored" else w) / w.sum()


def nearly(rng, w):
    return w * (1 + 10 ** rng.uniform(-6, -2) * rng.normal(size=w.size))


def shape(rng):
    """A shape for a function whose eager calls share programs."""
    n, m = rng.integers(1, 65, 2)
    if rng.twist == "thin":
        return (rng.integers(257, 400), m % 3 + 1)[:: rng.choice([1, 1, -1])]
    return (n, n) if rng.twist == "close" else (n, m)


def twisted(rng, x, y, a, b):
    """Two weighted clouds with the trial's twist. A stray or light point comes last."""
    x, y, a, b = (z.copy() for z in (x, y, a, b))
    far = np.ptp(np.vstack([x, y])) * 10 ** rng.uniform(0.7, 2.5) * rng.choice([1, -1])
    shared = min(len(a), len(b))
    if rng.twist == "mirrored":  # the light points lie at one end, and then at the other
        a[np.argsort(x[:, 0])], b[np.argsort(y[:, 0])] = np.sort(a), np.sort(b)
        x, y = (z * np.sign(far) for z in (x, y))
    elif rng.twist == "thin" and shared > 3:
        b[rng.integers(1, 4) :] = 0
    elif rng.twist == "close":
        a[shared:] = b[shared:] = 0
        y[:shared], b[:shared] = x[:shared], nearly(rng, a[:shared])
    elif rng.twist == "light" and len(a) > 1:
        x[-1], a[-1] = x[-1] + far, 1e-12 * a[:-1].sum()
    elif rng.twist == "stray" and shared > 1:
        x[-1], a[-1] = x[-1] + far, a[:-1].sum() / 50
        if rng.random() < 0.7:
            y[-1], b[-1] = x[-1], b[:-1].sum() / 50
    return x, y, a / a.sum(), b / b.sum()


def on_grid(rng, metric="sqeuclidean"):
    spacing, mass = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-6, 7)
    x = spacing * np.argwhere(np.ones((SIDE, SIDE)))
    cost, grid = cdist(x, x, metric), js.Grid((SIDE, SIDE), spacing, getattr(js.costs, metric))
    return Drawn(grid, cost, mass * image(rng), mass * image(rng), cost.max(), x, x, cost.max())


def problem(rng, form, shape=(h.N, h.M), d=3, penalties=True):
    """`form` is "matrix", "cloud", "streamed", "grid" or "stencil"."""
    if form in ("grid", "stencil"):
        return on_grid(rng, "sqeuclidean" if form == "grid" else "euclidean")
    (n, m), kind, unit = shape, rng.integers(4), 10 ** rng.uniform(-3, 3)
    x, y = points(rng, n, m, d)
    y = y + rng.choice([0, 0, 1, 10, 100]) * rng.normal(size=d)
    offset = rng.choice([0, 0, 1e3, 1e8]) * (form != "matrix")
    mass = 10 ** rng.uniform(-6, 7)
    a, b = mass * weights(rng, n, kind), mass * weights(rng, m, kind)
    b = a.copy() if n == m and rng.random() < 0.5 else b
    strays = np.zeros(n, bool), np.zeros(m, bool)
    if rng.twist != "plain":
        x, y, a, b = twisted(rng, x, before := y, a, b)
        a, b = mass * a, mass * b
        strays[0][-1] = rng.twist in ("stray", "light") and min(n, m) > 1
        strays[1][-1] = rng.twist == "stray" and np.any(y != before)
    bulk = unit**2 * np.ptp(h.distances(x[(a > 0) & ~strays[0]], y[(b > 0) & ~strays[1]]))
    x, y, order = unit * (x + offset), unit * (y + offset), rng.permutation(m)
    if rng.random() < 0.5:
        y, b = y[order], b[order]
    if rng.random() < 0.5:  # padding may hold anything
        x[a == 0], y[b == 0] = rng.choice([0, -9999, 1e9, 1e30], 2)
    cost = cdist(x, y, "sqeuclidean")
    ordinary = cost[np.ix_(a > 0, b > 0)]
    span = np.ptp(ordinary) or unit**2
    bulk = bulk or span
    span = bulk if rng.twist == "light" else span
    if form != "matrix":
        cloud = js.PointCloud(x, y, chunk=7 if form == "streamed" else None)
        return Drawn(cloud, cost, a, b, span, x, y, bulk)
    cost = np.minimum(cost, 1e6 * ordinary.max() + span) + rng.choice([0, 0, 0, -3, 30]) * span
    if penalties and min(n, m) > 8 and kind < 2 and rng.random() < 0.3:
        cost[rng.random(shape) < 0.15] = np.abs(cost).max() * rng.choice([1e3, 1e6, 1e9, np.inf])
    return Drawn(cost, cost, a, b, span, x, y, bulk)


def relaxed(rng, drawn, pair=True):
    """The problem with another mass on one side, and a rho for it."""
    rho = drawn.span * 10 ** rng.uniform(-2, 3, 2)
    rho[1] = rng.choice([rho[0], rho[1], np.inf])
    return drawn._replace(b=drawn.b * 10 ** rng.uniform(-1, 1)), rho if pair else rho[0]
