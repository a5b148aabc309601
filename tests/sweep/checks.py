"""What the trials compare, and how closely."""

import dataclasses

import jax
import numpy as np

import jaxscreen as js
from tests import helpers as h
from tests.sweep import reference

TOL = 1e-4
ROUNDING = 5e-7  # a few roundings of a float32


class Wrong(AssertionError):
    pass


def close(name, found, expected, slack):
    miss = np.abs(np.asarray(found, float) - expected)
    if not np.all(miss <= slack):
        raise Wrong(f"{name} is off by {np.max(miss / (slack + 1e-300)):.3g} times its tolerance")


def status_of(result):
    return js.Status(int(result.status)).name


def epsilon_for(rng, drawn, least=-4):
    return drawn.span * 10 ** rng.uniform(least, 0)


def value_slack(drawn, exact, epsilon, value):
    """What a marginal error of `TOL` and the rounding of the costs can do to a value."""
    paid = np.sum(exact.plan[exact.plan > 0] * np.abs(drawn.cost[exact.plan > 0]))
    moved = exact.plan.sum() * (drawn.span + 20 * epsilon)
    return 3 * TOL * moved + 20 * ROUNDING * (paid + abs(value)) + 1e-30 * (drawn.span + epsilon)


def check_rows(sol, drawn, epsilon, rho, regularizer, greedy):
    """`f` and `project` follow from `g` at every row, however light it is.

    `tol` cannot fix `f` among rows and columns that both weigh less than the rounding.
    """
    _, cost, a, b, _, _, y, _ = drawn
    g, near = np.asarray(sol.g, float)[b > 0], cost[:, b > 0].min(1) < 1e29
    if regularizer == "entropy" and rho is not None:
        near &= a > 0
    sums, shares = reference.softmax((np.log(b[b > 0]) + (g - cost[near][:, b > 0]) / epsilon), 1)
    blur = 2e-3 + 4 * ROUNDING * (np.abs(sums) + shares @ np.abs(g) / epsilon)
    unit = dataclasses.replace(sol.plan, mass=np.float32(1), known_sums=None)  # it may underflow
    masses = sol.plan.marginals() if sol.plan.mass > 1e-25 else unit.marginals()
    rows, columns = (p <= 1e-7 * p.sum() for p in jax.device_get(masses))
    unseen = shares @ columns[b > 0] + rows[near] * columns[b > 0].any()
    # Greenkhorn spreads its error over the rows too.
    loose = np.where(unseen > 1e-9, np.inf, 0) + greedy * TOL * a.sum() / (a[near] + 1e-300)
    tau = epsilon / np.broadcast_to(np.inf if rho is None else rho, 2)[0]
    tilt = tau * np.log(a[near]) if regularizer == "entropy" and rho is not None else 0
    close(
        "f",
        np.asarray(sol.f)[near] / epsilon,
        -(sums + tilt) / (1 + tau),
        blur + 1e-6 * np.abs(tilt) + loose,
    )
    values = np.cos(np.arange(len(y)))
    projected = np.asarray(sol.plan.project(np.where(b > 0, values, 1e9)))[near]
    close("project", projected, shares @ values[b > 0], 2 * blur)


def check_solution(sol, drawn, epsilon, rho=None, regularizer="kl", exact_rho=None, greedy=False):
    exact = reference.transport(drawn.cost, drawn.a, drawn.b, epsilon, exact_rho, regularizer)
    mass, plan = exact.plan.sum(), h.dense(sol)
    # A cost that is not held is rounded anew in each pass.
    streamed = isinstance(drawn.given, js.Grid) or getattr(drawn.given, "chunk", None)
    noise = bool(streamed) * ROUNDING / 5 * drawn.span / epsilon
    # Where mass is destroyed at a price, the marginal error also changes how much is moved.
    extra = 0 if rho is None else 3 * TOL * abs(exact.transport_cost)
    for name in ("transport_cost", "objective"):
        value = getattr(exact, name)
        slack = value_slack(drawn, exact, epsilon, value) + extra + noise / 10 * abs(value)
        close(name, getattr(sol, name), value, slack)
    close("plan", h.l1(plan, exact.plan), 0, 0.02 * mass + 1e-30)
    for found, axis in zip(sol.plan.marginals(), (1, 0), strict=True):
        close("marginals", h.l1(found, plan.sum(axis)), 0, (TOL / 2 + noise) * mass + 1e-30)
        if exact_rho is None:
            close(
                "marginal_error",
                h.l1(plan.sum(axis), exact.plan.sum(axis)),
                0,
                (1.1 * TOL + noise) * mass,
            )
    check_rows(sol, drawn, epsilon, rho, regularizer, greedy)
