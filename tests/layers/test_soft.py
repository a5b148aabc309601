"""Soft ordering against its definition in float64, NumPy and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import rankdata

import jaxscreen as js
from benchmarks import data
from tests.layers import definitions

ROWS = np.float32(np.random.default_rng(0).normal(size=(4, 13)))
ARGUMENTS = {"rank": (), "sort": (), "top_k": (4,), "quantile": (0.3,)}
every_function = pytest.mark.parametrize("name", ARGUMENTS)


def call(name, x, **options):
    return getattr(js.soft, name)(x, *ARGUMENTS[name], **options)


def defined(name, x, epsilon):
    return np.array([getattr(definitions, name)(row, *ARGUMENTS[name], epsilon) for row in x])


def mixed(values):
    return (values * np.cos(np.arange(values.size)).reshape(values.shape)).sum()


@functools.partial(jax.jit, static_argnums=0)
def with_gradients(name, x, epsilon):
    """The values, and the gradients of a mixture of them in `x` and in epsilon."""

    def loss(x, epsilon):
        values = call(name, x, epsilon=epsilon)
        return mixed(values), values

    gradients, values = jax.grad(loss, (0, 1), has_aux=True)(x, epsilon)
    return values, *gradients


@every_function
@pytest.mark.parametrize("epsilon", [0.3, 1e-2, 1e-3])
def test_values_and_gradients_are_those_of_the_definition(name, epsilon):
    values, gradient, in_epsilon = with_gradients(name, ROWS, epsilon)
    assert_allclose(values, defined(name, ROWS, epsilon), atol=3e-3)

    def slope(step, factor):
        ends = (mixed(defined(name, ROWS + s * step, epsilon * (1 + s * factor))) for s in (1, -1))
        return np.subtract(*ends) / 2

    step = 1e-5 * np.random.default_rng(1).normal(size=ROWS.shape)
    slack = 1e-8 * np.linalg.norm(gradient) + 1e-9
    assert_allclose(np.vdot(gradient, step), slope(step, 0), rtol=5e-3, atol=slack)
    assert_allclose(1e-4 * epsilon * in_epsilon, slope(0, 1e-4), rtol=0.02, atol=1e-7)


@every_function
@pytest.mark.parametrize("epsilon", [1e-7, 1e-20])
def test_it_tends_to_numpy_and_treats_ties_alike(name, epsilon):
    x = ROWS.copy()
    x[0] = 7
    x[1, ::2] = x[1].max()
    x[2] = np.round(x[2])
    above, least = (13 - rankdata(x, method, axis=1) for method in ("max", "min"))
    exact = {
        "rank": rankdata(x, axis=1) - 1,
        "sort": np.sort(x),
        "top_k": np.clip((4 - above) / (least - above + 1), 0, 1),
        "quantile": np.quantile(x, 0.3, 1),
    }
    values, gradient, _ = with_gradients(name, x, epsilon)
    assert_allclose(values, exact[name], atol=1e-3)
    assert np.isfinite(gradient).all()
    if name in ("rank", "top_k"):
        assert_allclose(values[1, ::2], values[1, 0], rtol=1e-6)


@every_function
def test_a_bad_row_is_nan_and_spoils_no_other(name):
    x = ROWS.copy()
    x[1, 3] = np.nan
    x[2, 0] = -np.inf
    clean = with_gradients(name, ROWS, 0.01)
    for found, expected in zip(with_gradients(name, x, 0.01)[:2], clean, strict=False):
        assert np.isnan(found[1:3]).all()
        assert_allclose(found[::3], expected[::3], atol=1e-3)
    assert np.isnan(with_gradients(name, ROWS, -1.0)[0]).all()


@every_function
def test_extreme_units(name):
    values, gradient, _ = with_gradients(name, ROWS, 0.01)
    for unit in np.float32([1e-25, 1e38]):
        found, steeper, _ = with_gradients(name, unit * ROWS, 0.01)
        if name in ("sort", "quantile"):
            assert_allclose(np.asarray(found) / unit, values, atol=1e-3)
        else:
            assert_allclose(found, values, atol=1e-3)
            assert unit > 1 or np.allclose(steeper * unit, gradient, atol=0.02)


@pytest.mark.parametrize("name", ["rank", "top_k"])
def test_the_gradient_of_a_constant_row_breaks_its_tie(name):
    gradient = with_gradients(name, 0 * ROWS, 0.01)[1]
    assert np.corrcoef(gradient[0], np.cos(np.arange(13)))[0, 1] > 0.99


@every_function
def test_any_axis_of_a_bfloat16_batch(name):
    x = jnp.asarray(ROWS.reshape(2, 2, 13), jnp.bfloat16)
    found = call(name, x.transpose(0, 2, 1), axis=1)
    assert found.dtype == np.float32
    expected = defined(name, np.asarray(x, float).reshape(4, 13), 0.01)
    found = found if name == "quantile" else found.transpose(0, 2, 1)
    assert_allclose(found.reshape(expected.shape), expected, atol=3e-3)


def test_timestamps_keep_their_digits():
    seconds = np.random.default_rng(0).permutation(13) ** 2
    stamps = 1_800_000_000 + seconds
    assert_allclose(js.soft.rank(stamps), definitions.rank(seconds, 0.01), atol=3e-3)
    assert_allclose(js.soft.sort(stamps) - stamps.min(), definitions.sort(seconds, 0.01), atol=0.02)
    assert_allclose(js.soft.rank(1e-60 * seconds), js.soft.rank(stamps), atol=1e-3)
    on_device = js.soft.top_k(jnp.asarray(stamps), 4)
    assert_allclose(on_device, definitions.top_k(seconds, 4, 0.01), atol=1e-4)
    assert js.soft.quantile(jnp.array([-(2**31), 2**30, 2**31 - 1]), 0.5) == 2**30
    assert abs(js.soft.quantile(stamps, 0.5, epsilon=1e-6) - np.median(stamps)) < 1e-3


def test_the_ends_of_k_and_q_and_the_smallest_shapes():
    assert_array_equal(js.soft.top_k(ROWS, 13), 1)
    levels = np.array([[0, 1], [0.5, 0.99]])
    found = js.soft.quantile(ROWS, levels, epsilon=1e-6)
    assert_allclose(found, np.quantile(ROWS, levels, 1), atol=1e-5)
    assert js.soft.quantile([5.0], 0.2) == 5 and js.soft.top_k([5.0], 1) == 1
    assert js.soft.rank([5.0]) == 0
    assert jax.eval_shape(js.soft.sort, np.zeros((0, 3), np.float32)).shape == (0, 3)


def test_derivatives_in_k_and_q_and_of_second_order(x64):
    def loss(z):
        x = z[2:]
        return mixed(js.soft.top_k(x, z[0], epsilon=0.2)) + js.soft.quantile(x, z[1], epsilon=0.2)

    z = np.r_[3.3, 0.6, ROWS[0].astype(float)]
    step = 1e-6 * np.cos(np.arange(15))
    both = jax.jit(lambda z: jax.jvp(jax.value_and_grad(loss), (z,), (step,)))
    for slope, plus, minus in zip(both(z)[1], both(z + step)[0], both(z - step)[0], strict=True):
        assert_allclose(slope, (plus - minus) / 2, rtol=1e-5, atol=1e-13)


def test_a_long_row_keeps_its_sum():
    x = np.random.default_rng(0).standard_normal(100_000, np.float32)
    for k in 3, 50_000:
        assert abs(np.asarray(js.soft.top_k(x, k), float).sum() - k) < 0.01


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda: js.soft.top_k(ROWS, 14), "`k` must be .* which is 13; got 14"),
        (lambda: jax.jit(lambda x: js.soft.top_k(x, 0))(ROWS), "`k` must be above 0"),
        (lambda: js.soft.quantile(ROWS, [0.5, 50]), "`q` must be between 0 and 1"),
        (lambda: js.soft.quantile(ROWS, np.nan), "`q` must be between 0 and 1"),
        (lambda: js.soft.rank(np.zeros((3, 0))), "`x` is empty along `axis`"),
        (lambda: js.soft.sort(ROWS, axis=2), "`axis` must be one static axis"),
        (lambda: js.soft.sort(3.0), "`axis` must be one static axis"),
        (lambda: js.soft.rank([1.0, np.nan]), "`x` must be finite"),
        (lambda: js.soft.top_k(ROWS, 2, epsilon=0), "`epsilon` must be positive"),
    ],
)
def test_bad_input(function, message):
    with pytest.raises(ValueError, match=message):
        function()


def test_a_traced_k_or_q_out_of_range_is_nan():
    masks = jax.vmap(functools.partial(js.soft.top_k, ROWS[0]))(np.array([2.0, 14, np.nan]))
    values = jax.jit(js.soft.quantile)(ROWS[0], np.array([0.5, -0.1, 1.1]))
    assert np.isnan(masks).all(1).tolist() == np.isnan(values).tolist() == [False, True, True]


@pytest.mark.optimised
def test_a_classifier_trains_on_soft_ranks_and_sharp_ones_have_gradients():
    images, labels = data.mnist()
    order = np.random.default_rng(0).permutation(len(images))
    train, test = order[:4000], order[4000:]
    rng = np.random.default_rng(1)
    first = [np.float32(rng.normal(size=s) / s[0] ** 0.5) for s in ((784, 100), (100, 10))]
    adam = optax.adam(2e-3)

    def logits(layers, x):
        return jax.nn.relu((x - 0.13) @ layers[0]) @ layers[1]

    def loss(layers, x, y, epsilon):
        ranks = js.soft.rank(logits(layers, x), epsilon=epsilon)
        return jnp.mean(9 - ranks[np.arange(len(y)), y])

    @jax.jit
    def step(layers, moments, *arguments):
        updates, moments = adam.update(jax.grad(loss)(layers, *arguments), moments)
        return optax.apply_updates(layers, updates), moments

    for epsilon in 1e-2, 1e-3:
        state = first, adam.init(first)
        for batch in rng.choice(train, (400, 128)):
            state = step(*state, images[batch], labels[batch], epsilon)
        assert np.mean(logits(state[0], images[test]).argmax(1) == labels[test]) > 0.9

    # A compiler that fuses the cost's square into some kernels only makes these NaN.
    x = rng.random((16, 100), np.float32)

    def rank(x):
        plan = js.sinkhorn(js.PointCloud(x, np.linspace(0, 1, 100)), epsilon=1e-5).plan
        return mixed(plan.matvec(np.arange(100)) / plan.matvec(np.ones(100)))

    assert np.isfinite(list(map(jax.jit(jax.grad(rank)), x))).all()
