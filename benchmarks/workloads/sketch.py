"""Spar-Sink on scenario C1 beside POT's dense Sinkhorn, and its sweep beside SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxscreen as js
from benchmarks import data, peers
from benchmarks.workloads.bandwidth import operator_of
from jaxscreen.bench.harness import Peer, race

SWEEPS = 20


def as_csr(plan):
    matrix = plan.bcoo()
    values, (rows, columns) = np.asarray(matrix.data), np.asarray(matrix.indices).T
    present = rows < matrix.shape[0]
    return scipy.sparse.csr_array(
        (values[present], (rows[present], columns[present])), matrix.shape
    )


def sweeps(options, plan):
    """Plain products in both directions, on the solver's own operator."""
    operator = operator_of(plan)
    repeat = jax.jit(
        lambda op, v: jax.lax.fori_loop(
            0, SWEEPS, lambda _, v: 1 / (1 + op.apply(1 / (1 + op.apply(v, 1)), 0)), v
        )
    )
    matrix = as_csr(plan)
    matrix.data[:] = 1  # denormal entries would slow SciPy down
    transposed, ones = matrix.T.tocsr(), np.ones(matrix.shape[1], matrix.dtype)

    def with_scipy(v=ones):
        for _ in range(SWEEPS):
            v = 1 / (1 + transposed @ (1 / (1 + matrix @ v)))
        return v

    return race(
        f"{SWEEPS} sparse sweeps, {matrix.nnz} pairs",
        lambda: repeat(operator, jnp.asarray(ones)),
        None,
        [Peer("SciPy CSR", lambda *_: with_scipy, lambda _: 0)],
        options=options,
    )


def run(options):
    n, epsilon = options.points(12_800, 400), 0.01
    x, a, b = data.scenario("C1", n)
    given = js.PointCloud(options.array(x)), options.array(a), options.array(b)
    exact = float(js.sinkhorn(*given, epsilon=epsilon).transport_cost)
    cost = data.squared_distances(x, x)

    def solve():
        return js.spar_sink(*given, epsilon=epsilon, key=jax.random.key(0), sampling="importance")

    def error(sol):
        plan = as_csr(sol.plan).astype(float)
        return np.abs(plan.sum(1) - a).sum() + np.abs(plan.sum(0) - b).sum()

    yield race(
        f"Spar-Sink, C1, n = {n}, epsilon = {epsilon:g}, s = 8 s0",
        solve,
        error,
        [peers.pot_sinkhorn(cost, a, b, epsilon, t) for t in ("float32", "float64")],
        options=options,
        notes=lambda sol: {
            "cost error": float(sol.transport_cost) / exact - 1,
            "status": js.Status(int(sol.status)).name,
            "sweeps": int(sol.n_iter),
        },
    )
    yield sweeps(options, jax.jit(solve)().plan)
