"""Textbook algorithms in NumPy and float64. They share no code with the solvers."""

import itertools

import numpy as np

TOL = 1e-11  # small enough for central differences
MOST_SWEEPS = 100_000


def wide(array):
    """Returns an array on the host, in float64."""
    return np.asarray(array, np.float64)


def uniform(n):
    """Returns n equal weights of mass 1."""
    return np.full(n, 1 / n)


def squared_distances(x, y):
    """Returns all squared Euclidean distances."""
    columns = zip(wide(x).T, wide(y).T, strict=True)
    return sum(np.subtract.outer(p, q) ** 2 for p, q in columns)


def grid_points(shape, spacing):
    """Returns the bins of a grid in row-major order."""
    return spacing * wide(list(np.ndindex(*shape)))


def kl(p, q):
    """Returns the generalised Kullback-Leibler divergence."""
    held = p > 0
    return np.sum(p[held] * np.log(p[held] / q[held])) - p.sum() + q.sum()


def price(plan, cost):
    """Returns `<C, P>`, in which a forbidden pair without mass counts as 0."""
    held = plan > 0
    return np.sum(plan[held] * cost[held])


def objective(plan, cost, a, b, epsilon):
    """Returns the balanced objective under the default regulariser."""
    return price(plan, cost) + epsilon * kl(plan, np.outer(wide(a), wide(b)))


def violation(plan, a, b):
    """Returns what `rho` multiplies: the divergences of the marginals from the weights."""
    return kl(plan.sum(1), wide(a)) + kl(plan.sum(0), wide(b))


def marginal_error(plan, a, b):
    """Returns the L1 distance of both marginals from weights of mass 1."""
    return np.abs(plan.sum(1) - a).sum() + np.abs(plan.sum(0) - b).sum()


def projection(plan, y):
    """Returns the mean of `y` under each row of the plan."""
    return plan @ wide(y) / plan.sum(1, keepdims=True)


def scaled(kernel, a, b, power=1.0, tol=TOL):
    """Returns the kernel after Sinkhorn's sweeps. A power below 1 relaxes the marginals."""
    v = np.ones(len(b))
    for _ in range(MOST_SWEEPS):
        u = (a / (kernel @ v)) ** power
        sums = u @ kernel
        last = v
        v = (b / sums) ** power
        if np.abs(v - last) @ sums < tol:
            return u[:, None] * kernel * v
    raise ArithmeticError("the float64 Sinkhorn did not converge")


def sinkhorn(cost, a, b, epsilon, tol=TOL):
    """Returns the balanced entropic plan of mass 1."""
    a = wide(a) / wide(a).sum()
    b = wide(b) / wide(b).sum()
    return scaled(np.exp(wide(cost) / -epsilon), a, b, tol=tol)


def relaxed(cost, a, b, epsilon, rho):
    """Returns the plan with penalised marginals, under the default regulariser."""
    kernel = np.outer(wide(a), wide(b)) * np.exp(cost / -epsilon)
    return scaled(kernel, wide(a), wide(b), rho / (rho + epsilon))


def wfr_cost(x, y, eta):
    """Returns the Wasserstein-Fisher-Rao cost, which is inf between distant points."""
    angles = np.sqrt(squared_distances(x, y)) / (2 * eta)
    return np.where(angles < np.pi / 2, -np.log(np.cos(angles) ** 2), np.inf)


def wfr_plan(cost, a, b, epsilon, rho):
    """Returns the plan with penalised marginals, under the entropy regulariser."""
    return scaled(np.exp(cost / -epsilon), wide(a), wide(b), rho / (rho + epsilon))


def wfr_distance(cost, a, b, epsilon, rho):
    """Returns the Wasserstein-Fisher-Rao distance at that plan."""
    plan = wfr_plan(cost, a, b, epsilon, rho)
    return np.sqrt(price(plan, cost) + rho * violation(plan, a, b))


def divergence(x, y, epsilon):
    """Returns the Sinkhorn divergence between two uniform clouds."""

    def term(p, q):
        cost = squared_distances(p, q)
        weights = uniform(len(p)), uniform(len(q))
        plan = sinkhorn(cost, *weights, epsilon, tol=1e-8)
        return objective(plan, cost, *weights, epsilon)

    return term(x, y) - term(x, x) / 2 - term(y, y) / 2


def cost_gradient(plan, cost, epsilon):
    """Returns the gradient of `<C, P>` in C, by the implicit function theorem."""
    paid = plan * cost
    system = np.block([[np.diag(plan.sum(1)), plan], [plan.T, np.diag(plan.sum(0))]])
    duals = np.linalg.lstsq(system, np.append(paid.sum(1), paid.sum(0)), rcond=1e-12)[0]
    rows, columns = np.split(duals, [len(plan)])
    return plan * (1 + (rows[:, None] + columns - cost) / epsilon)


def barycenter(cost, measures, weights, epsilon):
    """Returns the barycenter of flat histograms, by iterated Bregman projections."""
    kernel = np.exp(cost / -epsilon)
    measures = wide(measures) / wide(measures).sum(1, keepdims=True)
    shares = wide(weights) / wide(weights).sum()
    v = np.ones(measures.shape)
    for _ in range(MOST_SWEEPS):
        sums = (measures / (v @ kernel.T)) @ kernel
        histogram = np.exp(shares @ np.log(sums))
        if np.abs(v * sums - histogram).sum() < TOL:
            return histogram
        v = histogram / sums
    raise ArithmeticError("the float64 barycenter did not converge")


def central_difference(function, point, direction, step=1e-4):
    """Returns the derivative of `function` at `point` along `direction`."""
    ahead = function(wide(point) + step * direction)
    behind = function(wide(point) - step * direction)
    return (ahead - behind) / (2 * step)


def best_permutation(cost):
    """Returns the cheapest column for each row, by trying every choice."""
    n, m = cost.shape
    choices = np.array(list(itertools.permutations(range(m), n)))
    return choices[cost[np.arange(n), choices].sum(1).argmin()]


def sorted_cost(s, t, a, b):
    """Returns the least squared cost between points on a line, by matching them in order."""
    orders = np.argsort(s), np.argsort(t)
    ends = [np.cumsum(wide(w)[order]) for w, order in zip((a, b), orders, strict=True)]
    ends = [end / end[-1] for end in ends]
    cuts = np.sort(np.append(*ends))
    rows = orders[0][np.searchsorted(ends[0], cuts)]
    columns = orders[1][np.searchsorted(ends[1], cuts)]
    return np.diff(cuts, prepend=0) @ (wide(s)[rows] - wide(t)[columns]) ** 2


def balance(logits, a, b, sweeps):
    """Returns `exp(logits)` after rounds of scaling its columns and then its rows."""
    matrix = np.exp(wide(logits))
    for _ in range(sweeps):
        matrix *= b / matrix.sum(0)
        matrix *= (a / matrix.sum(1))[:, None]
    return matrix


def distortions(source, target, plan):
    """Returns `sum_kl (A[i, k] - B[j, l])^2 P[k, l]` for each pair (i, j)."""
    gaps = source[:, None, :, None] - target[None, :, None, :]
    return np.einsum("ijkl,kl->ij", gaps**2, plan)
