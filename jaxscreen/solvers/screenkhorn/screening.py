"""Step 1 of Algorithm 1: the static screening test, in the log domain.

The points are ranked by `xi = mu / r(K)` and `zeta = nu / c(K)`, where r and c are the row and
column sums. By Lemma 1, a point that ranks below the budget has its scaling at the lower bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.scales import scale_of
from jaxscreen.core.transport import Transport, blocks_of
from jaxscreen.numerics.control import when
from jaxscreen.numerics.floats import FORBIDDEN, Pair, in_range, safe_log
from jaxscreen.numerics.sums import total

ROUND_UP = 1 + 3e-7  # so that a budget of 0.29 keeps 29 points of 100


class Budget(NamedTuple):
    """At most `size` points, and at most `share` of those that have weight."""

    size: int
    share: float


class ActiveSet(NamedTuple):
    """I or J of Equation 4. The arrays have the budget's size, and unused places have weight 0."""

    members: Array
    weights: Array
    upper: Array  # the most that a log-scaling can exceed its lower bound: log(xi / xi[n_b])
    last: Array  # the point of rank n_b
    log_cutoff: Array  # log(xi[n_b])

    def scatter(self, values: Array, size: int) -> Array:
        """Returns the members' values among all `size` points, with 0 at the screened ones."""
        return jnp.zeros_like(values, shape=size).at[self.members].set(values)


def log_support(weights: Array) -> Array:
    """Returns a potential that leaves out the points without weight."""
    return safe_log(jnp.sign(weights))


def log_kernel_sums(problem: Transport) -> Pair:
    """Returns the logarithms of r(K) and c(K). One pass finds both, if they are in range."""
    kernel = blocks_of(problem)
    a, b = problem.weights
    eta = problem.epsilon
    least, _ = scale_of(problem.probe())
    at = Gibbs(jnp.full_like(a, least), jnp.zeros_like(b), eta, jnp.sign(a), jnp.sign(b))
    log_sums, sound = in_range(safe_log(jnp.concatenate(kernel.survey(at)[:2])))

    def in_log_domain(_: Array) -> Array:
        rows = kernel.softmin(log_support(b), eta, 1)
        return jnp.append(rows, kernel.softmin(log_support(a), eta, 0))

    needed = total(jnp.append(at.a, at.b) * ~sound) > 0
    softmins = when(needed, in_log_domain, least - eta * log_sums)
    log_sums = jnp.where(softmins >= FORBIDDEN / 2, -jnp.inf, -softmins / eta)
    return log_sums[: a.size], log_sums[a.size :]


def screen(weights: Array, log_sums: Array, budget: Budget) -> ActiveSet:
    """Returns one side's active set (lines 1 and 3). `top_k` keeps its size static under ties."""
    usable = (weights > 0) & (log_sums > -jnp.inf)
    log_xi, members = lax.top_k(
        jnp.where(usable, safe_log(weights) - log_sums, -jnp.inf), budget.size
    )
    count = budget.share * ROUND_UP * total(usable.astype(weights.dtype))
    last = jnp.clip(count.astype(int), 1, budget.size) - 1
    used = (jnp.arange(budget.size) <= last) & usable[members]
    log_cutoff = jnp.where(used[0], log_xi[last], 0)
    upper = jnp.where(used, log_xi - log_cutoff, 0)
    return ActiveSet(members, used * weights[members], upper, members[last], log_cutoff)


def threshold_and_kappa(log_xi: Array, log_zeta: Array) -> Pair:
    """Returns the logarithms of Equation 5, given those of `xi[n_b]` and `zeta[m_b]`."""
    return (log_xi + log_zeta) / 4, (log_zeta - log_xi) / 2
