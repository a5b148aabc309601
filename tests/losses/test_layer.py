import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxscreen as js
from tests import helpers as h


def reference(logits, a, b, sweeps):
    x = np.where(a[..., None] > 0, np.asarray(logits, float), -np.inf)
    with np.errstate(all="ignore"):
        for _ in range(sweeps):
            for axis, sums in ((-2, b[..., None, :]), (-1, a[..., None])):
                x = np.nan_to_num(
                    x + np.log(sums) - logsumexp(x, axis, keepdims=True),
                    nan=-np.inf,
                    neginf=-np.inf,
                )
    return x


@pytest.mark.parametrize(
    ("shape", "sweeps"), [((40, 30), 3), ((40, 30), 20), ((5, 4, 4), 20), ((2, 3, 20, 17), 1)]
)
@pytest.mark.parametrize("weighted", [False, True])
def test_the_plain_sweeps_for_logits_of_any_size_with_masks(shape, sweeps, weighted):
    rng = np.random.default_rng(0)
    a, b = np.ones(shape[:-1]), np.ones(shape[-1])
    if weighted:
        a, b = a * 10 ** rng.uniform(-8, 0, a.shape), b * rng.random(b.shape)
        a[..., 1] = b[2] = 0
    for scale in (1, 30, 1000):
        logits = np.where(
            rng.random(shape) < 0.2, -np.inf, np.float32(scale * rng.normal(size=shape))
        )
        logits[..., 0, :] = -np.inf
        given, expected = (logits, a, b) if weighted else (logits,), reference(logits, a, b, sweeps)
        found = np.asarray(js.balance(*given, sweeps=sweeps))
        assert np.all(np.abs(found - np.exp(expected)) <= (2e-5 + 1e-6 * scale) * a[..., None])
        assert_allclose(js.log_balance(*given, sweeps=sweeps), expected, atol=1e-4 + 1e-5 * scale)


@pytest.mark.parametrize("padding", [[20, 0], [0, 1e4], [np.inf, 0], [np.nan, np.nan]])
def test_a_padded_row_affects_no_other(padding):
    found = js.balance([[5, 0], [0, 5], padding], [1, 1, 0])
    assert_allclose(found, [[0.9933, 0.0067], [0.0067, 0.9933], [0, 0]], atol=1e-4)


def test_each_member_of_a_batch_has_its_own_padding():
    logits = 5 * np.random.default_rng(0).normal(size=(5, 4, 4))
    counts = [4, 3, 2, 3, 2]
    real = np.arange(4) < np.c_[counts]
    batch = np.asarray(js.log_balance(logits, real))
    for found, own, count in zip(batch, logits, counts, strict=True):
        assert_allclose(
            found[:count], reference(own[:count], np.ones(count), np.ones(4), 3), atol=1e-4
        )


def test_gradients_match_finite_differences(x64):
    rng = np.random.default_rng(0)
    mask, probe = np.where(rng.random((2, 6, 5)) < 0.2, -np.inf, 0), rng.normal(size=(2, 6, 5))

    def loss(given):
        plain = js.balance(given["x"][0] + mask[0])
        weighted = js.balance(given["x"] + mask, given["a"], given["b"])
        return jnp.sum(probe * (plain + weighted)) + js.log_balance(given["x"], sweeps=25)[0, 0, 0]

    given = {"x": 3 * rng.normal(size=(2, 6, 5)), "a": rng.random(6), "b": rng.random(5)}
    h.check_gradient(loss, given, rng, 1e-6, 1e-6)


def test_bfloat16_and_bad_input():
    logits = jnp.asarray(np.random.default_rng(0).normal(size=(6, 3)), jnp.bfloat16)
    found = js.balance(logits, sweeps=30)
    assert found.dtype == np.float32
    assert_allclose(found.sum(0), 2, rtol=1e-5)
    for options, name in (
        ({"sweeps": 0}, "sweeps"),
        ({"a": np.ones(3)}, "a"),
        ({"b": -np.ones(3)}, "b"),
    ):
        with pytest.raises(ValueError, match=f"`{name}`"):
            js.balance(logits, **options)
