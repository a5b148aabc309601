import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h

DIRECTIONS = np.random.default_rng(1).normal(size=(5, 2))


def exact(x, y, a, b, power):
    """The mean of the linear programs' optima, which sorts nothing."""
    gaps = np.moveaxis((x[:, None] - y) @ DIRECTIONS.T, 2, 0)
    return np.mean([ot.emd2(a, b, np.ascontiguousarray(abs(gap) ** power)) for gap in gaps])


@pytest.mark.parametrize("power", [1, 2, 2.5])
def test_agrees_with_pot_with_ties_and_zero_weights(x64, power):
    for seed in range(12):
        x, y, a, b = h.clouds(seed)
        if seed % 2:
            x, y, a, b = np.round(3 * x), np.round(3 * y), np.round(20 * a), np.round(20 * b)
        if seed % 3:
            a[::3] = b[-4:] = 0
        a, b = a / a.sum(), b / b.sum()
        found = js.sliced(x, y, a, b, directions=DIRECTIONS, power=power)
        root = ot.sliced_wasserstein_distance(x, y, a, b, p=power, projections=DIRECTIONS.T)
        assert_allclose(found, [root**power, exact(x, y, a, b, power)], rtol=1e-9)


@pytest.mark.parametrize(("n", "m"), [(12, 12), (12, 18), (1, 7)])
def test_uniform_weights(n, m):
    x, y, *_ = h.clouds(n=n, m=m)
    assert_allclose(js.sliced(x, y, directions=DIRECTIONS), exact(x, y, [], [], 2), rtol=1e-5)


def test_a_long_line_is_sorted_to_its_last_bit():
    """Beyond 2**16 points the sort takes three passes. Any pair out of order would cost."""
    rng = np.random.default_rng(0)
    half = np.float32(rng.normal(size=35_000) * 10.0 ** rng.integers(-3, 3, 35_000))
    x = np.r_[half, -half]
    assert js.sliced(x, rng.permutation(x)) == 0
    assert_allclose(js.sliced(x, rng.permutation(x) + 2), 4, rtol=1e-5)


def test_mass_distant_clouds_and_padding():
    x, y, a, b = h.clouds()
    a[-3:] = 0
    a /= a.sum()
    expected = exact(x, y, a, b, 2)
    assert_allclose(js.sliced(x, y, 9 * a, 9 * b, directions=DIRECTIONS), 9 * expected, rtol=1e-5)
    assert_allclose(js.sliced(x + 1e7, y + 1e7, a, b, directions=DIRECTIONS), expected, rtol=1e-5)
    x[-3:] = [[1e30], [-1e6], [0.5]]
    assert_allclose(js.sliced(x, y, a, b, directions=DIRECTIONS), expected, rtol=1e-5)


def test_gradients_match_finite_differences(x64):
    def loss(given):
        x, y, a, b, directions = map(given.get, ("x", "y", "a", "b", "directions"))
        return js.sliced(x, y, a / a.sum(), b / b.sum(), directions=directions, power=1.5)

    given = dict(zip("xyab", h.clouds(), strict=True), directions=DIRECTIONS)
    h.check_gradient(loss, given, np.random.default_rng(0), 1e-6, 1e-5)


def test_a_batch_with_random_directions_and_a_bad_member():
    """A move by v costs the mean of <v, direction>^2, which is |v|^2 / d."""
    x = np.float32(h.clouds(d=3)[0])
    moves = jnp.array([[0, 0, 0], [1, 2, -2], [0, np.nan, 0]])

    def loss(move):
        return js.sliced(x + move, x, key=h.KEY, directions=4000)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(moves)
    assert_allclose(values, [0, 3, np.nan], rtol=0.05)
    assert_allclose(slopes[:2], 2 / 3 * moves[:2], atol=0.07)
    assert np.isnan(slopes[2]).all()


def test_bad_input_names_its_argument():
    x, y, a, b = h.clouds()
    given = {"x": x, "y": y, "a": a, "b": b, "directions": DIRECTIONS}
    for change, name in (
        ({"directions": 8}, "key"),
        ({"directions": 0, "key": h.KEY}, "directions"),
        ({"directions": DIRECTIONS.T}, "directions"),
        ({"directions": DIRECTIONS * np.nan}, "directions"),
        ({"power": 0.5}, "power"),
        ({"a": -a}, "a"),
        ({"b": 2 * b}, "b"),
        ({"y": y[:, :1]}, "y"),
        ({"x": x * np.inf}, "x"),
    ):
        with pytest.raises(ValueError, match=f"`{name}`"):
            js.sliced(**given | change)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_gets_one_sort_for_each_order(platform):
    x, y, a, b = h.clouds()
    slope = jax.jit(jax.grad(lambda x: js.sliced(x, y, a, b, directions=DIRECTIONS)))
    with js.tuned_for("tpu" if platform == "tpu" else "gpu"):
        text = slope.trace(x).lower(lowering_platforms=(platform,)).as_text()
    # The points of each side, the two words of the levels, and the centre's median may share sorts.
    assert 1 <= text.count("stablehlo.sort") <= 4 and "f64" not in text
