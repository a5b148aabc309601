"""Device profiles: how one is chosen, what it decides, and that it changes no answer."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from jaxscreen import device
from jaxscreen.numerics import memory
from jaxscreen.numerics.arrays import is_readable
from jaxscreen.numerics.factorisations import eliminate
from tests import helpers as h

X, Y, A, B = (z.astype(np.float32) for z in h.clouds())
GIB = 2**30


def shaped(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def transport_cost(x):
    return js.sinkhorn(js.PointCloud(x, Y), A, B, epsilon=0.05).transport_cost


@pytest.fixture
def card(monkeypatch):
    """Takes the GPU's profile, on a device of 60 GiB."""
    monkeypatch.setattr(memory, "device_bytes", lambda: 60 * GIB)
    with js.tuned_for("gpu"):
        yield


@pytest.mark.parametrize("name", ["cuda", "GPU", None, ["gpu"]])
def test_an_unknown_device_is_refused(name):
    with pytest.raises(ValueError, match='`device` must be "cpu", "gpu" or "tpu"'):
        js.tuned_for(name)


@pytest.mark.parametrize(("backend", "name"), [("cpu", "cpu"), ("tpu", "tpu"), ("METAL", "gpu")])
def test_the_default_is_that_of_the_back_end_in_every_thread(monkeypatch, backend, name):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    with js.tuned_for("gpu"), ThreadPoolExecutor() as pool:
        assert device.profile() is device.GPU
        assert pool.submit(device.profile).result() is device.PROFILES[name]


@pytest.mark.parametrize(
    ("capability", "count", "version", "expected"),
    [
        ("9.0", 1, "0.11.2", device.HOPPER),
        ("8.0", 1, "0.11.2", device.GPU),
        ("9.0", 2, "0.11.2", device.GPU),
        ("9.0", 1, "0.12.2", device.GPU),
    ],
)
def test_the_kernel_is_used_only_where_it_has_run(
    monkeypatch, capability, count, version, expected
):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "devices", lambda: [SimpleNamespace(compute_capability=capability)])
    monkeypatch.setattr(jax, "device_count", lambda: count)
    monkeypatch.setattr(jax, "__version__", version)
    with ThreadPoolExecutor() as pool:  # a new thread has no `tuned_for`
        assert pool.submit(device.profile).result() is expected


@pytest.mark.quick
def test_a_jitted_function_is_traced_again_for_another_profile():
    function = jax.jit(transport_cost)
    programs = []
    for name in ("cpu", "gpu", "tpu", "cpu"):
        with js.tuned_for(name):
            programs.append(function.lower(X).as_text())
    assert len(set(programs)) == 3 and programs[0] == programs[3]


def test_rules_that_are_traced_after_the_context_keep_its_profile():
    @jax.jit
    def inside(x):
        with js.tuned_for("gpu"):
            return transport_cost(x)

    def loops(function):
        program = jax.jit(jax.vmap(jax.grad(function))).lower(np.stack([X, X])).as_text()
        return sorted(re.findall(r"stablehlo\.while.* : (.*)", program))

    with js.tuned_for("gpu"):
        expected = loops(jax.jit(transport_cost))
    with js.tuned_for("cpu"):
        assert loops(inside) == expected != loops(jax.jit(transport_cost))


def test_only_numerics_and_the_benchmark_ask_for_the_device():
    package = Path(js.__file__).parent
    question = re.compile(r"platform_dependent|default_backend|\.platform\b|\.is_cpu")
    asking = (path for path in package.rglob("*.py") if question.search(path.read_text("utf-8")))
    assert {path.relative_to(package).parts[0] for path in asking} <= {
        "device.py",
        "numerics",
        "bench",
    }


def test_a_small_system_has_one_solution_under_both_profiles():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(8, 20))
    matrix = factor @ factor.T
    right = rng.normal(size=8)
    for name in ("cpu", "gpu"):
        with js.tuned_for(name):
            found = eliminate(jnp.column_stack([matrix, right]))
        assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-6)


def test_spare_sweeps_change_neither_the_count_nor_the_plan():
    """The GPU's profile takes four sweeps between two waits, and the TPU's takes one."""
    for max_iter in (5, 6, 5000):
        with h.quietly(), js.tuned_for("gpu"):
            found = js.sinkhorn(js.PointCloud(X, Y), A, B, epsilon=0.05, max_iter=max_iter)
        with h.quietly(), js.tuned_for("tpu"):
            expected = js.sinkhorn(js.PointCloud(X, Y), A, B, epsilon=0.05, max_iter=max_iter)
        assert found.n_iter == expected.n_iter <= max_iter and found.status == expected.status
        assert h.l1(h.dense(found), h.dense(expected)) < 1e-5


def kernel_of(x, a=None):
    return js.sinkhorn(js.PointCloud(x, x + 1), a, a, epsilon=0.1).plan.kernel


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        ((30_000, 3), "Dense"),
        ((33_000, 3), "Sketched"),
        ((400_000, 3), "Tiled"),
        ((3, 16_000, 3), "Dense"),
        ((4, 16_000, 3), "Sketched"),
        ((2, 2, 16_000, 3), "Sketched"),
        ((4096, 1024, 3), "Streamed"),
    ],
)
def test_memory_decides_what_is_stored_and_counts_the_batch(card, shape, kind):
    function = kernel_of
    for _ in shape[:-2]:
        function = jax.vmap(function)
    assert type(jax.eval_shape(function, shaped(*shape))).__name__ == kind


def test_each_member_with_weights_of_its_own_counts_as_a_cloud(card):
    function = jax.vmap(kernel_of, (None, 0))
    kernel = jax.eval_shape(function, shaped(16_000, 3), shaped(100, 16_000))
    assert type(kernel).__name__ == "Sketched"


def test_a_support_that_barycenters_share_is_stored_once(card):
    def histogram(x, measures):
        return js.barycenter(js.PointCloud(x), measures, epsilon=0.1).histogram

    function = jax.jit(jax.vmap(histogram, (None, 0)))
    program = function.lower(shaped(16_000, 3), shaped(100, 2, 16_000)).as_text()
    assert "tensor<16000x16000xf32>" in program and "100x16000x16000xf32" not in program


def test_a_batch_that_is_streamed_for_lack_of_memory_has_the_same_gradients():
    members = np.stack([X, 0.9 * X, X[::-1]])
    both = jax.jit(jax.vmap(jax.value_and_grad(transport_cost)))
    room_for_two = 2 * 8 * 4 * h.N * h.M / GIB
    with js.tuned_for("gpu"), js.memory_limit(room_for_two):
        assert type(jax.eval_shape(jax.vmap(kernel_of), members)).__name__ == "Streamed"
        values, gradients = both(members)
    for x, value, gradient in zip(members, values, gradients, strict=True):

        def exact(x):
            cost = h.distances(x, Y)
            return np.sum(cost * h.reference_plan(cost, A, B, 0.05))

        step = 1e-4 * np.float64(gradient)
        assert_allclose(value, exact(x), rtol=3e-4)
        assert_allclose(np.vdot(gradient, step), (exact(x + step) - exact(x - step)) / 2, rtol=2e-3)


def test_the_default_limit_grows_with_an_accelerator(card):
    memory.require(29 * GIB, "it", "Shrink it")
    with pytest.raises(ValueError, match="31 GiB, over the limit of 30 GiB. Shrink it"):
        memory.require(31 * GIB, "it", "Shrink it")
    with js.tuned_for("cpu"), pytest.raises(ValueError, match="over the limit of 8 GiB"):
        memory.require(9 * GIB, "it", "Shrink it")


def on_matrix(cost):
    return js.sinkhorn(cost, epsilon=0.1).transport_cost


@pytest.mark.parametrize(
    ("function", "shape", "message"),
    [
        (on_matrix, (100_000, 100_000), "needs about 74.5 GiB.*js.PointCloud"),
        (jax.vmap(on_matrix), (300, 8192, 8192), "batch of 300 problems needs about 75.*lax.map"),
        (jax.vmap(jax.jit(kernel_of)), (300, 8192, 3), "batch of 300 .*jax.jit outside jax.vmap"),
        (lambda _: on_matrix(js.Grid((10**5, 10**5))), (), "1.19e\\+03 GiB.*fewer points or bins"),
    ],
)
def test_a_problem_too_large_for_the_device_gets_its_size_and_a_cure(
    card, function, shape, message
):
    with pytest.raises(ValueError, match=message) as error:
        jax.eval_shape(function, shaped(*shape))
    assert "the device has 60 GiB" in str(error.value)


def test_a_higher_limit_stands_for_a_larger_device(card):
    with js.memory_limit(200):
        assert jax.eval_shape(on_matrix, shaped(100_000, 100_000)).shape == ()


def test_size_classes_serve_small_arrays_on_the_device():
    def solve(n, m):
        x, y, a, b = map(jax.device_put, h.clouds(0, n, m))
        return js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=0.05)

    with js.tuned_for("gpu"):
        solve(30, 20)
        with h.compilations() as seen:
            found = solve(41, 33)
        assert not seen
        assert not is_readable(jnp.zeros(device.GPU.readable + 1))
    assert h.l1(h.dense(found), h.reference_plan(*h.problem(0, 41, 33), 0.05)) < 3e-4


METRIC = np.array([[2, 1], [0, 1]], np.float32)


@jax.custom_jvp
def stretched(x):
    return x @ METRIC


stretched.defjvp(lambda x, dot: (stretched(*x), dot[0] @ METRIC))


def precisions(stretch):
    """The precisions of the products in a solve with this cost, and in its gradient."""

    def loss(x):
        cloud = js.PointCloud(x, Y, lambda p, q: jnp.sum(stretch(p - q) ** 2))
        return js.sinkhorn(cloud, epsilon=0.1).transport_cost

    program = jax.jit(jax.value_and_grad(loss)).lower(X).as_text()
    return set(re.findall(r"dot_general.*precision = \[(\w+)", program))


@pytest.mark.parametrize(
    "stretch", [lambda x: x @ METRIC, jax.jit(lambda x: x @ METRIC), stretched]
)
def test_a_users_cost_gets_full_precision(stretch):
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(stretch) == {"HIGHEST"}


def test_a_users_cost_may_ask_for_less():
    assert precisions(lambda x: jnp.dot(x, METRIC, precision="high")) == {"HIGHEST", "HIGH"}
