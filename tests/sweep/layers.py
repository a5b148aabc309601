"""Trials of soft ordering, the Monge gap and semi-discrete transport, as in `trials`."""

import functools

import jax
import numpy as np

import jaxscreen as js
from tests import helpers as h
from tests.layers import definitions
from tests.sweep import draw, reference
from tests.sweep.checks import Wrong, close, status_of


def _row(rng):
    """One coordinate of a cloud, often with ties, and an epsilon."""
    x = draw.problem(rng, "cloud").x[:, 0]
    x = rng.choice(x, len(x)) if rng.random() < 0.3 else x
    return np.float32(x - np.median(x)), 10 ** rng.uniform(-5, 0)


@functools.cache
def _with_gradient(function):
    def loss(x, epsilon, *arguments):
        values = function(x, *arguments, epsilon=epsilon)
        return np.cos(np.arange(values.size)) @ values.ravel(), values

    both = jax.jit(jax.grad(loss, has_aux=True))

    def checked(*arguments):
        gradient, values = both(*arguments)
        if not np.isfinite(gradient).all():
            raise Wrong(f"the gradient of {function.__name__} is not finite")
        return values

    return checked


def soft_ordering(rng):
    x, epsilon = _row(rng)
    close("rank", _with_gradient(js.soft.rank)(x, epsilon), definitions.rank(x, epsilon), 0.02)
    return "CONVERGED"


def soft_selection(rng):
    x, epsilon = _row(rng)
    k, q = rng.uniform(0.1, len(x)), rng.random()
    mask = _with_gradient(js.soft.top_k)(x, epsilon, k)
    close("top_k", mask, definitions.top_k(x, k, epsilon), 1e-5 + 2e-7 / epsilon)
    found = _with_gradient(js.soft.quantile)(x, epsilon, q)
    close("quantile", found, definitions.quantile(x, q, epsilon), 2e-5 * np.ptp(x))
    return "CONVERGED"


def monge_gap(rng):
    _, _, a, _, _, x, y, _ = draw.problem(rng, "cloud", (h.N, h.N))
    y = y.clip(x[a > 0].min() - 1e3, x[a > 0].max() + 1e3)  # its own padding lies far away
    shares = a[a > 0] / a.sum()
    centred = [z[a > 0] - shares @ z[a > 0] for z in (x, y)]
    cost = -2 * centred[0] @ centred[1].T
    size = shares @ np.abs(cost) @ shares + 1e-4 * np.ptp(np.vstack(centred)) ** 2 + 1e-20
    epsilon = size * 10 ** rng.uniform(-2, 0)
    found = js.monge_gap(x, y, a, epsilon=epsilon)
    if np.isnan(found):
        return "STALLED"
    exact = shares @ cost.diagonal() - reference.transport(cost, shares, shares, epsilon).objective
    close("gap", found, exact, 1e-3 * size + 1e-4 * np.ptp(cost))
    return "CONVERGED"


def semidiscrete(rng):
    """The shares are counted anew, on samples from another generator."""
    _, _, _, b, _, _, y, _ = draw.problem(rng, "cloud")
    spread = np.float32(10 ** rng.uniform(-3, 3))
    found = js.semidiscrete(lambda key, n: spread * jax.random.normal(key, (n, 3)), y, b, key=h.KEY)
    if found.converged:
        partners = found.assign(np.float32(spread * rng.normal(size=(200_000, 3))))
        shares = np.bincount(partners, minlength=len(b)) / len(partners)
        close("shares", h.l1(shares, b / b.sum()), 0, 0.04)
        close("padding", shares[b == 0].sum(), 0, 0)
    return status_of(found)
