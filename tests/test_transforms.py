"""Every public solver and loss under every JAX transform, with JAX's strict modes on."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h

X, Y, A, B = (z.astype(np.float32) for z in h.clouds(0, 12, 9))
MEASURES = np.stack([A, A[::-1]])


def solving(solver, **options):
    def loss(x):
        sol = solver(js.PointCloud(x, Y), A, B, epsilon=0.2, **options)
        return sol.transport_cost + sol.objective + sol.plan.project(Y)[0, 0]

    return loss


def averaging(function, **options):
    return lambda x: function(js.PointCloud(x), MEASURES, epsilon=0.1, **options).histogram[0]


def factorize(x):
    factors = js.factorize(js.PointCloud(x, Y, js.costs.euclidean), rank=3, key=h.KEY)
    return jnp.matmul(factors.left, factors.right.T, precision="highest").sum()


def plan_operations(x):
    sol = js.sinkhorn(js.PointCloud(x, Y), A, B, epsilon=js.relative(0.5))
    rows, _ = sol.plan.sample(h.KEY, 3)
    return (
        sol.plan.top_k(2)[0].sum() + sol.plan.row_costs()[0] + sol.transport(X)[rows.min() * 0, 0]
    )


def gromov(x):
    sol = js.gromov(
        js.PointCloud(x), js.PointCloud(Y), A, B, epsilon=0.05, linear=js.PointCloud(x, Y)
    )
    return sol.objective + sol.transport_cost


def gaussians(x):
    groups = x.reshape(2, 6, 2)
    means, matrices = (
        groups.mean(1),
        jnp.einsum("kni,knj->kij", groups, groups, precision="highest"),
    )
    found = js.gaussians.barycenter(means, matrices)
    pair = means[0], matrices[0], found.mean, found.covariance
    return js.gaussians.distance(*pair) + js.gaussians.transport(x, *pair)[0, 0]


def exact_barycenters(x):
    """On a line, of points and of spaces."""
    line = js.barycenter(js.Grid((12,)), jax.nn.softmax(x.T), [0.3, 0.7], epsilon=0)
    free = js.free_barycenter([x, Y], [A, B], init=Y[:2], epsilon=0)
    spaces = [js.costs.sqeuclidean(z[:, None], z) for z in (x, Y)]
    space = js.gromov_barycenter(spaces, [A, B], size=3, key=h.KEY)
    return line.histogram[5] + free.points[0, 0] + space.objective + space.structure.max()


def layers(x):
    """The pairing has no derivative, but a loss that uses it has."""
    pairing = js.semidiscrete(lambda key, n: jax.random.uniform(key, (n, 2)), Y[:3], key=h.KEY)
    selected = js.soft.top_k(x, 3, epsilon=0.3, axis=0)[0, 0] + js.soft.quantile(x[:, 1], 0.3)
    return selected + jnp.mean(x * jnp.asarray(Y)[pairing.assign(x)])


def own_cost(x):
    cloud = js.PointCloud(X, Y, lambda p, q: (x[0, 0] + 1) * js.costs.euclidean(p, q), chunk=5)
    return js.sinkhorn(cloud, epsilon=0.2, rho=1.0).objective


SIZES = {"spar_sink": {"samples": 90}, "nys_sink": {"rank": 9}}
LOSSES = {name: solving(solver, **SIZES.get(name, {})) for name, solver in h.SOLVERS.items()} | {
    "own cost": own_cost,
    "divergence": lambda x: js.divergence(js.PointCloud(x, Y)),
    "wfr_distance": lambda x: js.wfr_distance(
        js.Grid((3, 4), cost=js.costs.wfr(2.0)), x[:, 0], x[:, 1], epsilon=0.1
    ),
    "pairwise": lambda x: js.pairwise(
        js.Grid((3, 4), 1 + x[0, 0]), MEASURES, epsilon=1.0
    ).objective[0, 1],
    "wasserstein": lambda x: js.wasserstein(js.PointCloud(x, Y), A, B).upper,
    "certify": lambda x: js.certify(js.sinkhorn(js.PointCloud(x, Y), A, B, epsilon=0.1)).lower,
    "barycenter": averaging(js.barycenter),
    "spar_barycenter": averaging(js.spar_barycenter, key=h.KEY, samples=110, sampling="importance"),
    "nys_barycenter": averaging(js.nys_barycenter, key=h.KEY, rank=8),
    "free_barycenter": lambda x: js.free_barycenter(
        [x, Y], init=Y[:2], epsilon=0.02, tol=1e-4
    ).points[0, 0],
    "exact barycenters": exact_barycenters,
    "gaussians": gaussians,
    "rank": lambda x: js.soft.rank(x[:, 0], epsilon=0.1)[0],
    "monge_gap": lambda x: js.monge_gap(x[:9], Y, B, epsilon=0.2),
    "layers": layers,
    "factorize": factorize,
    "partial": solving(js.sinkhorn, mass=0.6),
    "assignment": lambda x: js.assignment(js.PointCloud(x, Y)).cost,
    "balance": lambda x: js.balance(x)[0, 0] + js.log_balance(x[None], A)[0, 1, 1],
    "plan operations": plan_operations,
    "relaxed low_rank": solving(h.SOLVERS["low_rank"], rho=0.5),
    "gromov": gromov,
}


@contextlib.contextmanager
def strictly():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
    ):
        yield


@pytest.mark.parametrize("name", h.some_quick(LOSSES, ["sinkhorn"]))
def test_all_transforms_at_once_agree_with_a_plain_forward_derivative(name):
    loss, mesh = LOSSES[name], jax.make_mesh((1,), ("members",))
    towards = np.random.default_rng(0).normal(size=X.shape).astype(np.float32)
    members = np.stack([X, 1.1 * X, 0.9 * X, X[::-1]])

    def in_a_scan(scale, x):
        scaled = jax.checkpoint(lambda x: scale * loss(x))
        return jax.lax.scan(lambda _, x: (None, scaled(x)), None, x[None])[1][0]

    def value_and_gradient(x):
        """The value is the slope in `scale`, so only the checkpoint's second solve is compiled."""
        return jax.grad(in_a_scan, (0, 1))(jnp.ones_like(x[0, 0]), x)

    # One rule merges nested batches for every function, so a few stand for the rest.
    nests = name in ("sinkhorn", "divergence", "barycenter", "wasserstein", "gaussians")
    nested = jax.vmap(jax.vmap(value_and_gradient) if nests else value_and_gradient)
    sharded = jax.shard_map(
        nested, mesh=mesh, in_specs=jax.P("members"), out_specs=jax.P("members")
    )
    batch = jax.device_put(
        members.reshape(2, 2, *X.shape) if nests else members,
        jax.NamedSharding(mesh, jax.P("members")),
    )
    with strictly():
        values, gradients = jax.jit(sharded)(batch)

    values, gradients = jax.device_get((values, gradients))
    forward = jax.jit(lambda x: jax.jvp(loss, (x,), (towards,)))
    for x, value, gradient in zip(
        members, np.ravel(values), np.reshape(gradients, members.shape), strict=True
    ):
        expected, slope = forward(x)
        assert np.any(gradient)
        assert_allclose(value, expected, rtol=1e-3)
        assert_allclose(np.vdot(gradient, towards), slope, atol=0.01 * np.linalg.norm(gradient))


def test_plain_calls_under_the_strict_modes():
    x, y = jnp.asarray(X), jnp.asarray(Y)
    with strictly():
        sol = js.sinkhorn(js.PointCloud(x, y), A, B, rho=(1, None))
        found = (
            sol.converged,
            sol.plan.project(y),
            js.barycenter(js.Grid((3, 4)), MEASURES).converged,
        )
    plan = h.reference_plan(h.distances(X, Y), A, B, float(sol.epsilon), (1, np.inf))
    assert found[0] and found[2]
    assert_allclose(found[1], plan @ Y / plan.sum(1, keepdims=True), atol=1e-3)


@pytest.mark.parametrize(
    "name", ["sinkhorn", "lbfgsb", "low_rank", "pairwise", "wasserstein", "barycenter"]
)
def test_an_empty_batch(name):
    assert jax.eval_shape(jax.vmap(LOSSES[name]), np.zeros((0, *X.shape), np.float32)).shape == (0,)


def test_an_empty_batch_on_a_shared_cost():
    solve = jax.vmap(functools.partial(js.sinkhorn, h.distances(X, Y), epsilon=0.1))
    assert solve(np.zeros((0, len(X)), np.float32)).f.shape == (0, len(X))


def test_nested_batches_share_one_kernel():
    def values(cost, a):
        return jax.vmap(
            jax.vmap(lambda a, b: js.sinkhorn(cost, a, b, epsilon=0.1).objective, (None, 0)),
            (0, None),
        )(a, a)

    cost, weights = (jax.ShapeDtypeStruct(s, np.float32) for s in ((1500, 1500), (6, 1500)))
    program = jax.jit(values).lower(cost, weights)
    assert "tensor<36x1500xf32>, tensor<1500x1500xf32>" in program.as_text().replace("18x", "36x")


@pytest.mark.parametrize("name", ["sinkhorn", "barycenter"])
def test_a_gradient_scales_with_its_loss(name):
    gradient = jax.jit(jax.grad(lambda x, scale: scale * LOSSES[name](x)))
    for scale in (1e-20, 1e20):
        assert (
            h.l1(gradient(X, scale) / scale, gradient(X, 1.0))
            < 1e-4 * np.abs(gradient(X, 1.0)).sum()
        )
