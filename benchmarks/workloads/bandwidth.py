"""How fast each stored kernel is read, beside the device's own bandwidth."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxscreen as js
from benchmarks.harness import race
from jaxscreen.numerics.sums import dot

SWEEPS = 10


def operator_of(plan):
    """The operator that the loop sweeps with."""
    return jax.jit(lambda plan: plan.kernel.frozen().absorb(plan.at))(plan)


@jax.jit
def sweeps(operator, base, v):
    def answer(sums, _=None):
        return 1 / jnp.maximum(sums, 1e-9)

    def sweep(_, v):
        return answer(operator.sweep(v, answer, base).columns)

    return jax.lax.fori_loop(0, SWEEPS, sweep, v)


def measured(name, call, size, options, repeats=1):
    row = race(name, call, options=options, repeats=repeats)
    row["notes"]["GB/s"] = size / row["seconds"] / 1e9
    return row


def device(options):
    """The best of three plain ways to read an array that is far larger than any cache."""
    side = 256 if options.quick else 2**14
    array, ones = jnp.ones((side, side), options.dtype), jnp.ones(side, options.dtype)
    ways = lambda x, _: jnp.sum(x), dot, lambda x, v: dot(v, x)
    calls = (functools.partial(jax.jit(way), array, ones) for way in ways)
    rows = [measured("the device's bandwidth", call, array.nbytes, options) for call in calls]
    return min(rows, key=lambda row: row["seconds"])


def run(options):
    yield (reference := device(options))
    n, key = options.points(12_800, 300), jax.random.key(0)
    side = round(n**0.5)
    x = options.array(np.random.default_rng(0).random((n, 3)))
    cloud, flat = js.PointCloud(x), options.array(np.ones(side**2))

    def dense():
        return js.sinkhorn(jnp.abs(x[:, :1] - x[:, 1]), epsilon=0.5)

    # Each kernel, its name, and how often a sweep needs each stored number.
    for solve, name, reads in (
        (dense, f"dense, n = {n}", 2),
        (lambda: js.spar_sink(cloud, key=key, epsilon=0.5), f"sparse, n = {n}", 2),
        (lambda: js.sinkhorn(js.Grid((side, side)), flat, flat), f"grid, {side} x {side}", 1),
    ):
        operator = operator_of(plan := solve().plan)
        size = reads * sum(leaf.nbytes for leaf in jax.tree.leaves(operator))
        call = functools.partial(sweeps, operator, 0 * plan.at.a, 1 + 0 * plan.at.b)
        row = measured(f"one sweep, {name}", call, size, options, SWEEPS)
        row["notes"]["share of bandwidth"] = row["notes"]["GB/s"] / reference["notes"]["GB/s"]
        yield row
