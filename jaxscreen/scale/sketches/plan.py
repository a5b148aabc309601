"""Plans on a list of pairs."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxscreen.core.plan import Plan, inverse_cdf
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.numerics.floats import FORBIDDEN, Pair
from jaxscreen.numerics.trees import pytree
from jaxscreen.scale.sketches.sparse import Sparse


@pytree
class SparsePlan(ScaledPlan):
    """A plan on the stored pairs of a sketch or of a BCOO cost."""

    kernel: Sparse

    def drawn(self, key: Array, count: int) -> Pair:
        stored = lax.stop_gradient(self).stored()
        pairs = inverse_cdf(stored.data, jax.random.uniform(key, (count,), stored.dtype))
        return stored.indices[pairs, 0], stored.indices[pairs, 1]

    def largest(self, k: int) -> Pair:
        """A row with fewer pairs is filled with zeros, in column 0."""
        stored, shape = self.stored(), (self.shape[0], k)
        rows, values, columns = lax.sort(
            (stored.indices[:, 0], -stored.data, stored.indices[:, 1]), num_keys=2
        )
        places = rows, jnp.arange(rows.size) - jnp.searchsorted(rows, rows)
        values, columns = (
            jnp.zeros(shape, x.dtype).at[places].set(x, mode="drop") for x in (-values, columns)
        )
        return values, columns

    def stored(self) -> BCOO:
        at, pattern = self.scaled(), self.kernel.pattern
        values = pattern.expand(at.a, 0) * (self.kernel.values(at) * pattern.expand(at.b, 1))
        return pattern.bcoo(values, ~(self.kernel.cost >= FORBIDDEN))

    def bcoo(self) -> BCOO:
        """P as a BCOO matrix. Unused slots hold 0 at out-of-range indices, BCOO's padding."""
        return self._call("stored")


def with_sparse_methods(plan: Plan) -> Plan:
    """Returns `plan` as a `SparsePlan` if its kernel is sparse."""
    is_sparse = isinstance(plan, ScaledPlan) and isinstance(plan.kernel, Sparse)
    return SparsePlan(**vars(plan)) if is_sparse else plan
