"""Loops and branches that compile quickly, and that work under `vmap` and `shard_map`.

Under `shard_map`, JAX wants a loop's state to vary over the same devices before and after a step,
and both sides of a branch likewise. A state that starts from constants does not, so these
versions cast it. The library uses them in place of those in `lax`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.numerics.trees import select

State = TypeVar("State")
Output = TypeVar("Output")


def varying_axes(tree: object) -> frozenset[str]:
    """The axes of a `shard_map` over which any leaf, or its shape and dtype, varies."""
    kinds = (
        getattr(getattr(x, "aval", x), "manual_axis_type", None) for x in jax.tree.leaves(tree)
    )
    return frozenset().union(*(kind.varying for kind in kinds if kind))


def vary(tree: State, axes: frozenset[str]) -> State:
    """`tree` with every leaf marked as varying over `axes`."""

    def cast(x: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(x)))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(cast, tree)


def without_variance_checks(function: Callable[..., Output]) -> Callable[..., Output]:
    """Under `shard_map`, let another library's `function` use the loops of `lax`."""

    def wrapped(*arguments: object) -> Output:
        if not (axes := varying_axes(arguments)):
            return function(*arguments)
        from jax._src import config  # JAX has no public switch for a part of a program

        with config._check_vma(False):
            result = function(*arguments)
        return vary(result, axes)

    return wrapped


def _axes_of(function: Callable[[], object]) -> frozenset[str]:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return varying_axes(jax.eval_shape(function))


def while_loop(
    go_on: Callable[[State], Array], step: Callable[[State], State], start: State
) -> State:
    """`lax.while_loop`. A step's results take the dtypes of `start`.

    XLA compiles a kernel for each scalar in a loop's state, so they all travel in one vector.
    """
    axes = _axes_of(lambda: (start, go_on(start), step(start)))
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, start))
    scalars = [k for k, x in enumerate(leaves) if x.ndim == 0]
    word = np.dtype(f"i{max([4, *(leaves[k].dtype.itemsize for k in scalars)])}")

    def bits(x: Array) -> Array:
        floating = jnp.issubdtype(x.dtype, jnp.floating)
        return (x.view(f"i{x.dtype.itemsize}") if floating else x).astype(word)

    def value(x: Array, dtype: np.dtype) -> Array:
        floating = jnp.issubdtype(dtype, jnp.floating)
        return x.astype(f"i{dtype.itemsize}").view(dtype) if floating else x.astype(dtype)

    def pack(state: State) -> tuple[list[Array], Array]:
        new = [jnp.asarray(x, y.dtype) for x, y in zip(jax.tree.leaves(state), leaves, strict=True)]
        # XLA fuses a chain of selections into one kernel, but not a long concatenation.
        packed = jnp.zeros(len(scalars), word)
        for place, k in enumerate(scalars):
            packed = jnp.where(np.arange(len(scalars)) == place, bits(new[k]), packed)
        return vary(([x for x in new if x.ndim], packed), axes)

    def unpack(state: tuple[list[Array], Array]) -> State:
        arrays, words = iter(state[0]), (state[1][k] for k in range(len(scalars)))
        values = [next(arrays) if x.ndim else value(next(words), x.dtype) for x in leaves]
        return jax.tree.unflatten(structure, values)

    return unpack(
        lax.while_loop(lambda s: go_on(unpack(s)), lambda s: pack(step(unpack(s))), pack(start))
    )


def fori_loop(
    lower: Array | int, upper: Array | int, step: Callable[[Array, State], State], start: State
) -> State:
    """`lax.fori_loop`."""
    axes = _axes_of(lambda: (start, upper, step(jnp.asarray(lower), start)))
    if varying_axes((lower, upper)):
        lower, upper = vary((lower, upper), axes)
    return lax.fori_loop(lower, upper, lambda k, x: vary(step(k, x), axes), vary(start, axes))


def scan(
    step: Callable[..., tuple[State, Output]], start: State, items: object
) -> tuple[State, Output]:
    """`lax.scan`."""
    axes = _axes_of(lambda: (start, step(start, jax.tree.map(lambda x: x[0], items))))

    def cast(state: State, item: object) -> tuple[State, Output]:
        state, result = step(state, item)
        return vary(state, axes), result

    return lax.scan(cast, vary(start, axes), items)


def cond(condition: Array, yes: Callable[[], Output], no: Callable[[], Output]) -> Output:
    """`lax.cond`."""
    axes = _axes_of(lambda: (condition, yes(), no()))
    return lax.cond(condition, lambda: vary(yes(), axes), lambda: vary(no(), axes))


@jax.custom_batching.custom_vmap
def any_member(flag: Array) -> Array:
    """`flag`, or under `vmap` one unbatched flag that holds if it does for any member."""
    return flag


@any_member.def_vmap
def _any_member_rule(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_member(jnp.any(flag, axis=0)), False


def when(condition: Array, change: Callable[[State], State], value: State) -> State:
    """`change(value)` if `condition` holds, else `value`.

    Under `vmap`, a plain `lax.cond` always runs `change`. This does only if a member needs it.
    """
    changed = lambda: select(condition, change(value), value)  # noqa: E731
    return cond(any_member(condition), changed, lambda: value)


class PerPlatform(NamedTuple):
    """A size that suits a CPU's cache, and one that fills an accelerator."""

    cpu: int
    accelerator: int


def by_platform(function: Callable[[int], Output], sizes: PerPlatform) -> Output:
    """`function(size)` with the size for the platform that the program is lowered for."""
    if sizes.cpu == sizes.accelerator:
        return function(sizes.cpu)
    return lax.platform_dependent(
        cpu=lambda: function(sizes.cpu), default=lambda: function(sizes.accelerator)
    )
