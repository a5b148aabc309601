import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import ot
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from benchmarks import data
from tests import helpers as h

BINS = np.linspace(0, 1, 60)
COST = (BINS[:, None] - BINS) ** 2
WEIGHTS = np.array([0.3, 0.7])


def bells(means=(0.3, 0.65), widths=(0.05, 0.08)):
    measures = np.exp(-(((BINS - np.c_[list(means)]) / np.c_[list(widths)]) ** 2) / 2)
    return measures / measures.sum(1, keepdims=True)


def mean_and_variance(q):
    mean = q @ BINS
    return mean, q @ (BINS - mean) ** 2


@pytest.mark.parametrize("epsilon", [0.05, 2e-3])
def test_agrees_with_pot_and_the_closed_form(x64, epsilon):
    result = js.barycenter(COST, bells(), WEIGHTS, epsilon=epsilon, tol=1e-10)
    # POT's default method starts from an unweighted mean, which biases it for uneven weights.
    expected = ot.bregman.barycenter(
        bells().T, COST, epsilon, WEIGHTS, "sinkhorn_log", stopThr=1e-12
    )
    assert result.converged and h.l1(result.histogram, expected) < 1e-8
    equal = js.barycenter(COST, bells(widths=(0.05, 0.05)), WEIGHTS, epsilon=2e-3, tol=1e-10)
    assert_allclose(mean_and_variance(equal.histogram), [0.545, 0.05**2 + 2e-3 / 2], rtol=1e-5)


def test_debiased_agrees_with_pot_and_the_closed_form(x64):
    result = js.barycenter(COST, bells(), WEIGHTS, epsilon=2e-3, debias=True, tol=1e-6)
    expected = ot.bregman.barycenter_debiased(
        bells().T, COST, 2e-3, WEIGHTS, "sinkhorn_log", stopThr=1e-10, numItermax=3000, warn=False
    )
    assert h.l1(result.histogram, expected) < 1e-4
    equal = js.barycenter(
        COST, bells(widths=(0.06, 0.06)), WEIGHTS, epsilon=2e-3, debias=True, tol=1e-6
    )
    assert_allclose(mean_and_variance(equal.histogram), [0.545, 0.06**2], rtol=1e-4)


@pytest.mark.parametrize("rho", [0.05, 5.0])
def test_unbalanced_agrees_with_pot(x64, rho):
    measures = bells() * [[1], [3]]
    result = js.barycenter(COST, measures, WEIGHTS, epsilon=0.02, rho=rho, tol=1e-11)
    expected = ot.unbalanced.barycenter_unbalanced(
        measures.T, COST, 0.02, rho, weights=WEIGHTS, stopThr=1e-13, numItermax=10**5
    )
    assert h.l1(result.histogram, expected) < 1e-7 and result.n_iter < 300


def test_grid_agrees_with_pots_convolutional_solver(x64):
    measures = data.shifted_digits(3, 24)[2]
    expected = ot.bregman.convolutional_barycenter2d(
        measures, 4e-3, stopThr=1e-11, numItermax=10**5, stabThr=1e-300
    )
    assert (
        h.l1(
            js.barycenter(js.Grid((24, 24), 1 / 23), measures, epsilon=4e-3, tol=1e-9).histogram,
            expected,
        )
        < 1e-6
    )


def reference(costs, measures, weights, epsilon, sweeps=3000):
    """Textbook IBP in the log domain."""
    log_kernels, v = -np.asarray(costs) / epsilon, np.zeros((len(measures), 1, np.shape(costs)[-1]))
    with np.errstate(divide="ignore"):
        for _ in range(sweeps):
            u = np.log(measures) - h.log_sums(log_kernels + v, axis=2)
            sums = h.log_sums(log_kernels + u[..., None], axis=1)
            v = (weights @ sums - sums)[:, None]
    return np.exp(weights @ sums)


def test_own_costs_and_another_support():
    coarse = np.linspace(0, 1, 25)
    costs = np.stack([(BINS[:, None] - coarse) ** 2, np.abs(BINS[:, None] - coarse)])
    result = js.barycenter(costs, 5 * bells(), [3, 7], epsilon=0.01)
    assert h.l1(result.histogram / 5, reference(costs, bells(), WEIGHTS, 0.01, 500)) < 1e-3
    result = js.barycenter(js.PointCloud(BINS, coarse), bells(), WEIGHTS, epsilon=0.01)
    assert h.l1(result.histogram, reference(costs[:1], bells(), WEIGHTS, 0.01, 500)) < 1e-3


def test_small_epsilon_in_float32_with_empty_bins():
    measures = np.where(bells((0.1, 0.85)) > 0.01, bells((0.1, 0.85)), 0)
    measures /= measures.sum(1, keepdims=True)
    expected = reference(COST, measures, WEIGHTS, 2e-4)
    for cost in COST, js.Grid((60,), 1 / 59):
        result = js.barycenter(cost, measures, WEIGHTS, epsilon=2e-4)
        assert result.converged and h.l1(result.histogram, expected) < 2e-3


def test_two_spikes_on_an_oblong_grid_debiased():
    spikes = np.zeros((2, 12, 20))
    spikes[0, 1, 2] = spikes[1, 11, 12] = 1
    blurred, sharp = (
        js.barycenter(js.Grid((12, 20)), spikes, WEIGHTS, epsilon=2.0, debias=d).histogram
        for d in (False, True)
    )
    for q in (blurred, sharp):
        assert_allclose(q.sum(), 1, rtol=1e-5)
        assert_allclose(np.tensordot(np.indices((12, 20)), q), [8, 9], atol=0.01)
    assert blurred[8, 9] < 0.2 and sharp[8, 9] > 0.9


def test_vmap_over_sets_and_weights():
    sets = np.stack([bells(), bells((0.2, 0.5)), bells(), bells(), -bells()])
    weights = np.array([[0.5, 0.5], [0.5, 0.5], [1, 0], WEIGHTS, WEIGHTS])
    found = jax.vmap(functools.partial(js.barycenter, COST, epsilon=0.01))(sets, weights)
    histograms = np.asarray(found.histogram)
    assert found.status.tolist() == [0, 0, 0, 0, js.Status.INVALID_INPUT]
    assert np.isnan(histograms[4]).all()
    for k in range(4):
        assert h.l1(histograms[k], reference(COST, sets[k], weights[k], 0.01, 300)) < 1e-3


@pytest.mark.parametrize("name", ["dense", "grid", "unbalanced", "debiased", "sketch"])
def test_gradients_match_finite_differences(x64, name):
    rng, line = np.random.default_rng(0), BINS[::4]
    given = {
        "measures": rng.uniform(0.5, 1, (2, 15)),
        "weights": WEIGHTS,
        "scale": np.float64(1.1),
        "epsilon": np.float64(0.005 if name == "debiased" else 0.05),
    }
    solver = (
        functools.partial(js.spar_barycenter, key=h.KEY, samples=150, sampling="importance")
        if name == "sketch"
        else js.barycenter
    )

    def loss(v):
        cost = (
            js.Grid((3, 5), 0.2 * v["scale"])
            if name == "grid"
            else js.PointCloud(line * v["scale"])
        )
        options = {"unbalanced": {"rho": 0.5 * v["scale"]}, "debiased": {"debias": True}}.get(
            name, {}
        )
        measures = v["measures"] / v["measures"].sum(1, keepdims=True)
        q = solver(
            cost, measures, v["weights"], epsilon=v["epsilon"], tol=1e-13, **options
        ).histogram
        return jnp.vdot(q, jnp.cos(jnp.arange(15)))

    h.check_gradient(loss, given, rng, step=1e-6, rtol=1e-3)


def test_barycentric_coordinates_can_be_fitted():
    measures, truth = bells((0.2, 0.5, 0.8), (0.03, 0.12, 0.04)), np.array([0.5, 0.2, 0.3])
    target, optimiser = reference(COST, measures, truth, 0.005, 500), optax.adam(0.1)

    @jax.jit
    def step(logits, state):
        def loss(logits):
            return jnp.sum(
                (
                    js.barycenter(COST, measures, jax.nn.softmax(logits), epsilon=0.005).histogram
                    - target
                )
                ** 2
            )

        updates, state = optimiser.update(jax.grad(loss)(logits), state)
        return logits + updates, state

    state = jnp.zeros(3), optimiser.init(jnp.zeros(3))
    for _ in range(300):
        state = step(*state)
    assert_allclose(jax.nn.softmax(state[0]), truth, atol=0.01)


def test_spar_ibp_improves_with_samples_and_beats_uniform():
    x, measures = data.three_measures(300)
    exact = js.barycenter(js.PointCloud(x), measures, epsilon=0.05).histogram

    def error(multiple, sampling="importance"):
        with h.quietly():
            q = js.spar_barycenter(
                js.PointCloud(x),
                measures,
                key=h.KEY,
                epsilon=0.05,
                samples=multiple * 318,
                sampling=sampling,
            )
        assert (q.histogram > 0).all()
        return h.l1(q.histogram, exact)

    many = error(20)
    assert many < 0.7 * error(5) and many < error(20, "uniform")


def test_bins_that_a_sketch_misses_keep_their_mass():
    measures = np.full((3, 10), 0.1)
    cost = js.PointCloud(np.linspace(0, 1, 10), np.linspace(0, 1, 400))
    with h.quietly():
        q = js.spar_barycenter(
            cost, measures, key=h.KEY, epsilon=1.0, samples=400, sampling="importance"
        ).histogram
    assert q.min() > 0.2 / 400


def test_free_barycenter_of_ragged_translates(x64):
    x = np.random.default_rng(0).normal(size=(12, 2))
    clouds = [x, np.r_[x, x[:3]] + [4, 0]]
    masses = [None, np.r_[[0.5] * 3, [1] * 9, [0.5] * 3] / 12]

    def points(share):
        result = js.free_barycenter(
            clouds, masses, jnp.stack([1 - share, share]), init=x + 0.01, epsilon=5e-3, tol=1e-4
        )
        return result.points, result.status

    found, velocity, status = jax.jit(lambda s: jax.jvp(points, (s,), (1.0,), has_aux=True))(0.75)
    assert status == js.Status.CONVERGED
    assert_allclose(found, x + [3, 0], atol=0.03)
    assert_allclose(velocity, np.tile([4, 0], (12, 1)), atol=0.01)


def test_bad_input():
    for arguments, options, message in (
        ((COST, bells() * [[1], [2]], WEIGHTS), {}, "same total mass.*`rho`"),
        ((COST, -bells(), WEIGHTS), {}, "`measures`"),
        ((COST, bells(), -WEIGHTS), {}, "`weights`"),
        ((COST * np.nan, bells(), WEIGHTS), {}, "`cost`"),
        ((COST, bells().T), {}, "`measures` must have shape"),
        ((COST, bells(), [1, 2, 3]), {}, "`weights` must have shape"),
        ((COST[:, :5], bells()), {"debias": True}, "`debias`"),
        ((np.stack([COST] * 3), bells()), {}, "one matrix per input"),
    ):
        with pytest.raises(ValueError, match=message):
            js.barycenter(*arguments, epsilon=0.01, **options)
    with pytest.warns(js.ConvergenceWarning, match="MAX_ITER"):
        assert js.barycenter(COST, bells(), WEIGHTS, epsilon=1e-3, max_iter=2).n_iter == 2


def images(seed, count=3):
    """Sparse or dense pictures, with too many bins for Newton's step: they get momentum."""
    rng = np.random.default_rng(seed)
    pictures = rng.random((count, 18, 20)) ** 4
    for picture in pictures[: count * (seed % 2)]:
        picture[np.hypot(*(np.indices((18, 20)).T - rng.uniform(3, 15, 2)).T) > 3] = 0
    return pictures / pictures.sum((1, 2), keepdims=True)


@pytest.mark.quick
@pytest.mark.parametrize("epsilon", [2.0, 0.2])
def test_a_batch_of_images_meets_the_optimality_conditions(epsilon):
    """At the smaller epsilon, matrix products underflow and the sums go line by line."""
    sets = np.stack([images(0), images(1), np.nan * images(2)])
    weights = np.array([0.1, 0.3, 0.6])
    found = solve_images(sets, weights, epsilon)
    assert found.status.tolist() == [0, 0, js.Status.INVALID_INPUT]
    cost = h.distances(*[np.indices((18, 20)).reshape(2, -1).T] * 2)
    for k in range(2):
        log_u = np.asarray(found.potentials.f[k], float) / epsilon
        with np.errstate(divide="ignore"):
            log_u += np.log(sets[k].reshape(3, -1))
        logits = log_u[..., None] - cost / epsilon
        log_sums = h.logsumexp(logits, axis=1)
        q = np.exp(weights @ log_sums)
        assert h.l1(found.histogram[k].ravel(), q) < 3e-4
        assert h.l1(np.exp(logits - log_sums[:, None]) @ q, sets[k].reshape(3, -1)) / 3 < 3e-4


@jax.jit
def solve_images(sets, weights, epsilon):
    return jax.vmap(lambda x: js.barycenter(js.Grid((18, 20)), x, weights, epsilon=epsilon))(sets)


@pytest.mark.quick
def test_the_gradient_of_a_batch():
    """The mean of a barycenter is the weighted mean of its inputs' means."""

    def mean(share):
        weights = jnp.stack([1 - share, share])
        return js.barycenter(COST, bells(), weights, epsilon=2e-3).histogram @ BINS

    slopes = jax.jit(jax.grad(lambda shares: jax.vmap(mean)(shares).sum()))(np.array([0.2, 0.7]))
    assert_allclose(slopes, 0.65 - 0.3, rtol=5e-3)
