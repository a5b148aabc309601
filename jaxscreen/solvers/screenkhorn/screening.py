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
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import FORBIDDEN, in_range, safe_log
from jaxscreen.numerics.sums import total

ROUND_UP = 1 + 3e-7  # so that a budget of 0.29 keeps 29 points of 100


class Budget(NamedTuple):
    """At most `size` points, and at most `share` of those that have weight."""

    size: int
    share: Array | float


class ActiveSet(NamedTuple):
    """I or J of Equation 4. The arrays have the budget's size, and unused places have weight 0."""

    members: Array
    weights: Array
    upper: Array  # the most that a log-scaling can exceed its lower bound: log(xi / xi[n_b])
    log_cutoff: Array  # log(xi[n_b])

    def scatter(self, values: Array, size: int) -> Array:
        """Returns the members' values among all `size` points, with 0 at the screened ones."""
        return jnp.zeros_like(values, shape=size).at[self.members].set(values)


def _scaled_log_sums(problem: Transport, softmins: Array) -> Array:
    """Returns `log_kernel_sums` from products, which `softmins` keep in range."""
    a, b = map(jnp.sign, problem.weights)
    eta = problem.epsilon
    rows = problem.kernel.apply(Gibbs(softmins[: a.size], 0 * b, eta, a, b), b, 1)
    columns = problem.kernel.apply(Gibbs(0 * a, softmins[a.size :], eta, a, b), a, 0)
    return safe_log(jnp.append(rows, columns), 0.0) - softmins / eta


def log_kernel_sums(problem: Transport) -> list[Array]:
    """Returns the logarithms of r(K) and c(K). One pass finds both, if they are in range."""
    frozen = problem.frozen()
    kernel = blocks_of(frozen)
    a, b = map(jnp.sign, frozen.weights)
    eta = frozen.epsilon
    least, _ = scale_of(frozen.probe())
    sums = kernel.survey(Gibbs(least + 0 * a, 0 * b, eta, a, b))[:2]
    log_sums, is_in_range = in_range(safe_log(jnp.append(*sums)))

    def in_log_domain(_: Array) -> Array:
        return jnp.append(kernel.softmin(safe_log(b), eta, 1), kernel.softmin(safe_log(a), eta, 0))

    softmins = when(
        total(jnp.append(a, b) * ~is_in_range) > 0, in_log_domain, least - eta * log_sums
    )
    reached = ~(softmins >= FORBIDDEN / 2)
    log_sums = with_derivative(_scaled_log_sums, -softmins / eta, problem, reached * softmins)
    return jnp.split(jnp.where(reached, log_sums, -jnp.inf), [a.size])


def screen(weights: Array, log_sums: Array, budget: Budget) -> ActiveSet:
    """Returns one side's active set (lines 1 and 3). `top_k` keeps its size static under ties."""
    usable = (weights > 0) & (log_sums > -jnp.inf)
    log_ratios = jnp.where(usable, safe_log(weights) - log_sums, -jnp.inf)
    log_xi, members = lax.top_k(log_ratios, budget.size)
    count = budget.share * ROUND_UP * total(usable.astype(weights.dtype))
    last = jnp.clip(count.astype(int), 1, budget.size) - 1
    used = (jnp.arange(budget.size) <= last) & usable[members]
    log_cutoff = jnp.where(used[0], log_xi[last], 0)
    upper = jnp.where(used, log_xi - log_cutoff, 0)
    return ActiveSet(members, used * weights[members], upper, log_cutoff)
