"""The textbook algorithms in NumPy and float64. They share no code with the solvers."""

import numpy as np

from jaxscreen.bench import memory
from jaxscreen.numerics.memory import host_bytes

_TOL = 1e-8
_MOST_SWEEPS = 20_000
_UNFINISHED = "the float64 reference did not converge"


def squared_distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Returns all squared Euclidean distances."""
    x = np.asarray(x, float)
    y = np.asarray(y, float)
    return np.maximum((x**2).sum(1)[:, None] + (y**2).sum(1) - 2 * x @ y.T, 0)


def gibbs(x: np.ndarray, y: np.ndarray, epsilon: float) -> np.ndarray:
    """Returns `exp(-C / epsilon)`, if the host has room for it and the arrays made from it."""
    memory.require(4 * 8 * len(x) * len(y), host_bytes())
    return np.exp(squared_distances(x, y) / -epsilon)


def plan_of(f: np.ndarray, g: np.ndarray, kernel: np.ndarray, epsilon: float) -> np.ndarray:
    """Returns the plan that a Solution's potentials stand for, under uniform weights."""
    u, v = (np.exp(np.asarray(potential, float) / epsilon) / len(potential) for potential in (f, g))
    return u[:, None] * kernel * v


def relative_error(found: np.ndarray, exact: np.ndarray) -> float:
    """Returns the largest relative error of an entry."""
    return float(np.max(np.abs(found / exact - 1)))


def sinkhorn(kernel: np.ndarray) -> np.ndarray:
    """Returns the entropic plan between uniform weights."""
    n, m = kernel.shape
    v = np.ones(m)
    for _ in range(_MOST_SWEEPS):
        u = 1 / (n * (kernel @ v))
        sums = u @ kernel
        if np.abs(v * sums - 1 / m).sum() < _TOL:
            return u[:, None] * kernel * v
        v = 1 / (m * sums)
    raise ArithmeticError(_UNFINISHED)


def screenkhorn(kernel: np.ndarray, budget: int) -> np.ndarray:
    """Returns the plan of Alaya et al. (2019) between uniform weights, scaled to mass 1."""
    n, m = kernel.shape
    xi = np.sort(1 / (n * kernel.sum(1)))[-budget]
    zeta = np.sort(1 / (m * kernel.sum(0)))[-budget]
    threshold = (xi * zeta) ** 0.25
    kappa = (zeta / xi) ** 0.5
    v = np.full(m, threshold * kappa)
    for _ in range(_MOST_SWEEPS):
        u = np.maximum(kappa / (n * (kernel @ v)), threshold / kappa)
        last = v
        v = np.maximum(1 / (kappa * m * (u @ kernel)), threshold * kappa)
        if relative_error(v, last) < _TOL:
            return u[:, None] * kernel * (v / (u @ kernel @ v))
    raise ArithmeticError(_UNFINISHED)


def line_kernel(side: int, epsilon: float) -> np.ndarray:
    """Returns the kernel along one axis of a grid on the unit square."""
    line = np.linspace(0, 1, side)[:, None]
    return gibbs(line, line, epsilon)


def barycenter(images: np.ndarray, epsilon: float) -> np.ndarray:
    """Returns the barycenter of square images by iterated Bregman projections."""
    kernel = line_kernel(images.shape[-1], epsilon)
    v = np.ones(images.shape)
    for _ in range(_MOST_SWEEPS):
        sums = kernel @ (images / (kernel @ v @ kernel)) @ kernel
        histogram = np.exp(np.log(sums).mean(0))
        if np.abs(v * sums - histogram).sum() < 100 * _TOL:
            return histogram
        v = histogram / sums
    raise ArithmeticError(_UNFINISHED)


def divergence_gradient(x: np.ndarray, y: np.ndarray, epsilon: float) -> np.ndarray:
    """Returns the gradient of the Sinkhorn divergence in `x`, by the envelope theorem."""
    own = gibbs(x, x, epsilon)
    u = np.ones(len(x))
    for _ in range(60):  # each averaged step at least halves the error
        u = np.sqrt(u / (len(x) * (own @ u)))
    return 2 * ((u[:, None] * own * u) @ x - sinkhorn(gibbs(x, y, epsilon)) @ y)
