"""The contracts of soft ordering, the Monge gap and semi-discrete transport."""

from functools import partial

import jax
import numpy as np

import jaxscreen as js
from tests import helpers as h
from tests.invariances.contracts import (
    AVERAGED,
    ON_POINTS,
    ONE_SIDE,
    UNPADDED,
    UNWEIGHTED,
    Contract,
    read_value,
)
from tests.invariances.disguises import X, Y


def soft(function, read):
    """Its row holds the first coordinates, which a mirror would turn around."""

    def arguments(d):
        return (np.float32(d.placed(0, [abs(d.length) * X[:, 0] + d.offset])),)

    return Contract(arguments, function, read, UNWEIGHTED | ON_POINTS | ONE_SIDE, UNPADDED)


def read_by_point(d, values):
    return {"values": np.asarray(values)[d.places(0)]}


def read_in_units(d, values):
    return {"values": d.plain_points(values) * np.sign(d.length)}


def points_and_images(d):
    images = np.float32(d.length * d.placed(0, [Y, Y], d.filler) + d.offset)
    points = np.float32(d.length * d.placed(0, [X, X], d.filler) + d.offset)
    pair = (images, points) if d.swap else (points, images)
    weights = d.placed(0, [X[:, 0], X[:, 0]]) + d.outlier * np.eye(h.N)[-1]
    return *pair, np.float32(d.mass * weights)


def semidiscrete(y, b, length, offset):
    def sample(key, count):
        return length * jax.random.uniform(key, (count, 2)) + offset

    return js.semidiscrete(sample, y, b, key=h.KEY)


def read_potential(d, found):
    assert found.converged
    g = np.asarray(found.g)[d.places(1)] / d.unit
    return {"g": g - g.mean()}


LAYERS = {
    "soft.rank": soft(js.soft.rank, read_by_point),
    "soft.sort": soft(js.soft.sort, read_in_units),
    "soft.top_k": soft(partial(js.soft.top_k, k=4), read_by_point),
    "soft.quantile": soft(partial(js.soft.quantile, q=(0.2, 0.5)), read_in_units),
    "monge_gap": Contract(
        points_and_images,
        js.monge_gap,
        lambda d, gap: read_value(d, gap * d.mass),
        ON_POINTS | AVERAGED,
        {"counts": (13, 13), "sizes": (h.N, h.N)},
    ),
    "semidiscrete": Contract(
        lambda d: (d.points[1], d.weights[1], *np.float32([d.length, d.offset])),
        semidiscrete,
        read_potential,
        ON_POINTS | ONE_SIDE | {"stray": "it takes its share of the samples"},
        rtol=0.05,
    ),
}
