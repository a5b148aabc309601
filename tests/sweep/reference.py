"""Float64 solvers that share no code with the library: Newton's method on log-domain residuals."""

from typing import NamedTuple

import numpy as np
import ot

from tests import helpers as h


class NoReference(Exception):
    """The reference did not converge, so nothing can be said."""


def softmax(logits, axis):
    """The log of the sums along `axis`, and the shares."""
    top = logits.max(axis, keepdims=True)
    terms = np.exp(logits - top)
    sums = terms.sum(axis, keepdims=True)
    return (top + np.log(sums)).squeeze(axis), terms / sums


def newton(residual, x, tol):
    """Find a root. `residual(x)` gives the values, their weights and the Jacobian's function."""
    (values, weights, jacobian), damping = residual(x), 0.3
    for _ in range(300):
        size = weights @ np.abs(np.expm1(np.minimum(values, 50)))
        if size < tol:
            return x
        ridge = np.eye(x.size) * (damping * min(size, 1) + 1e-14)
        trial = x - np.clip(np.linalg.solve(jacobian() + ridge, values), -1e6, 1e6)
        found = residual(trial)
        if weights @ found[0] ** 2 <= 1.05 * (weights @ values**2):
            x, (values, weights, jacobian), damping = trial, found, max(damping / 2, 1e-4)
        else:
            damping *= 8
    raise NoReference


def falling(residual_at, size, cost, epsilon):
    """The root at `epsilon`, reached through larger ones."""
    spread = np.ptp(cost[cost < 1e3 * np.median(np.abs(cost)) + 1e-300]) if cost.size else 0
    potential = np.zeros(size)
    for level in range(max(int(np.log(spread / epsilon + 1) / np.log(3)) - 1, 0), -1, -1):
        at = epsilon * 3.0**level
        potential = at * newton(residual_at(at), potential / at, 1e-5 if level else 1e-9)
    return potential / epsilon


class Exact(NamedTuple):
    plan: np.ndarray
    transport_cost: float
    objective: float
    excess: float  # without the constant of the "kl" regulariser
    penalty: float


def transport(cost, a, b, epsilon, rho=None, regularizer="kl"):
    """The entropic plan. Every point with weight must have an allowed pair."""
    rho = np.broadcast_to(np.inf if rho is None else rho, 2)
    b = b * a.sum() / b.sum() if np.isinf(rho).all() else b
    support, log_a, log_b = np.ix_(a > 0, b > 0), np.log(a[a > 0]), np.log(b[b > 0])
    reference, some = (log_a[:, None] + log_b) * (regularizer == "kl"), cost[support]

    def state(v, at):
        tau, logits = at / rho, reference - some / at + v
        sums, by_row = softmax(logits, 1)
        log_plan = logits + ((log_a - sums) / (1 + tau[0]))[:, None]
        return tau, by_row, log_plan

    def residual_at(at):
        def residual(v):
            tau, by_row, log_plan = state(v, at)
            columns, by_column = softmax(log_plan, 0)
            values, identity = (columns - log_b + tau[1] * v) / (1 + tau[1]), np.eye(len(v))
            weights = softmax(np.maximum(columns, log_b - tau[1] * v), 0)[1]
            return values, weights, lambda: identity - by_column.T @ by_row / np.prod(1 + tau)

        return residual

    plan = np.zeros(cost.shape)
    with np.errstate(all="ignore"):
        v = falling(residual_at, len(log_b), some[np.isfinite(some)], epsilon)
        plan[support] = np.exp(state(v, epsilon)[2])
        paid = np.sum(plan[plan > 0] * cost[plan > 0])
        sides = zip(rho, (plan.sum(1), plan.sum(0)), (a, b), strict=True)
        penalty = sum(strength * h.kl(p, q) for strength, p, q in sides if np.isfinite(strength))
        logs = np.log(plan[support] + 1e-300) - reference
    excess = paid + penalty + epsilon * np.sum(plan[support] * (logs - 1))
    constant = epsilon * a.sum() * b.sum() * (regularizer == "kl")
    return Exact(plan, paid, excess + constant, excess, penalty)


def barycenter(cost, measures, weights, epsilon, rho=np.inf):
    """The histogram under the entropy regulariser."""
    log_p, costs = [np.log(p[p > 0]) for p in measures], [cost[p > 0] for p in measures]
    cuts = np.cumsum([len(p) for p in log_p])

    def state(x, at):
        tau, xs = at / rho, np.split(x, cuts[:-1])
        sums, by_bin = zip(
            *(softmax(u[:, None] - c / at, 0) for u, c in zip(xs, costs, strict=True)), strict=True
        )
        log_mean, shares = softmax(np.log(weights)[:, None] + tau / (1 + tau) * np.array(sums), 0)
        log_q = log_mean * (1 + tau) / tau if tau else weights @ np.array(sums)
        return tau, log_q, sums, by_bin, shares

    def residual_at(at):
        def residual(x):
            tau, log_q, sums, by_bin, shares = state(x, at)
            rows = [
                softmax((log_q - s) / (1 + tau) - c / at, 1)
                for s, c in zip(sums, costs, strict=True)
            ]
            targets = np.concatenate(log_p) - tau * x
            values = (x + np.concatenate([r[0] for r in rows]) - targets) / (1 + tau)

            def jacobian():
                blocks = [
                    [row[1] * (shares[j] - (i == j)) @ by_bin[j].T for j in range(len(rows))]
                    for i, row in enumerate(rows)
                ]
                return np.eye(x.size) + np.block(blocks) / (1 + tau) ** 2

            return values, softmax(targets + np.maximum(values, 0), 0)[1], jacobian

        return residual

    with np.errstate(all="ignore"):
        return np.exp(state(falling(residual_at, cuts[-1], cost.ravel(), epsilon), epsilon)[1])


def linear_program(cost, a, b):
    """The unregularised optimum; inf if it needs a forbidden pair."""
    cost, mass, a, b = cost[np.ix_(a > 0, b > 0)], (a.sum() + b.sum()) / 2, a[a > 0], b[b > 0]
    allowed = cost[np.isfinite(cost)]
    unit = np.median(allowed - allowed.min()) or 1.0
    # POT's tolerances are absolute, so it gets unit scales, and penalties that it can hold.
    plan = ot.emd(a / a.sum(), b / b.sum(), np.minimum((cost - allowed.min()) / unit, 1e8))
    used = plan > 1e-14
    return mass * np.sum(plan[used] * cost[used])
