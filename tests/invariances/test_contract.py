"""What every public function promises. The tests share one module, and so their programs."""

import functools
import inspect
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from tests import helpers as h
from tests.invariances import contracts
from tests.invariances.applications import APPLICATIONS
from tests.invariances.contracts import EAGER_ONLY, WITHOUT_INVARIANCES, WITHOUT_SHAPE
from tests.invariances.disguises import INVARIANCES, SHAPES
from tests.invariances.layers import LAYERS

every_solver = pytest.mark.parametrize("name", h.SOLVERS)
single = functools.partial(h.problem, dtype=np.float32)
BATCH = 4
CONTRACTS = contracts.CONTRACTS | APPLICATIONS | LAYERS


def disguises(name, invariance):
    return [replace(d, **CONTRACTS[name].frame) for d in INVARIANCES[invariance]]


def applicable(name):
    return [invariance for invariance in INVARIANCES if invariance not in CONTRACTS[name].exempt]


@functools.cache
def eager(name, disguise):
    return CONTRACTS[name].call(*CONTRACTS[name].arguments(disguise))


@functools.cache
def batched(name):
    return jax.jit(jax.vmap(CONTRACTS[name].call))


def in_a_batch(name, members):
    """The result of each member's arguments under `jit` and `vmap`."""
    stacked = jax.tree.map(lambda *x: np.stack(x), *(members * BATCH)[:BATCH])
    batch = jax.device_get(batched(name)(*stacked))
    return [jax.tree.map(lambda x, k=k: x[k], batch) for k in range(len(members))]


def assert_same(name, disguise, result, first):
    """The result must be the eager one for the disguise `first`."""
    contract = CONTRACTS[name]
    found = contract.read(disguise, result)
    for key, expected in contract.read(first, eager(name, first)).items():
        assert h.l1(found[key], expected) <= contract.rtol * h.l1(expected, 0), (key, disguise)


@pytest.mark.quick
def test_every_public_function_is_covered():
    modules = {"": js, "apps.": js.apps, "gaussians.": js.gaussians, "soft.": js.soft}
    public = {
        prefix + name
        for prefix, module in modules.items()
        for name in module.__all__
        if callable(member := getattr(module, name)) and not inspect.isclass(member)
    }
    covered = {name.partition("(")[0] for name in CONTRACTS}
    assert public == covered | WITHOUT_INVARIANCES.keys()
    assert not covered & WITHOUT_INVARIANCES.keys()
    for name, contract in CONTRACTS.items():
        assert contract.exempt.keys() < INVARIANCES.keys() and all(contract.exempt.values()), name


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "invariance"), [(name, each) for name in CONTRACTS for each in applicable(name)]
)
def test_a_disguise_changes_no_answer(name, invariance):
    first, *others = disguises(name, invariance)
    for disguise in others:
        assert_same(name, disguise, eager(name, disguise), first)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "shape"),
    [(name, x) for x in SHAPES for name in contracts.CONTRACTS if name not in WITHOUT_SHAPE[x]],
)
def test_a_disguise_changes_no_answer_on_other_shapes(name, shape):
    for invariance in {"units", "mass", "padding", "permutation", "mirror"} & {*applicable(name)}:
        first, *_, last = (replace(d, **SHAPES[shape]) for d in disguises(name, invariance))
        assert_same(name, last, eager(name, last), first)


@pytest.mark.parametrize(
    "name", h.some_quick([name for name in CONTRACTS if name not in EAGER_ONLY], ["sinkhorn"])
)
def test_a_disguise_changes_no_answer_under_jit_and_vmap(name):
    for invariance in applicable(name):
        every = disguises(name, invariance)
        members = [CONTRACTS[name].arguments(disguise) for disguise in every]
        for disguise, result in zip(every, in_a_batch(name, members), strict=True):
            assert_same(name, disguise, result, every[0])


@pytest.mark.parametrize("name", CONTRACTS)
def test_every_result_can_be_serialised(name):
    result = eager(name, disguises(name, applicable(name)[0])[0])
    assert jax.export.export(jax.jit(lambda result: result))(result).serialize()


@jax.jit
def read_outs(plan, u, y):
    products = plan.matvec(y), plan.rmatvec(u), *plan.marginals(), plan.project(y)
    return products, plan.row_costs(), plan.top_k(3), plan.sample(h.KEY, 20_000)


@pytest.mark.quick
@pytest.mark.parametrize("name", [name for name in CONTRACTS if CONTRACTS[name].priced])
def test_every_read_out_is_that_of_the_dense_plan(name):
    rng = np.random.default_rng(0)
    u = rng.random(h.N, np.float32)
    y = rng.random((h.M, 3), np.float32)
    for disguise in (disguises(name, invariance)[-1] for invariance in applicable(name)):
        result = eager(name, disguise)
        plan = h.dense(result)
        (*sums, projected), costs, (largest, columns), pairs = jax.device_get(
            read_outs(result.plan, u, y)
        )
        close = functools.partial(assert_allclose, rtol=2e-4, err_msg=str(disguise))
        small = 1e-6 * disguise.mass
        for found, expected in zip(
            sums, (plan @ y, u @ plan, plan.sum(1), plan.sum(0)), strict=True
        ):
            close(found, expected, atol=small)
        rows = disguise.places(0)
        close(projected[rows], plan[rows] @ y / plan[rows].sum(1, keepdims=True))
        paid = plan * np.where(plan != 0, CONTRACTS[name].priced(disguise), 0)
        close(costs, paid.sum(1), atol=small * disguise.unit)
        close(largest, -np.sort(-plan)[:, :3], atol=small)
        close(np.take_along_axis(plan, columns, 1), largest, atol=small)
        drawn = np.zeros_like(plan)
        np.add.at(drawn, pairs, 1 / 20_000)
        assert not drawn[plan == 0].any() and h.l1(drawn, plan / plan.sum()) < 0.1


@every_solver
@pytest.mark.parametrize("dtype", h.some_quick([np.float32, np.float64], [np.float32]))
def test_eager_jit_and_vmap_agree_and_compile_once(name, dtype):
    tol, close = (1e-4, 5e-4) if dtype == np.float32 else (1e-9, 1e-7)
    name = "screenkhorn(lbfgsb)" if name == "lbfgsb" else name
    solve = functools.partial(CONTRACTS[name].call, tol=tol)

    with jax.enable_x64(dtype == np.float64):
        members = [
            (*h.problem(seed, dtype=dtype), dtype(e)) for seed, e in enumerate([0.3, 0.1, 0.05])
        ]
        with h.compilations() as first:
            alone = [solve(*members[0])]
        with h.compilations() as later:
            alone += [solve(*members[1]), solve(*members[2][:3], 0.05, max_iter=4000)]
        assert len(first) <= 2
        assert not later

        cost, a, b, epsilon = members[0]
        invalid = cost, np.where(np.arange(h.N) == 3, -a, a), b, epsilon
        transformed = batched(name) if dtype == np.float32 else jax.jit(jax.vmap(solve))
        batch = transformed(*map(np.stack, zip(*members, invalid, strict=True)))

        plans = np.asarray(batch.plan.dense())
        for k, (sol, (cost, a, b, _)) in enumerate(zip(alone, members, strict=True)):
            plan = h.dense(sol)
            assert sol.transport_cost.dtype == sol.plan.dense().dtype == dtype
            assert sol.status in (js.Status.CONVERGED, js.Status.APPROXIMATE)
            assert bool(sol.converged) == (h.marginal_error(plan, a, b) <= tol)
            assert_allclose(sol.marginal_error, h.marginal_error(plan, a, b), atol=tol / 50)
            assert_allclose(sol.transport_cost, np.sum(plan * cost), rtol=tol / 10)
            assert batch.status[k] == sol.status
            assert h.l1(plans[k], plan) < close
        assert batch.status[3] == js.Status.INVALID_INPUT
        assert np.isnan([batch.transport_cost[3], batch.objective[3], plans[3, 0, 0]]).all()


@pytest.mark.quick
@every_solver
def test_plan_operations_match_the_dense_plan(name):
    sol = h.SOLVERS[name](*single(), epsilon=0.1)
    plan, rng = h.dense(sol), np.random.default_rng(0)
    u, y = rng.random(h.N), rng.random((h.M, 3))
    assert_allclose(sol.plan.matvec(y), plan @ y, rtol=1e-5)
    assert_allclose(sol.plan.rmatvec(u), u @ plan, rtol=1e-5)
    assert_allclose(
        np.concatenate(sol.plan.marginals()), np.r_[plan.sum(1), plan.sum(0)], rtol=1e-5
    )
    assert_allclose(sol.plan.project(y), plan @ y / plan.sum(1, keepdims=True), rtol=1e-5)
    with pytest.raises(ValueError, match="`v` must have shape"):
        sol.plan.matvec(u)


@pytest.mark.quick
@every_solver
def test_units_and_mass_scale_the_answer(name):
    cost, a, b = single()
    plan = h.dense(h.SOLVERS[name](cost, a, b, epsilon=0.1))
    for unit in (1e-6, 1e6):
        assert h.l1(h.dense(h.SOLVERS[name](cost * unit, a, b, epsilon=0.1 * unit)), plan) < 5e-4
    assert h.l1(h.dense(h.SOLVERS[name](cost, 1000 * a, 1000 * b, epsilon=0.1)) / 1000, plan) < 5e-4
    assert h.l1(h.dense(h.SOLVERS[name](cost, a, b * 1.000002, epsilon=0.1)), plan) < 5e-4


@pytest.mark.quick
@every_solver
def test_zero_weights_get_no_mass(name):
    cost, a, b = single()
    a[-5:], b[:4] = 0, 0
    sol = h.SOLVERS[name](cost, a / a.sum(), b / b.sum(), epsilon=0.1)
    plan = h.dense(sol)
    assert h.all_finite(sol)
    assert not plan[-5:].any() and not plan[:, :4].any()
    assert_allclose(plan.sum(), 1, rtol=1e-4)


@pytest.mark.quick
@every_solver
def test_any_epsilon_gives_an_honest_answer(name):
    cost, a, b = single()
    for share in 10.0 ** -np.arange(6):
        with h.quietly():
            sol = h.SOLVERS[name](cost, a, b, epsilon=share * np.ptp(cost))
        assert sol.status != js.Status.INVALID_INPUT
        if sol.status <= js.Status.APPROXIMATE:
            error = h.marginal_error(h.dense(sol), a, b)
            assert h.all_finite(sol)
            assert_allclose(sol.marginal_error, error, rtol=1e-3, atol=5e-6)
            assert error <= 1e-4 or not sol.converged


@pytest.mark.quick
@every_solver
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": -single()[1]}, "`a` must be finite and non-negative"),
        ({"b": np.zeros(h.M, np.float32)}, "`b` .* positive sum"),
        ({"b": np.full(h.M, np.nan, np.float32)}, "`b` must be finite"),
        ({"b": 2 * single()[2]}, "same total mass.*`rho`"),
        ({"epsilon": -1.0}, "`epsilon`"),
        ({"epsilon": np.nan}, "`epsilon`"),
        ({"epsilon": [0.1, 0.2]}, "`epsilon` must be one number"),
        ({"tol": -1}, "`tol`"),
        ({"max_iter": 0}, "`max_iter`"),
        ({"cost": np.where(single()[0] == single()[0].max(), np.nan, single()[0])}, "`cost`"),
        ({"cost": np.where(single()[0] == single()[0].max(), -np.inf, single()[0])}, "`cost`"),
        ({"cost": np.zeros((0, 3))}, "`cost` is empty"),
        ({"cost": np.zeros(3)}, r"`cost` must be an \(n, m\) matrix"),
        ({"cost": [["near", "far"]]}, "`cost` must hold real numbers"),
        ({"a": np.ones(3)}, "`a` must have shape"),
    ],
)
def test_bad_input_names_its_argument(name, change, message):
    cost, a, b = single()
    with pytest.raises(ValueError, match=message):
        h.SOLVERS[name](**{"cost": cost, "a": a, "b": b, "epsilon": 0.1, **change})
