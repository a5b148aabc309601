"""The contracts of `jaxscreen.apps`."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

import jaxscreen as js
from tests import helpers as h
from tests.invariances.contracts import (
    DRAWN,
    ON_POINTS,
    ONE_SIDE,
    UNPADDED,
    UNWEIGHTED,
    Contract,
    on_clouds,
)
from tests.invariances.disguises import X


@jax.tree_util.register_static
class Labels(tuple):
    """Classes set the sizes of arrays, so they stay concrete under `jit`."""


def labels(d):
    return Labels(d.placed(0, [X[:, 0] > 0.5] * 2).tolist())


def adapt(x, y, a, b, strength, labels):
    return js.apps.adapt(x, labels, y, a, b, strength=strength, steps=2).moved


def read_discriminant(d, found):
    assert found.status == js.Status.CONVERGED
    return {"subspace": found.projection @ found.projection.T, "objective": found.objective}


def clustering_arguments(d):
    """Four histograms on one support, in two evident clusters."""
    x = d.points[0]
    measures = np.exp(np.outer(X[:13, 0], [-6, -5, 5, 6]))
    measures = d.placed(0, [d.mass * measures / measures.sum(0)]).T
    return np.float32(h.distances(x, x)), np.float32(measures), d.epsilon


def read_clusters(d, found):
    assert found.converged
    centres = np.asarray(found.centres)[np.asarray(found.labels)][:, d.places(0)]
    return {"centres": centres / d.mass, "inertia": d.plain_value(found.inertia)}


def read_embedding(d, points):
    points = np.asarray(points)[d.places(0)]
    return {"distances": h.distances(points, points) / d.unit}


def video(d):
    """Three frames. The mass is their brightness, and the offset moves them across the screen."""
    frames = np.random.default_rng(0).random((3, 5, 5)) ** [[[1]], [[2]], [[6]]]
    frames = np.roll(np.pad(frames, [(0, 0), (0, 3), (0, 3)]), int(d.offset) % 7 % 4, axis=2)
    frames = frames.transpose(0, 2, 1) if d.shuffle else frames
    return (np.float32(d.mass * frames[[1, 0, 2]] if d.swap else d.mass * frames),)


def read_distances(d, distances):
    order = [1, 0, 2] if d.swap else [0, 1, 2]
    return {"distances": np.asarray(distances)[np.ix_(order, order)]}


def pictures(d):
    """One column of pixels for each side. The padding is transparent."""
    grey = replace(d, filler=abs(d.filler) % 0.26).points
    return [
        np.float32(np.column_stack([x[:, 0] / 1.25, w > 0])[:, None])
        for x, w in zip(grey, d.weights, strict=True)
    ]


FRAMES = {
    "units": "lengths are in pixels",
    "padding": "a frame has its size; the black border moves with the offsets",
    "blocking": "the cost is its own",
}

APPLICATIONS = {
    "apps.adapt": Contract(
        lambda d: (*on_clouds(d), d.unit / 10, labels(d)),
        adapt,
        lambda d, moved: {"moved": d.plain_points(moved)[d.places(0)]},
        ON_POINTS
        | {
            "mass": "the regulariser is the square root of a mass",
            "swap": "it moves one side onto the other",
        },
    ),
    "apps.wda": Contract(
        lambda d: (d.points[0], labels(d)),
        partial(js.apps.wda, dimension=1),
        read_discriminant,
        UNWEIGHTED | ON_POINTS | ONE_SIDE,
        UNPADDED,
        1e-2,
    ),
    "apps.kmeans": Contract(
        clustering_arguments,
        lambda cost, measures, eps: js.apps.kmeans(cost, measures, 2, key=h.KEY, epsilon=eps),
        read_clusters,
        ON_POINTS | ONE_SIDE | {"padding": "an empty bin can get mass in a centre"},
        UNPADDED,
        2e-3,
    ),
    "apps.mds": Contract(
        lambda d: (np.float32(np.sqrt(h.distances(d.points[0], d.points[0]))),),
        js.apps.mds,
        read_embedding,
        UNWEIGHTED | ON_POINTS | ONE_SIDE,
        UNPADDED,
    ),
    "apps.frame_distances": Contract(
        video, partial(js.apps.frame_distances, eta=2.0), read_distances, FRAMES
    ),
    "apps.end_diastole": Contract(
        video,
        partial(js.apps.end_diastole, systole=0, eta=2.0),
        lambda d, frame: {"frame": frame},
        FRAMES,
    ),
    "apps.transfer_colors": Contract(
        pictures,
        partial(js.apps.transfer_colors, key=h.KEY, pixels=20),
        lambda d, found: {"image": np.asarray(found.image)[d.places(0)]},
        ON_POINTS
        | DRAWN
        | dict.fromkeys(
            ["units", "offsets", "mass", "mirror", "light", "stray"],
            "colours and opacities run from 0 to 1",
        ),
    ),
}
