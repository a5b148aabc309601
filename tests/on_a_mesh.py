"""Checks that need their own processes. `test_sharding.py` runs them.

`python -m tests.on_a_mesh devices [CHECK ...]` uses four virtual devices, and
`python -m tests.on_a_mesh hosts PORT INDEX` is one of two processes with two devices each.
"""

import functools
import re
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

N, M, EPSILON = 1000, 210, 0.02


def sharded(array, kind):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    layout = NamedSharding(mesh, PartitionSpec("rows"))
    return jax.make_array_from_callback(array.shape, layout, lambda index: array[index])


def assert_matches(array, whole):
    """Each local shard is a quarter of the rows, and equals those of the one-device result."""
    for shard in array.addressable_shards:
        assert len(shard.data) == len(whole) // 4
        assert_allclose(shard.data, whole[shard.index], atol=1e-3 * np.abs(whole).max())


def collectives(text):
    """The kind, the result's sizes and the place in the program of each transfer."""
    pattern = r"= (\(.*?\)|\S+) (all-gather|all-reduce|all-to-all|collective-permute)\(.*"
    return [
        (m[2], [int(k) for k in re.findall(r"[\[,](\d+)", m[1])], m[0])
        for m in re.finditer(pattern, text)
    ]


def one_problem(cases):
    import jaxscreen as js
    from tests import helpers as h

    x, y, a, b = (z.astype(np.float32) for z in h.clouds(0, N, M))

    def loss(x, a, chunk=None):
        return js.sinkhorn(js.PointCloud(x, y, chunk=chunk), a, b, epsilon=EPSILON).transport_cost

    wanted, gradient = jax.device_get(jax.jit(jax.value_and_grad(loss))(x, a))
    plan = h.reference_plan(h.distances(x, y), a, b, EPSILON)
    assert_allclose(wanted, np.sum(plan * h.distances(x, y)), rtol=2e-4)
    for kind, chunk in cases:
        given = sharded(x, kind), sharded(a, kind)
        function = jax.jit(jax.value_and_grad(functools.partial(loss, chunk=chunk)))
        program = function.lower(*given).compile()
        value, found = program(*given)
        assert_allclose(value, wanted, rtol=1e-4)
        assert_matches(found, gradient)

        # Nothing but reductions crosses devices: of m-vectors, a few numbers and 16 x 32 probes.
        transfers = collectives(program.as_text())
        assert {name for name, *_ in transfers} == {"all-reduce"}
        assert {k for _, sizes, _ in transfers for k in sizes if k > 16} <= {M, 32}
        assert sum(sizes.count(M) for _, sizes, place in transfers if is_sweep(place)) == 1

    cost = sharded(h.distances(x, y).astype(np.float32), cases[0][0])
    sol = js.sinkhorn(cost, a, b, epsilon=EPSILON)
    assert sol.converged
    assert_matches(sol.plan.dense(), plan)


def is_sweep(place):
    """Whether an operation is in the forward solve's inner `while`, outside any rare branch."""
    return "while/body/while/body" in place and "cond" not in place and "transpose(" not in place


def batches():
    import jaxscreen as js

    rng = np.random.default_rng(0)
    clouds, images = rng.random((8, 30, 2), np.float32), rng.random((8, 3, 12, 12), np.float32)
    images /= images.sum((2, 3), keepdims=True)

    def pair(x):
        return js.sinkhorn(js.PointCloud(x, clouds[0] + 1), epsilon=0.05).objective

    def barycenter(measures):
        return js.barycenter(js.Grid((12, 12)), measures, epsilon=1.0).histogram

    for function, batch, kind in (
        (jax.grad(pair), clouds, AxisType.Explicit),
        (barycenter, images, AxisType.Auto),
    ):
        function, given = jax.jit(jax.vmap(function)), sharded(batch, kind)
        program = function.lower(given).compile()
        assert_matches(program(given), np.asarray(function(batch)))
        # Members exchange only the flags that say whether any of them is still running.
        assert not [place for _, sizes, place in collectives(program.as_text()) if sizes]


def training():
    """The documented example gives the same losses on four devices as on one."""
    from tests.test_examples import ROOT, examples

    (code,) = (x for x in examples(ROOT / "docs/gradients.md") if "def train" in x)
    exec(code, names := {})
    assert_allclose(names["losses"], names["train"](jax.devices()[:1]), rtol=2e-3)


def replicated_parameters():
    """Under `shard_map`, the gradient in what all devices share is the sum over the devices."""
    import jaxscreen as js

    rng, mesh = np.random.default_rng(0), jax.make_mesh((4,), ("rows",), (AxisType.Auto,))
    clouds, given = rng.random((4, 9, 2), np.float32), rng.random((2, 2, 2), np.float32)

    def losses(given, clouds):
        def cost(p, q):
            return (jax.nn.relu(given[0] * (p - q)) ** 2).sum()

        def one(x):
            return js.sinkhorn(js.PointCloud(x, given[1], cost), epsilon=0.05).transport_cost

        return jax.vmap(one)(clouds)

    spread = jax.shard_map(
        losses, mesh=mesh, in_specs=(jax.P(), jax.P("rows")), out_specs=jax.P("rows")
    )
    found, expected = (
        jax.jit(jax.grad(lambda given, f=f: f(given, clouds).sum()))(given)
        for f in (spread, losses)
    )
    assert_allclose(found, expected, rtol=1e-3)


def tiles_and_free_support():
    import jaxscreen as js
    from tests.helpers import never_stored

    rng = np.random.default_rng(0)
    x, y = rng.random((2, 1024, 2), np.float32)
    solve = jax.jit(lambda x: js.sinkhorn(js.PointCloud(x, y), epsilon=3e-3))
    given = sharded(x, AxisType.Auto)
    with never_stored():
        assert "top_k" in solve.lower(given).as_text(), "only the bounds on tiles use it"
        assert_allclose(solve(given).f, solve(x).f, atol=1e-4)

    clouds = rng.random((4, 20, 2), np.float32)
    points = jax.jit(lambda clouds: js.free_barycenter(clouds, init=y[:3], epsilon=0.01).points)
    assert_allclose(points(sharded(clouds, AxisType.Explicit)), points(clouds), atol=1e-3)


def under_a_global_mesh():
    """Eager calls keep their shapes, a user's cost works, and potentials go through `scan`."""
    import jaxscreen as js
    from tests import helpers as h

    x, y = np.random.default_rng(0).random((2, 12, 2), np.float32)
    uniform = np.full(12, 1 / 12)

    def cost(p, q):
        return jnp.sum((jnp.ones(2) * (p - q)) ** 2)

    def carried(x):
        def step(init, _):
            sol = js.sinkhorn(js.PointCloud(x, y, cost), epsilon=0.1, init=init)
            return (sol.f, sol.g), sol.transport_cost

        return jax.lax.scan(step, (x[:, 0], jnp.zeros(12)), length=2)[1][-1]

    given = sharded(x, AxisType.Explicit)
    with jax.set_mesh(given.sharding.mesh):
        plan = js.sinkhorn(js.PointCloud(x, y[:9]), epsilon=0.1).plan
        projected = plan.project(y[:9])
        value = jax.jit(carried)(given)
    expected = h.reference_plan(h.distances(x, y[:9]), uniform, np.full(9, 1 / 9), 0.1)
    assert plan.shape == (12, 9)
    assert_allclose(projected, 12 * expected @ y[:9], atol=1e-3)
    expected = h.reference_plan(h.distances(x, y), uniform, uniform, 0.1)
    assert_allclose(value, np.sum(expected * h.distances(x, y)), rtol=3e-4)


def placement():
    import jaxscreen as js

    device = jax.devices()[1]
    x, y = jax.device_put(tuple(np.random.default_rng(0).random((2, 12, 2), np.float32)), device)
    sol = js.sinkhorn(js.PointCloud(x, y), epsilon=0.1)
    for array in sol.transport_cost, sol.f, sol.plan.project(y):
        assert array.devices() == {device}


def other_solvers():
    """They too keep their shapes under a global mesh, and their results on the inputs' device."""
    import jaxscreen as js
    from tests import helpers as h

    x, y = h.clouds(0, 12, 9)[:2]
    costs = [np.float32(h.distances(*pair)) for pair in ((x, y), (x, x), (y, y))]
    device = jax.devices()[1]
    for solve in (
        lambda cross, *_: js.wasserstein(cross, rtol=0).plan.dense(),
        lambda cross, *_: js.assignment(cross).columns,
        lambda _, source, target: js.gromov(source, target, epsilon=0).plan.dense(),
    ):
        expected = np.asarray(solve(*costs))
        with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
            assert_allclose(solve(*costs), expected, atol=1e-6)
        placed = solve(*jax.device_put(costs, device))
        assert placed.devices() == {device}
        assert_allclose(placed, expected, atol=1e-6)


def square_duals():
    """With as many columns as sharded rows, `g` is still whole."""
    import jaxscreen as js

    x, y = np.random.default_rng(0).random((2, 12, 2), np.float32)
    for solve in js.assignment, functools.partial(js.wasserstein, rtol=0), js.greenkhorn:
        found = solve(js.PointCloud(sharded(x, AxisType.Explicit), y))
        assert found.converged and found.g.is_fully_replicated
        assert not found.f.is_fully_replicated


def other_collectives():
    """A matching's gradient is that of one device, however the cost's parts are combined."""
    import jaxscreen as js

    x, y = np.random.default_rng(0).random((2, 9, 4), np.float32)
    mesh = jax.make_mesh((4,), ("coordinates",), (AxisType.Auto,))
    expected = 2 * (x - y[np.asarray(js.assignment(js.PointCloud(x, y)).columns)])
    for combine in (
        lambda z: 4 * jax.lax.pmean(z, "coordinates"),
        lambda z: jax.lax.all_gather(z, "coordinates").sum(),
        lambda z: jax.lax.psum(z[None], "coordinates")[0],
    ):

        def local(x, y, combine=combine):
            cloud = js.PointCloud(x, y, lambda p, q: combine(jnp.sum((p - q) ** 2)))
            return jax.lax.pmean(js.assignment(cloud).cost, "coordinates")

        loss = jax.shard_map(
            local, mesh=mesh, in_specs=jax.P(None, "coordinates"), out_specs=jax.P()
        )
        assert_allclose(jax.jit(jax.grad(loss))(x, y), expected, atol=1e-5)


def a_cost_that_communicates():
    """Each device holds one coordinate, and the cost adds them up with `psum`."""
    import jaxscreen as js
    from tests import helpers as h

    x, y, a, b = (z.astype(np.float32) for z in h.clouds(0, 12, 9, 4))
    mesh = jax.make_mesh((4,), ("coordinates",), (AxisType.Auto,))

    def cost(p, q):
        return jax.lax.psum(jnp.sum((p - q) ** 2), "coordinates")

    def local(x, y):
        value = js.sinkhorn(js.PointCloud(x, y, cost), a, b, epsilon=0.1).objective
        return jax.lax.pmean(value, "coordinates")

    split = jax.P(None, "coordinates")
    loss = jax.shard_map(local, mesh=mesh, in_specs=split, out_specs=jax.P())
    plan = h.reference_plan(h.distances(x, y), a, b, 0.1)
    assert_allclose(jax.jit(jax.grad(loss))(x, y), 2 * (a[:, None] * x - plan @ y), atol=5e-5)


def join(port, index):
    """Start one of two processes that talk over the loopback address alone."""
    from jaxlib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)


def rows():
    one_problem([(AxisType.Explicit, None), (AxisType.Auto, 32)])


def rows_tuned_for_a_gpu():
    import jaxscreen as js

    with js.tuned_for("gpu"):
        rows()


CHECKS = (
    rows,
    rows_tuned_for_a_gpu,
    batches,
    training,
    replicated_parameters,
    tiles_and_free_support,
    under_a_global_mesh,
    placement,
    other_solvers,
    square_duals,
    a_cost_that_communicates,
    other_collectives,
)


def report(check):
    """Runs a check. One that fails does not keep the later ones from running."""
    try:
        check()
    except Exception:
        traceback.print_exc()
    else:
        print("passed", check.__name__)


if __name__ == "__main__":
    mode, *arguments = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 4 if mode == "devices" else 2)
    if mode == "devices":
        for check in CHECKS:
            if check.__name__ in arguments or not arguments:
                report(check)
    else:
        join(*arguments)
        one_problem([(AxisType.Explicit, 32)])
    print(f"checked {jax.local_device_count()} of {jax.device_count()} devices")
