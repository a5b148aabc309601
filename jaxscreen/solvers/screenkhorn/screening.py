"""Step 1 of Algorithm 1: the static screening test, in the log domain.

With `xi = a / rowsums(K)` and `zeta = b / columnsums(K)`, Lemma 1 says that a point whose
score is below the budget's cut sits at its lower bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.scales import scale_of
from jaxscreen.numerics.control import when
from jaxscreen.numerics.floats import FORBIDDEN, Pair, in_range, safe_log


class Budget(NamedTuple):
    """At most `size` points, and at most `share` of those that have weight."""

    size: int
    share: float


class Active(NamedTuple):
    """One side's active set. Its arrays have the budget's size; `valid` marks real members."""

    members: Array
    valid: Array
    weights: Array
    c_transform: Array  # -epsilon * log of each member's kernel sum
    headroom: Array  # log(score / cut), the most that a log-scaling can exceed its bound
    last: Array  # the point at the cut
    log_cut: Array

    def scatter(self, values: Array, size: int) -> Array:
        """Per-member values as an array over all points, with 0 for the screened ones."""
        values = jnp.where(self.valid, values, jnp.zeros((), values.dtype))
        return jnp.zeros(size, values.dtype).at[self.members].set(values)


def present(weights: Array) -> Array:
    """A potential that leaves out the points without weight."""
    return jnp.where(weights > 0, 0, -jnp.inf).astype(weights.dtype)


def softmins(kernel: Blocks, a: Array, b: Array, epsilon: Array) -> Pair:
    """`-epsilon * log` of the kernel's row and column sums; one pass if they are in range."""
    least, _ = scale_of(kernel.probe(a, b))
    at = Gibbs(jnp.full_like(a, least), jnp.zeros_like(b), epsilon, jnp.sign(a), jnp.sign(b))
    (rows, rows_ok), (columns, columns_ok) = (in_range(safe_log(x)) for x in kernel.survey(at)[:2])
    return when(
        jnp.any(~rows_ok & (a > 0)) | jnp.any(~columns_ok & (b > 0)),
        lambda _: (kernel.softmin(present(b), epsilon, 1), kernel.softmin(present(a), epsilon, 0)),
        (least - epsilon * rows, least - epsilon * columns),
    )


def screen(weights: Array, c_transform: Array, epsilon: Array, budget: Budget) -> Active:
    """The points with the highest scores. `top_k` keeps the size static when scores tie."""
    usable = (weights > 0) & (c_transform < FORBIDDEN / 2)
    scores = jnp.where(usable, safe_log(weights) + c_transform / epsilon, -jnp.inf)
    best, index = lax.top_k(scores, budget.size)
    count = jnp.floor(budget.share * usable.sum() * (1 + 3e-7)).astype(jnp.int32)
    count = jnp.clip(count, 1, budget.size)
    valid = (jnp.arange(budget.size) < count) & usable[index]
    log_cut = jnp.where(valid[0], best[count - 1], 0)
    return Active(
        index,
        valid,
        jnp.where(valid, weights[index], 0),
        jnp.where(valid, c_transform[index], 0),
        jnp.where(valid, best - log_cut, 0),
        index[count - 1],
        log_cut,
    )
