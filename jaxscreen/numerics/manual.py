"""Working inside `jax.shard_map`, whose types say over which devices an array varies.

JAX wants a loop's state, and both sides of a branch, to agree in that. Solvers start their loops
from constants, and so does jaxopt. A solver never communicates between the devices of a
`shard_map`, so its inputs can lose that label on the way in, and its outputs get it back.
"""

from typing import TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
Axes = frozenset[str]

# The identity, with a new label. Unlike that of `lax.pcast`, its transpose sums nothing.
_relabel = Primitive("relabel")
_relabel.def_impl(lambda x, old, new: x)
_relabel.def_abstract_eval(
    lambda x, old, new: x.update(
        sharding=x.sharding.update(mesh=jax.sharding.get_abstract_mesh()) if new else x.sharding,
        manual_axis_type=x.manual_axis_type.update(varying=new),
    )
)
ad.deflinear2(_relabel, lambda x, _, old, new: [_relabel.bind(x, old=new, new=old)])
batching.defvectorized(_relabel)
mlir.register_lowering(_relabel, lambda _, x, old, new: [x])


def varying_axes(tree: object) -> Axes:
    """Returns the axes of a `shard_map` over which any leaf varies."""
    kinds = (
        getattr(getattr(x, "aval", x), "manual_axis_type", None) for x in jax.tree.leaves(tree)
    )
    return frozenset().union(*(kind.varying for kind in kinds if kind))


def labelled(tree: T, axes: Axes) -> T:
    """Returns `tree` with every leaf said to vary over exactly `axes`."""

    def one(x: Array) -> Array:
        old = varying_axes(x)
        return x if old == axes else _relabel.bind(x, old=old, new=axes)

    return jax.tree.map(one, tree)


def unlabelled(x: Array, axes: Axes) -> Array:
    """Returns `x` with no varying axes in its type, for work that varies over `axes`.

    If `x` is replicated over some of `axes`, its gradient is summed over those.
    """
    missing = tuple(sorted(axes - varying_axes(x)))
    return labelled(lax.pcast(x, missing, to="varying") if missing else x, frozenset())
