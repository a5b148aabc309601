"""Plans on a list of pairs: `P[i, j] = u[i] K[i, j] v[j]` where (i, j) is stored, and else 0."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxscreen.core.plan import Plan, inverse_cdf
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.numerics.floats import Pair, safe_log
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.sketches.sparse import Sparse


@pytree
class SparsePlan(ScaledPlan):
    """A plan on the stored pairs of a sketch or of a BCOO cost."""

    kernel: Sparse

    def drawn(self, key: Array, count: int) -> Pair:
        """Returns the rows and columns of `count` pairs, drawn in proportion to their mass."""
        stored = lax.stop_gradient(self).stored()
        pairs = inverse_cdf(stored.data, jax.random.uniform(key, (count,), stored.dtype))
        return stored.indices[pairs, 0], stored.indices[pairs, 1]

    def largest(self, k: int) -> Pair:
        """Returns the k largest entries of each row, and their columns.

        Entries are ranked by their logarithms, so a row whose entries underflow keeps its order. A
        row with fewer than k pairs ends in zeros, in column 0.
        """
        stored = self.stored()
        at = self.at
        pattern = self.kernel.pattern
        gains = (pattern.expand(at.f, 0) + pattern.expand(at.g, 1)) - self.kernel.cost
        logs = gains / at.epsilon + pattern.expand(self.v + safe_log(at.b), 1)
        rows, columns = stored.indices.T
        operands = rows, -lax.stop_gradient(logs).ravel(), columns, stored.data
        rows, _, columns, values = lax.sort(operands, num_keys=3)
        ranks = jnp.arange(rows.size) - jnp.searchsorted(rows, rows)

        def by_row(x: Array) -> Array:
            return jnp.zeros((self.shape[0], k), x.dtype).at[rows, ranks].set(x, mode="drop")

        return by_row(values), by_row(columns)

    def stored(self) -> BCOO:
        """Returns the stored entries of the plan. `bcoo` is the compiled entry point to this."""
        at = self.scaled()
        pattern = self.kernel.pattern
        values = self.kernel.absorb(at).entries * pattern.expand(at.b, 1) * pattern.expand(at.a, 0)
        rows = jnp.where(self.kernel.present, pattern.rows[:, None], self.shape[0])
        columns = jnp.where(self.kernel.present, pattern.columns, self.shape[1])
        entries = values.ravel()
        indices = jnp.c_[rows.ravel(), columns.ravel()]
        return BCOO((entries, indices), shape=self.shape)

    def bcoo(self) -> BCOO:
        """Returns P as a BCOO matrix. Unused slots hold 0 at out-of-range indices, as padding."""
        return self._call("stored")


def with_sparse_methods(plan: Plan) -> Plan:
    """Returns `plan` as a `SparsePlan` if its kernel is sparse."""
    is_sparse = isinstance(plan, ScaledPlan) and isinstance(plan.kernel, Sparse)
    return SparsePlan(**vars(plan)) if is_sparse else plan
