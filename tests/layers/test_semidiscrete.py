"""Semi-discrete transport against closed forms on a line, and against fresh counts in float64."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import norm

import jaxscreen as js
from tests import helpers as h

_, Y, _, B = h.clouds()
FRESH = np.random.default_rng(5).standard_normal((400_000, 2), np.float32)


def noise(key, count, dimension=2):
    return jax.random.normal(key, (count, dimension))


def solve(y=Y, b=B, sample=noise, **options):
    return js.semidiscrete(sample, y, b, **{"key": h.KEY} | options)


def shares_of(found, points=FRESH):
    return np.bincount(found.assign(points), minlength=len(found.g)) / len(points)


def test_on_a_line_the_cells_end_at_quantiles_and_the_error_is_not_understated():
    y = np.sort(Y[:, 0])
    for seed, tol in enumerate([0.2, 0.1, 0.03, 0.01]):
        found = solve(
            y, sample=functools.partial(noise, dimension=1), key=jax.random.key(seed), tol=tol
        )
        assert isinstance(found, js.Semidiscrete) and found.converged
        line = norm.ppf(np.linspace(0, 1, 100_001)[1:-1])
        cells = np.argmin((line[:, None] - y) ** 2 - np.asarray(found.g, float), 1)
        error = h.l1(np.bincount(cells, minlength=h.M) / len(line), B)
        assert tol / 10 < error < found.marginal_error <= tol
    ends = (np.diff(y**2) - np.diff(found.g)) / (2 * np.diff(y))
    assert_allclose(ends, norm.ppf(np.cumsum(B)[:-1]), atol=0.02)


def test_assign_is_the_least_cost_less_the_potential():
    found = solve()
    expected = np.argmin(h.distances(FRESH, Y) - np.asarray(found.g), 1)
    assert np.mean(found.assign(FRESH) == expected) > 0.9999
    assert h.l1(shares_of(found), B) < 0.03
    assert_array_equal(pickle.loads(pickle.dumps(found)).assign(FRESH), found.assign(FRESH))


def test_at_a_positive_epsilon_it_draws_from_the_entropic_plan():
    found = solve(epsilon=0.5, tol=0.01)
    plan = softmax((np.asarray(found.g) - h.distances(FRESH, Y)) / 0.5 + np.log(B), 1)
    assert found.converged and h.l1(plan.mean(0), B) < 0.01
    right = FRESH[:, 0] > 0
    drawn = np.bincount(np.asarray(found.assign(FRESH))[right]) / right.sum()
    assert h.l1(drawn, plan[right].mean(0)) < 0.015


def test_equal_points_share_a_cell_by_their_weights_and_padding_gets_nothing():
    y = Y[np.arange(h.M) % 3]
    b = B * (np.arange(h.M) % 4 > 0)
    found = solve(y, b)
    shares = shares_of(found)
    assert found.converged and h.l1(shares, b / b.sum()) < 0.03
    assert not shares[b == 0].any() and np.all(found.g[b == 0] == -np.inf)


def test_one_point_with_nearly_all_the_weight():
    for steepness in 1.5, 8:
        b = 0.1 ** (steepness * np.minimum(np.arange(h.M), 3))
        found = solve(b=b)
        assert found.converged and h.l1(shares_of(found), b / b.sum()) < 0.03


def test_a_tiny_batch_from_a_sampler_with_a_rare_region():
    y = np.where(np.arange(h.M) == 0, 1.0, 0.0)[:, None]
    b = np.where(np.arange(h.M) == 0, 1e-6, 1)

    def rarely_far(key, count):
        first, second = jax.random.uniform(key, (2, count, 1))
        return first + 100 * (second < 0.05)

    for seed in range(2):
        found = solve(y, b, rarely_far, key=jax.random.key(seed), batch_size=2)
        assert found.converged and shares_of(found, rarely_far(h.KEY, 10_000))[0] < 0.03


def test_data_that_float32_could_not_tell_apart():
    assert h.l1(shares_of(solve(1e9 + Y)), B) < 0.03


def test_a_sampler_and_a_cost_see_their_present_values_without_compiling_again():
    def solve_with(spread, stretch):
        def cost(x, y):
            return jnp.sum(stretch * (x - y) ** 2)

        found = solve(sample=lambda key, n: spread * noise(key, n), cost=cost)
        assert h.l1(shares_of(found, np.float32(spread * FRESH)), B) < 0.03

    solve_with(1.0, np.array([1.0, 2.0]))
    with h.compilations() as later:
        solve_with(0.1, np.array([3.0, 1.0]))
    assert not later


@pytest.mark.optimised
def test_clusters_of_many_points():
    rng = np.random.default_rng(0)
    y = 5 * rng.normal(size=(6, 2))[rng.integers(6, size=300)] + 0.2 * rng.normal(size=(300, 2))
    found = solve(y, None)
    assert found.converged and h.l1(shares_of(found), 1 / 300) < 0.04


def test_no_array_of_a_batch_by_the_data():
    def potential(y):
        return solve(y, None, functools.partial(noise, dimension=16), batch_size=4096).g

    assert h.temporary_bytes(potential, np.zeros((100_000, 16), np.float32)) < 2**26


def test_progress_and_running_out_of_steps(capsys):
    with pytest.warns(js.ConvergenceWarning, match="ran out of steps"):
        found = solve(max_iter=20, progress=True)
    assert found.status == js.Status.MAX_ITER and found.n_iter == 20
    assert h.l1(shares_of(found), B) < 1.1 * found.marginal_error
    assert f"marginal error {found.marginal_error:.3f}" in capsys.readouterr().err


def test_a_bad_member_of_a_batch_spoils_only_itself():
    @jax.jit
    @jax.vmap
    def partners(y):
        found = solve(y)
        return found, found.assign(y[:2] + np.array([[0.0, 0.0], [np.nan, 0.0]]))

    found, indices = partners(jnp.asarray([Y, np.nan * Y], jnp.bfloat16))
    assert found.status.tolist() == [js.Status.CONVERGED, js.Status.INVALID_INPUT]
    assert np.isfinite(found.g[0]).all() and np.isnan(found.g[1]).all()
    assert (indices >= 0).tolist() == [[True, False], [False, False]]
    with pytest.raises(ValueError, match="holds a batch"):
        found.assign(FRESH)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample": functools.partial(noise, dimension=3)}, r"must return shape \(256, 2\)"),
        ({"sample": lambda key, n: noise(key, 5)}, r"must return shape \(256, 2\)"),
        ({"sample": lambda key, n: np.zeros((n, 2))}, "does not depend on `key`"),
        ({"sample": lambda key, n: jnp.zeros((n, 2))}, "does not depend on `key`"),
        ({"sample": jax.random.normal}, r"must return shape \(256, 2\)"),
        ({"sample": FRESH}, "use `sinkhorn`"),
        ({"sample": lambda key, n: jnp.log(noise(key, n) + 3.5)}, "must give finite points"),
        ({"y": np.nan * Y}, "`y` must be finite"),
        ({"y": Y[None]}, "`y` must have shape"),
        ({"b": B[1:]}, "`b` must have shape"),
        ({"b": -B}, "`b` must be finite and non-negative"),
        ({"epsilon": -1.0}, "`epsilon` must be finite and not negative"),
        ({"tol": -1.0}, "`tol`"),
        ({"batch_size": 0}, "`batch_size`"),
        ({"key": 0}, "`key`"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        solve(**change)
