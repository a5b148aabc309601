"""Transport between Gaussians, against POT, closed forms and finite differences."""

import pickle

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer

import jaxscreen as js
from tests import helpers as h

D = 6
ZERO = np.zeros(D)


def factors(seed, ranks=(D, D, D)):
    """Three (D, D) matrices with so many columns that are not 0."""
    drawn = np.random.default_rng(seed).normal(size=(3, D, D))
    return drawn * (np.arange(D) < np.array(ranks)[:, None, None])


def gram(f):
    return f @ f.mT


def bures(f, g):
    """From factors, so that it holds for singular covariances too."""
    return np.sum(f**2) + np.sum(g**2) - 2 * np.linalg.norm(f.T @ g, "nuc")


def mean_covariance(fs, weights, steps=3000):
    """Generalised Procrustes analysis, in float64."""
    mean = np.random.default_rng(0).normal(size=fs[0].shape)
    for _ in range(steps):
        left, _, right = np.linalg.svd(fs.mT @ mean)
        mean = np.tensordot(weights, fs @ left @ right, 1)
    return gram(mean)


MEANS, WEIGHTS = factors(9)[:, 0], np.array([0.2, 0.3, 0.5])


def test_they_agree_with_pot():
    (m, n, _), (first, second, _) = MEANS, gram(factors(0))
    expected = ot.gaussian.bures_wasserstein_distance(m, n, first, second) ** 2
    assert_allclose(js.gaussians.distance(m, first, n, second), expected, rtol=1e-5)
    matrix, shift = ot.gaussian.bures_wasserstein_mapping(m, n, first, second)
    images = js.gaussians.transport(MEANS, m, first, n, second)
    assert_allclose(images, MEANS @ matrix + shift, rtol=1e-3, atol=1e-3)
    found = js.gaussians.barycenter(MEANS, gram(factors(0)), 7 * WEIGHTS)
    mean, covariance = ot.gaussian.bures_wasserstein_barycenter(MEANS, gram(factors(0)), WEIGHTS)
    assert found.converged
    assert_allclose(found.mean, mean, atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(found)).covariance, covariance, atol=1e-3)


@pytest.mark.parametrize(
    "ranks", [(2, D, D), (D, 3, 1), (3, 3, 3), (1, 1, 1), (0, 4, 0), (0, 0, 0)]
)
def test_singular_covariances(ranks):
    for seed in range(5):
        fs = factors(seed, ranks)
        first, second, _ = matrices = gram(fs)
        found = js.gaussians.distance(ZERO, first, ZERO, second)
        assert_allclose(found, bures(*fs[:2]), rtol=2e-5)
        # The images of a factor's columns give the cross-covariance of an optimal plan.
        images = np.asarray(js.gaussians.transport(fs[0].T, ZERO, first, ZERO, second))
        assert_allclose(np.vdot(images, fs[0].T), np.linalg.norm(fs[0].T @ fs[1], "nuc"), rtol=1e-4)
        found = js.gaussians.barycenter(MEANS, matrices, WEIGHTS)
        assert found.converged
        assert_allclose(found.covariance, mean_covariance(fs, WEIGHTS), atol=2e-3)


def test_a_point_off_the_support_is_projected_onto_it():
    line = factors(0, (1, 1, 1))[0]
    found = js.gaussians.transport(MEANS, ZERO, gram(line), ZERO, 4 * gram(line))
    assert_allclose(found, 2 * MEANS @ line @ np.linalg.pinv(line), atol=1e-5)


def test_close_gaussians_and_distant_means_keep_their_digits():
    covariance = gram(factors(1))[0] + np.eye(D)
    found = js.gaussians.distance(ZERO + 1e9, covariance, ZERO + 1e9 + 1e-3, 1.001**2 * covariance)
    assert_allclose(found, 1e-6 * (np.trace(covariance) + D), rtol=2e-3)
    images = js.gaussians.transport(MEANS + 1e9, ZERO + 1e9, covariance, ZERO - 1e9, covariance)
    assert_allclose(images + 1e9, MEANS, atol=1e-4)


def test_coordinates_in_very_different_units():
    """The variances of the Wisconsin breast cancer data run from 1e-5 to 1e5."""
    x, labels = load_breast_cancer(return_X_y=True)
    groups = [x[labels == k] for k in (0, 1)]
    means, matrices = np.stack([z.mean(0) for z in groups]), np.stack([np.cov(z.T) for z in groups])
    units = np.outer(x.std(0), x.std(0))
    images = js.gaussians.transport(groups[0], means[0], matrices[0], means[1], matrices[1])
    assert_allclose(np.cov(np.asarray(images).T) / units, matrices[1] / units, atol=1e-2)
    halfway = np.cov((groups[0] + np.asarray(images)).T / 2)
    found = js.gaussians.barycenter(means, matrices)
    assert found.converged
    assert_allclose(found.covariance / units, halfway / units, atol=1e-2)


def losses(given):
    means, matrices, weights = given["means"], gram(given["factors"]), given["weights"]
    pair = means[0], matrices[0], means[1], matrices[1]
    found = js.gaussians.barycenter(means, matrices, weights, tol=1e-11)
    images = js.gaussians.transport(MEANS, *pair)
    return (
        js.gaussians.distance(*pair),
        np.cos(MEANS).ravel() @ images.ravel(),
        (MEANS[0] @ found.covariance @ MEANS[1] + found.mean[0]),
    )


def test_derivatives_at_equal_eigenvalues_and_singular_covariances(x64):
    """The second derivative is checked too, as the slope of the first."""

    @jax.jit
    def values_and_slopes(given, towards):
        return jax.jvp(losses, (given,), (towards,))

    @jax.jit
    def curvatures(given, towards):
        return jax.jvp(lambda x: values_and_slopes(x, towards)[1][:2], (given,), (towards,))[1]

    rng = np.random.default_rng(0)
    spheres = np.eye(D) * np.array([1.0, 1.0, 2.0])[:, None, None]
    for fs in factors(2), spheres, factors(3, (3, D, D)), factors(4, (D, 2, D)):
        given = {"means": MEANS, "factors": fs, "weights": WEIGHTS}
        towards = {
            k: rng.normal(size=x.shape) * x.any(-2 % x.ndim)[:, None]
            if k == "factors"
            else rng.normal(size=x.shape)
            for k, x in given.items()
        }
        plus, minus = (
            np.array(
                values_and_slopes(
                    jax.tree.map(lambda x, y, s=s: x + s * y, given, towards), towards
                )
            )
            for s in (1e-6, -1e-6)
        )
        slopes, second = (plus - minus) / 2e-6
        assert_allclose(values_and_slopes(given, towards)[1], slopes, rtol=1e-4, atol=1e-6)
        assert_allclose(curvatures(given, towards), second[:2], rtol=1e-4, atol=1e-6)


BAD = {
    "not symmetric": np.triu(np.ones((D, D))),
    "not positive semi-definite": np.diag([1, 1, 1, 1, 1, -0.01]),
    "is not positive": np.ones((D, D)) - np.eye(D),
    "must be finite": np.full((D, D), np.nan),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_covariance_is_refused_before_anything_compiles(message):
    with h.compilations() as compiled:
        with pytest.raises(ValueError, match=f"`other_covariance`.* {message}"):
            js.gaussians.distance(ZERO, np.eye(D), ZERO, BAD[message])
        with pytest.raises(ValueError, match=f"`covariances`.* {message}"):
            js.gaussians.barycenter([ZERO], [BAD[message]])
    assert not compiled


def test_sizes_that_disagree():
    with pytest.raises(ValueError, match="`other_mean` must have the shape of `mean`"):
        js.gaussians.distance(ZERO, np.eye(D), [0], [[1]])
    with pytest.raises(ValueError, match=r"`covariances` must have shape \(3, 6, 6\)"):
        js.gaussians.barycenter(MEANS, np.eye(D))
    with pytest.raises(ValueError, match="`points` must have 6 coordinates"):
        js.gaussians.transport([1, 2], ZERO, np.eye(D), ZERO, np.eye(D))


def test_a_bad_member_of_a_padded_batch_spoils_only_itself():
    @jax.jit
    @jax.vmap
    def solve(covariance):
        pair = ZERO, np.eye(D), ZERO, covariance
        padded = [np.eye(D), covariance, np.zeros((D, D))]
        found = js.gaussians.barycenter(MEANS, padded, [1, 1, 0])
        return js.gaussians.distance(*pair), js.gaussians.transport(MEANS, *pair), found

    distances, images, found = solve(np.stack([9 * np.eye(D), *BAD.values()]))
    assert found.status.tolist() == [js.Status.CONVERGED] + len(BAD) * [js.Status.INVALID_INPUT]
    for values, expected in (
        (distances, 4 * D),
        (images, 3 * MEANS),
        (found.covariance, 4 * np.eye(D)),
    ):
        assert_allclose(values[0], expected, atol=1e-5)
        assert np.isnan(values[1:]).all()
