"""Gromov-Wasserstein in float64, by the four-index sum."""

import numpy as np

from tests import helpers as h


def losses(source, target):
    """`(A[i, k] - B[j, l])^2`, indexed by i, j, k and l."""
    return (source[:, None, :, None] - target[None, :, None, :]) ** 2


def energy(plan, source, target, linear=None, alpha=0.5):
    value = np.einsum("ijkl,ij,kl", losses(source, target), plan, plan)
    return value if linear is None else alpha * value + (1 - alpha) * np.vdot(linear, plan)


def gradient(plan, source, target, linear=None, alpha=0.5):
    both = losses(source, target) + losses(source.T, target.T)
    value = np.einsum("ijkl,kl", both, plan)
    return value if linear is None else alpha * value + (1 - alpha) * linear


def objective(plan, a, b, epsilon, rho, *costs):
    return energy(plan, *costs) + h.objective(plan, 0 * plan, a, b, epsilon, rho)
