"""Small problems, and plain float64 references that share no code with the library."""

import contextlib
import dataclasses
import functools
import re
import warnings

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, xlogy

import jaxscreen as js
from jaxscreen import device

# Most tests use this one shape, so that they share compiled programs.
N, M = 24, 17
KEY = jax.random.key(0)

SOLVERS = {
    "sinkhorn": js.sinkhorn,
    "screenkhorn": functools.partial(js.screenkhorn, budget=0.5, method="scaling"),
    "lbfgsb": functools.partial(js.screenkhorn, budget=0.5),
    "spar_sink": functools.partial(js.spar_sink, key=KEY, samples=300, sampling="importance"),
    "nys_sink": functools.partial(js.nys_sink, key=KEY, rank=M),
    "greenkhorn": js.greenkhorn,
    "low_rank": functools.partial(js.low_rank, key=KEY, rank=4),
}


def clouds(seed=0, n=N, m=M, d=2):
    """Two clouds with uneven weights of mass 1."""
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(0.5, 2, n), rng.uniform(0.5, 2, m)
    return rng.random((n, d)), rng.random((m, d)) + 0.2, a / a.sum(), b / b.sum()


def distances(x, y):
    return ((np.asarray(x, float)[:, None] - np.asarray(y, float)) ** 2).sum(-1)


def problem(seed=0, n=N, m=M, dtype=float):
    x, y, a, b = clouds(seed, n, m)
    return tuple(z.astype(dtype) for z in (distances(x, y), a, b))


def dense(sol):
    return np.array(sol.plan.dense(), float)


def l1(p, q):
    return np.abs(np.asarray(p, float) - np.asarray(q, float)).sum()


def marginal_error(plan, a, b):
    return (l1(plan.sum(1), a) + l1(plan.sum(0), b)) / np.sum(a, dtype=float)


def kl(p, q):
    return np.sum(xlogy(p, p) - xlogy(p, q) - p + q)


def objective(plan, cost, a, b, epsilon, rho=None, regularizer="kl"):
    value = np.sum(plan * np.where(plan > 0, cost, 0))
    value += epsilon * (
        kl(plan, np.outer(a, b)) if regularizer == "kl" else np.sum(xlogy(plan, plan) - plan)
    )
    for strength, p, q in zip(
        np.broadcast_to(rho or np.inf, 2), (plan.sum(1), plan.sum(0)), (a, b), strict=True
    ):
        value += strength * kl(p, q) if np.isfinite(strength) else 0
    return value


def log_sums(x, axis):
    """SciPy's `logsumexp` has an overhead that thousands of small sweeps would feel."""
    top = x.max(axis, keepdims=True)
    if not np.isfinite(top).all():
        return logsumexp(x, axis)
    return top.squeeze(axis) + np.log(np.exp(np.maximum(x - top, -100)).sum(axis))


def reference_plan(cost, a, b, epsilon, rho=np.inf, regularizer="kl", sweeps=20_000, tol=1e-11):
    """Textbook log-domain Sinkhorn."""
    cost, a, b = (np.asarray(z, float) for z in (cost, a, b))
    b = b * a.sum() / b.sum() if np.isinf(rho).all() else b
    plan, support = np.zeros(cost.shape), np.ix_(a > 0, b > 0)
    cost, log_a, log_b = cost[support], np.log(a[a > 0]), np.log(b[b > 0])
    log_kernel = -cost / epsilon + (log_a[:, None] + log_b if regularizer == "kl" else 0)
    power = 1 / (1 + epsilon / np.broadcast_to(rho, 2))
    v = np.zeros(len(log_b))
    for _ in range(sweeps):
        u = power[0] * (log_a - log_sums(log_kernel + v, axis=1))
        v, old = power[1] * (log_b - log_sums(log_kernel + u[:, None], axis=0)), v
        if np.abs(v - old).max() < tol:
            plan[support] = np.exp(log_kernel + u[:, None] + v)
            return plan
    raise AssertionError("the reference did not converge")


def check_gradient(loss, given, rng, step, rtol):
    """Compare with a central difference along a random direction in each entry of `given`."""
    both = jax.jit(jax.value_and_grad(loss))
    gradient = both(given)[1]
    for key, value in given.items():
        towards = step * value * rng.normal(size=value.shape)
        plus, minus = (both({**given, key: value + sign * towards})[0] for sign in (1, -1))
        change = (plus - minus) / 2
        np.testing.assert_allclose(np.vdot(gradient[key], towards), change, rtol=rtol, err_msg=key)


def all_finite(sol):
    fields = sol.transport_cost, sol.objective, sol.f, sol.g, sol.marginal_error, sol.plan.dense()
    return all(np.isfinite(x).all() for x in fields if x is not None)


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.ConvergenceWarning)
        yield


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program compiled, or loaded from the cache."""
    seen = []

    def listen(event, duration, **details):
        empty = "option_probe" in details.get("fun_name", "")  # asks which options XLA knows
        if event.endswith("backend_compile_duration") and not empty:
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def tuned(**sizes):
    """A context with these sizes changed in the present profile."""
    return device.with_settings(profile=dataclasses.replace(device.profile(), **sizes))


def never_stored():
    """A context in which every cloud counts as large."""
    return tuned(stored=0, stored_costly=0, tiled=0)


def temporary_bytes(function, *arguments):
    """Scratch memory of the compiled program."""
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def assert_suits_an_accelerator(program):
    """Its text has full precision, and no float64, host callback or arithmetic of a CPU's."""
    assert not re.search(r"xf64>|<f64>|custom_call @\S*callback", program)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", program)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "8.38873" not in program and "0x4B00007F" not in program, "the CPU's own exponential"


def some_quick(names, quick):
    """Parameters of which those in `quick` belong to `make test`."""
    assert set(quick) <= set(names)
    return [pytest.param(x, marks=[pytest.mark.quick] if x in quick else []) for x in names]
