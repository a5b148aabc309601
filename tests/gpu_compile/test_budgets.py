"""What the hot loops ask of an H100: launches, waits for the host, and memory.

`python -m tests.gpu_compile.test_budgets [NAME ...]` prints the programs' counts.
"""

import functools
import math
import sys
import time

import jax
import pytest

import jaxscreen as js
from jaxscreen import device
from jaxscreen.numerics import memory
from tests.gpu_compile import h100

pytestmark = pytest.mark.xdist_group("budgets")  # they share their programs

KEY = jax.random.key(0)


def on_matrix(cost, a, b, **options):
    return js.sinkhorn(cost, a, b, epsilon=0.01, **options).transport_cost


def on_clouds(x, y, solver=js.sinkhorn, **options):
    return solver(js.PointCloud(x, y), **{"epsilon": 0.01} | options).transport_cost


def on_images(a, b):
    return js.sinkhorn(js.Grid(a.shape, 1 / len(a)), a, b, epsilon=1e-4).transport_cost


def divergence(x, y):
    return js.divergence(js.PointCloud(x, y), epsilon=0.01)


@jax.vmap
def barycenters(images):
    grid = js.Grid(images.shape[1:], 1 / images.shape[1])
    return js.barycenter(grid, images, epsilon=2e-3).histogram


def barycenter_on_matrix(cost, measures):
    return (js.barycenter(cost, measures, epsilon=0.01).histogram ** 2).sum()


def gromov(x, y):
    return js.gromov(js.PointCloud(x), js.PointCloud(y), epsilon=0.01).transport_cost


def matrices(*shape):
    return shape, shape[:-1], (*shape[:-2], shape[-1])


def twice(*shape):
    return shape, shape


def paper(solver, **options):
    return functools.partial(on_clouds, solver=solver, **options), *twice(1024, 3)


PROGRAMS = {
    "matrix": (on_matrix, *matrices(1024, 1024)),
    "uneven matrix": (on_matrix, *matrices(3000, 777)),
    "matrices": (jax.vmap(on_matrix), *matrices(8, 1024, 1024)),
    "relaxed matrix": (functools.partial(on_matrix, rho=1.0), *matrices(1024, 1024)),
    "divergence gradient": (jax.grad(divergence), *twice(1024, 3)),
    "barycenters": (barycenters, (1024, 10, 32, 32)),
    "uneven barycenters": (barycenters, (100, 30, 28, 40)),
    "barycenter gradient": (jax.grad(lambda x: (barycenters(x) ** 2).sum()), (1024, 10, 32, 32)),
    "gradient on a shared matrix": (
        jax.vmap(jax.grad(barycenter_on_matrix, 1), (None, 0)),
        (784, 784),
        (1024, 10, 784),
    ),
    "16,000 in 3-D": (on_clouds, *twice(16_000, 3)),
    "40,000 x 20,000 in 3-D": (on_clouds, (40_000, 3), (20_000, 3)),
    "50,000 in 64-D": (on_clouds, *twice(50_000, 64)),
    "100,000 in 3-D": (on_clouds, *twice(100_000, 3)),
    "256 x 256": (on_images, *twice(256, 256)),
    "gradient in one image": (jax.grad(on_images), *twice(512, 512)),
    "large batch": (jax.vmap(jax.grad(divergence)), *twice(4096, 2048, 3)),
    "screenkhorn": paper(js.screenkhorn, epsilon=1.0, budget=0.5, method="scaling"),
    "spar_sink": paper(js.spar_sink, epsilon=0.1, key=KEY, sampling="importance"),
    "low_rank": paper(js.low_rank, epsilon=0.0, rank=10, key=KEY),
    "gromov": (gromov, *twice(1024, 3)),
    "assignments": (jax.vmap(lambda cost: js.assignment(cost).cost), (208, 300, 300)),
    "exact plans": (
        jax.vmap(lambda *problem: js.wasserstein(*problem, rtol=0).upper),
        *matrices(64, 200, 200),
    ),
}
LARGE = "50,000 in 64-D", "100,000 in 3-D", "256 x 256"
SWEEPS_PER_WAIT = 4


@functools.cache
def compiled(name):
    return h100.compiled(*PROGRAMS[name])


def loops(name):
    return list(h100.regions(compiled(name)).loops())


def innermost(name):
    """The waiting loops that hold no other."""
    return [loop for loop in loops(name) if not list(loop.loops())]


def repeats_its_steps(loop):
    """Whether all launches but those that ask whether to go on come once for each step."""
    names = [launch.name for launch in loop.launches]
    return sum(names.count(name) % SWEEPS_PER_WAIT > 0 for name in names) <= 4 < len(names)


def input_bytes(name):
    return 4 * math.prod(PROGRAMS[name][1])


@pytest.mark.parametrize(
    ("name", "kernel", "launches"),
    [
        ("matrix", (1024, 1024), 20),
        ("uneven matrix", (3000, 777), 20),
        ("matrices", (8, 1024, 1024), 20),
        ("divergence gradient", (1024, 1024), 20),
        ("relaxed matrix", (1024, 1024), 28),
    ],
)
def test_a_sweep_is_few_launches_and_two_passes(name, kernel, launches):
    loop = max(innermost(name), key=lambda loop: len(loop.launches))
    assert repeats_its_steps(loop) and not loop.inner, loop
    assert len(loop.launches) <= launches * SWEEPS_PER_WAIT, loop
    assert loop.passes(4 * math.prod(kernel)) == 2 * SWEEPS_PER_WAIT


@pytest.mark.parametrize("name", ["barycenters", "uneven barycenters"])
def test_a_sweep_of_barycenters_moves_little_memory(name):
    """The other loop is the rare one, which gives each line its own matrix."""
    (loop,) = (x for x in innermost(name) if any("gemm" in each.name for each in x.launches))
    assert repeats_its_steps(loop) and not loop.inner, loop
    assert loop.moved <= 45 * SWEEPS_PER_WAIT * input_bytes(name), loop
    assert h100.scratch(compiled(name)) <= 25 * input_bytes(name)


def test_the_gradient_of_barycenters_needs_little_scratch():
    name = "barycenter gradient"
    assert h100.scratch(compiled(name)) <= 40 * input_bytes(name)


def test_barycenters_on_one_matrix_hold_no_copy_of_it_for_each_member():
    assert h100.scratch(compiled("gradient on a shared matrix")) < 1024 * 784**2 * 4


@pytest.mark.parametrize("name", ["16,000 in 3-D", "40,000 x 20,000 in 3-D"])
def test_a_cloud_that_fits_is_stored(name):
    assert 0 < len(loops(name)) <= 3


@pytest.mark.parametrize("name", LARGE)
def test_no_pass_waits_for_the_host(name):
    """A loop inside a pass would be reached once for each block, or for each product."""
    found = loops(name)
    assert 0 < len(found) <= 8
    assert len(set(map(id, found))) == len(found)
    assert all(map(repeats_its_steps, innermost(name)))


@pytest.mark.parametrize("name", LARGE)
def test_a_large_problem_is_not_many_more_kernels_to_compile(name):
    """Kernels stand for the time that XLA takes to compile."""
    large, small = (h100.kernels(compiled(x)) for x in (name, "matrix"))
    assert large <= 3 * small


@pytest.mark.parametrize("name", ["barycenters", "50,000 in 64-D", "gradient in one image"])
def test_no_reduction_is_slow_to_autotune(name):
    assert not h100.slow_to_autotune(compiled(name))


def test_a_batch_too_large_to_store_is_streamed_within_the_memory():
    assert h100.scratch(compiled("large batch")) < memory.device_bytes() / 4


@pytest.mark.parametrize(
    "name", ["screenkhorn", "spar_sink", "low_rank", "gromov", "assignments", "exact plans"]
)
def test_other_solvers_wait_once_in_four_steps(name):
    found = innermost(name)
    assert found and all(map(repeats_its_steps, found)), h100.regions(compiled(name))


def test_these_counts_are_those_of_the_profile():
    assert device.GPU.steps_per_wait == SWEEPS_PER_WAIT


if __name__ == "__main__":
    memory.device_bytes = lambda: h100.USABLE
    for name in sys.argv[1:] or PROGRAMS:
        start = time.process_time()
        program = compiled(name)
        seconds = time.process_time() - start
        kernels = h100.kernels(program)
        scratch = h100.scratch(program) / 2**20
        print(f"{name}: {kernels} kernels in {seconds:.1f} s; {scratch:.0f} MiB of scratch")
        print(h100.regions(program), flush=True)
