"""Discriminant analysis, adaptation, colour transfer, cardiac cycles and plots."""

import functools

import jax
import numpy as np
import ot
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import rotate
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import jaxscreen as js
from benchmarks import data
from jaxscreen import apps
from tests import helpers as h

SCREENKHORN = functools.partial(h.SOLVERS["screenkhorn"], budget=0.8)


@pytest.mark.parametrize("solver", [js.sinkhorn, SCREENKHORN], ids=["sinkhorn", "screenkhorn"])
def test_wda_finds_the_two_informative_directions(solver):
    x, labels = data.rings(450)
    assert np.linalg.norm(np.linalg.svd(x - x.mean(0))[2][:2, :2]) < 0.8  # PCA does not
    # Sinkhorn starts 40 degrees away, and Screenkhorn from the default.
    init = np.eye(10, 2) + 0.85 * np.eye(10, 2, -2) if solver is js.sinkhorn else None
    names = np.array(["inner", "middle", "outer"])[labels]
    found = apps.wda(x, names, epsilon=1.0, solver=solver, init=init)
    assert found.status == js.Status.CONVERGED
    assert_allclose(found.projection.T @ found.projection, np.eye(2), atol=1e-5)
    assert np.linalg.svd(found.projection[:2])[1].min() > 0.97
    if solver is js.sinkhorn:
        classes, ratio = [np.asarray(found.transform(x[labels == c])) for c in range(3)], [0, 0]
        for i, j in zip(*np.triu_indices(3), strict=True):
            cost = h.distances(classes[i], classes[j])
            ratio[int(i != j)] += np.sum(cost * ot.sinkhorn([], [], cost, 1.0))
        assert_allclose(found.objective, ratio[0] / ratio[1], rtol=1e-3)


def test_adaptation_agrees_with_pot_and_beats_none(capsys):
    x, labels, y, truth = data.shifted_classes(150)
    a, cost = np.full(150, 1 / 150), h.distances(x, y)
    found = apps.adapt(x, labels, y, epsilon=0.5, strength=0.3, progress=True)
    assert "9/9" in capsys.readouterr().err
    wanted = ot.da.sinkhorn_lpl1_mm(
        a, labels, a, cost, 0.5, 0.3, numInnerItermax=5000, stopInnerThr=1e-7
    )
    assert (
        h.l1(h.dense(found.solution), wanted)
        < 2e-3
        < 0.1
        < h.l1(wanted, ot.sinkhorn(a, a, cost, 0.5))
    )
    assert found.solution.n_iter < 5  # warm
    assert_allclose(found.moved, 150 * wanted @ y, atol=1e-2)
    assert_allclose(found.transform(x), found.moved, atol=1e-5)

    new, new_labels, *_ = data.shifted_classes(150, seed=1)
    assert data.nearest_neighbour_accuracy(new, new_labels, y, truth) < 0.6
    assert data.nearest_neighbour_accuracy(found.transform(new), new_labels, y, truth) > 0.9

    jitted = jax.jit(lambda x: apps.adapt(x, labels, y, epsilon=0.5, strength=0.3).moved)(x)
    assert_allclose(jitted, found.moved, atol=1e-3)


@pytest.mark.parametrize(("angle", "unit"), [(20, 1), (20, 1 / 16), (-20, 16), (25, 1)])
def test_the_default_adaptation_helps_on_turned_digits(angle, unit):
    digits = load_digits()
    source, target = np.random.default_rng(0).permutation(1797)[:1200].reshape(2, -1)
    x = unit * digits.data[source]
    y = unit * rotate(digits.images[target], angle, (1, 2), reshape=False, order=1).reshape(x.shape)
    labels, truth = digits.target[[source, target]]
    moved = np.asarray(apps.adapt(x, labels, y).moved)
    before, after = (data.nearest_neighbour_accuracy(z, labels, y, truth) for z in (x, moved))
    assert after > before + 0.05
    assert angle != 20 or after > 0.83


def picture(channels, seed, low, high):
    shape = (20, 30) + ((channels,) if channels else ())
    return np.random.default_rng(seed).uniform(low, high, shape)


@pytest.mark.parametrize(("own", "other"), [(0, 3), (3, 0), (3, 3), (4, 4)])
@pytest.mark.parametrize("white", [1, 255])
def test_colour_transfer_between_boxes_is_the_affine_map(own, other, white):
    source, target = picture(own, 0, 0.1, 0.4), picture(other, 1, 0.6, 0.9)
    if own == 0:
        target = np.repeat(target[..., :1], 3, axis=2)
    if own == 4:
        target[:10], target[10:, :, 3] = 0, 1  # the transparent half is black, and must not count
    given = source if white == 1 else np.round(255 * source).astype(np.uint8)
    image, sol = apps.transfer_colors(given, target, key=h.KEY, pixels=600, epsilon=1e-3)
    assert sol.converged and image.shape == given.shape
    assert image.dtype == (np.float32 if white == 1 else np.uint8)
    image = np.asarray(image) / white
    if own == 4:
        assert_allclose(image[..., 3] * white, given[..., 3], rtol=1e-6)
        image, source = image[..., :3], source[..., :3]
    if other == 0:
        assert np.ptp(image, axis=2).max() < 0.005 and abs(image.mean() - 0.75) < 0.01
    else:
        assert np.abs(image - (source + 0.5)).mean() < 0.02


def test_a_sample_that_a_sketch_missed_does_not_turn_pixels_black():
    sketch = functools.partial(js.spar_sink, key=h.KEY, samples=400, sampling="importance")
    with h.quietly():
        image, sol = apps.transfer_colors(
            picture(3, 0, 0.1, 0.4), picture(3, 1, 0.6, 0.9), key=h.KEY, solver=sketch
        )
    assert (sol.plan.marginals()[0] == 0).any() and image.min() > 0.5


@pytest.mark.parametrize(("side", "options"), [(24, {}), (49, {"pool": 2, "stride": 2})])
def test_the_phantoms_end_diastole_is_found(side, options):
    video = data.phantom(24, side, period=10, systole=3)
    assert apps.end_diastole(video, 3, period=10, eta=side / 7, **options) == 9


def test_frame_distances_match_single_solves_and_trace_a_cycle():
    video = data.phantom(12, 24, period=10, systole=0)
    colour = np.round(200 * video[..., None] * np.ones(3)).astype(np.uint8)
    distances = np.asarray(apps.frame_distances(colour, eta=3.0, stride=2))
    assert_array_equal(distances, distances.T)
    a, b = (frame[..., 0].ravel() / frame[..., 0].sum() for frame in colour[[2, 6]])
    bins = np.argwhere(np.ones((24, 24)))
    cost = -np.log(np.cos(np.minimum(cdist(bins, bins) / 6, np.pi / 2)) ** 2)
    plan = h.reference_plan(cost, a, b, 0.01, 1.0, "entropy", tol=1e-6)
    wanted = np.sum(plan * cost) + h.kl(plan.sum(1), a) + h.kl(plan.sum(0), b)
    assert_allclose(distances[1, 3], wanted**0.5, rtol=1e-3)
    apart = cdist(*[apps.mds(distances)] * 2)
    assert apart[0, 5] < apart[0, 3] / 10  # one period, against the opposite phase


def test_mds_recovers_points_in_a_plane():
    x = h.clouds()[0]
    assert_allclose(cdist(*[apps.mds(cdist(x, x))] * 2), cdist(x, x), atol=1e-5)


@pytest.mark.quick
def test_plots_draw_their_data():
    x, y, *_ = h.clouds()
    sol = js.sinkhorn(*h.problem(dtype=np.float32), epsilon=0.1)
    axes = Figure().subplots(1, 6)
    assert_allclose(
        apps.plot_plan(sol, axes[0]).images[0].get_array() ** 2, h.dense(sol), rtol=1e-5
    )
    i, j = np.unravel_index(h.dense(sol).argmax(), (h.N, h.M))
    (line,) = apps.plot_matching(sol, x, y, axes[1], lines=1).lines
    assert_allclose(line.get_xydata(), [x[i], y[j]], rtol=1e-6)
    assert apps.plot_barycenters(np.ones((2, 3, 3)), axes[2:4], titles="ab")[1].get_title() == "b"
    assert len(apps.plot_cycle(cdist(x, x), axes[4:])[1].collections[0].get_offsets()) == h.N


X, LABELS, VIDEO = h.clouds()[0], np.arange(h.N) % 2, np.ones((4, 8, 8))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: apps.wda(X, LABELS[1:]), "labels"),
        (lambda: apps.wda(X, 0 * LABELS), "labels"),
        (lambda: apps.wda(X, LABELS, dimension=3), "dimension"),
        (lambda: apps.wda(X, LABELS, init=np.ones((2, 2))), "init"),
        (lambda: apps.wda(X * np.nan, LABELS, init=np.eye(2)), "x"),
        (lambda: apps.wda(X, LABELS, epsilon=-1), "epsilon"),
        (lambda: jax.jit(apps.wda)(X, LABELS), "labels"),
        (lambda: apps.adapt(X, LABELS, X[:, :1]), "y"),
        (lambda: apps.adapt(X, LABELS, X, strength=-1), "strength"),
        (lambda: apps.transfer_colors(255.0 * VIDEO[0], VIDEO[0], key=h.KEY), "source"),
        (lambda: apps.transfer_colors(VIDEO[0], VIDEO, key=h.KEY), "target"),
        (lambda: apps.frame_distances(VIDEO[0]), "video"),
        (lambda: apps.frame_distances(0 * VIDEO), "video"),
        (lambda: apps.frame_distances(VIDEO, pool=9), "pool"),
        (lambda: apps.end_diastole(VIDEO, 3), "systole"),
        (lambda: apps.end_diastole(VIDEO, 0, period=1), "period"),
        (lambda: apps.mds(np.full((3, 3), np.nan)), "distances"),
        (lambda: apps.plot_plan(X), "solution"),
    ],
)
def test_bad_input_names_its_argument(call, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        call()
