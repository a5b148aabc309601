"""The soft functions of one row as they are defined, in float64."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from tests.sweep import reference


def scaled(x):
    x = np.asarray(x, float)
    return (x - x.min()) / (np.ptp(x) or 1)


def permutation(x, epsilon):
    n = len(x)
    cost = (scaled(x)[:, None] - np.linspace(0, 1, n)) ** 2
    return n * reference.transport(cost, *np.full((2, n), 1 / n), epsilon).plan


def rank(x, epsilon):
    return permutation(x, epsilon) @ np.arange(len(x))


def sort(x, epsilon):
    return x @ permutation(x, epsilon)


def top_k(x, k, epsilon):
    scores = 2 * scaled(x) / epsilon
    threshold = brentq(lambda t: expit(scores - t).sum() - k, -800, 2 / epsilon + 800, xtol=1e-14)
    return expit(scores - threshold)


def quantile(x, q, epsilon):
    k = (1 - q) * (len(x) - 1)
    return (top_k(x, k + 1, epsilon) - top_k(x, k, epsilon)) @ x
