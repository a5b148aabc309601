"""The product with a tiled kernel, and its derivatives, which visit the same tiles."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxscreen.core.blocks import Formula
from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.streamed import Streamed
from jaxscreen.geometry.costs import CostFunction
from jaxscreen.numerics.derivative import linear_map
from jaxscreen.numerics.floats import Pair
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.sums import along, dot
from jaxscreen.scale.clouds.ordering import TILE
from jaxscreen.scale.clouds.visiting import Neighbours

# What a pass takes from the targets or the sources, with an entry for each point in every array.
# The "points" are one array per coordinate, which keeps each contiguous in a block.
Operand = dict[str, Any]


class TiledKernel(Protocol):
    """What a product needs of `tiled.Tiled`."""

    @property
    def cost(self) -> CostFunction: ...

    @property
    def block(self) -> Callable[..., Array]: ...

    @property
    def visit(self) -> Callable[..., Any]: ...


def _term(formula: Formula, kernel: TiledKernel, target: Operand, source: Operand) -> Array:
    """Returns what one chunk of sources adds to the sums of a tile of targets."""
    return dot(kernel.block(target, source, formula), source["values"])


def _sum(term: Callable[..., Array], like: Array, _: None, target: Any, near: Neighbours) -> Any:
    """Sums `term(target, source)` over the kept sources, as an `OnTile` without totals.

    The result has the dtype and the trailing axes of `like`.
    """
    zeros = jnp.zeros_like(like, shape=(TILE, *like.shape[1:]))
    return None, near.fold(lambda sums, source, _: sums + term(target, source), zeros)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)  # so that it is traced once
def tiled_product(
    formula: Formula, kernel: TiledKernel, at: Gibbs, target: Operand, source: Operand
) -> Array:
    """Returns the product that the operands describe. `kernel` and `at` only choose the tiles."""
    on_tile = partial(_sum, partial(_term, formula, kernel), source["values"])
    return kernel.visit(on_tile, at, target, source)[1]


def _in_moving(function: Callable[..., Array], operands: Any, moving: Any) -> tuple[Any, Any]:
    """Returns `function` of only the operands' entries named in `moving`, and those entries."""
    target, source = operands
    entries = [{key: x[key] for key in keys} for x, keys in zip(operands, moving, strict=True)]
    return lambda first, second: function(target | first, source | second), entries


@partial(tiled_product.defjvp, symbolic_zeros=True)
@with_default_modes
def _product_jvp(formula: Formula, primals: Any, tangents: Any) -> Pair:
    """Returns the product and its tangent.

    First derivatives visit the same tiles as the product, in forward and in reverse mode. Higher
    derivatives stream every pair.
    """
    kernel, at, *operands = primals
    targets, sources = lax.stop_gradient(operands)
    term = partial(_term, formula, kernel)
    moving = [
        {key: x for key, x in side.items() if not isinstance(jax.tree.leaves(x)[0], SymbolicZero)}
        for side in tangents[2:]
    ]

    def whole(target: Operand, source: Operand) -> Array:
        x, y = (jnp.stack(side["points"], 1) for side in (target, source))
        moved = Gibbs(
            f=target["f"],
            g=source["g"],
            epsilon=target["epsilon"][0],
            a=at.a,
            b=jnp.ones_like(at.b),
        )
        return Streamed(x, y, kernel.cost).product(moved, source["values"], 1, formula)

    def exact(dots: Any) -> Array:
        return jax.jvp(*_in_moving(whole, operands, dots), dots)[1]

    def forward(dots: Any) -> Array:
        def change(target: Any, source: Any) -> Array:
            fixed, dots = map(list, zip(target, source, strict=True))
            return jax.jvp(*_in_moving(term, fixed, dots), dots)[1]

        on_tile = partial(_sum, change, value)
        return kernel.visit(on_tile, at, (targets, dots[0]), (sources, dots[1]))[1]

    def on_tile(totals: Operand, tile: tuple[Operand, Array], near: Neighbours) -> Any:
        target, pull = tile

        def pull_back(state: Any, source: Operand, k: Array) -> Any:
            function, entries = _in_moving(term, (target, source), moving)
            own, other = jax.vjp(function, *entries)[1](along(near.counted, pull) * pull)
            return near.add(state[0], k, other), jax.tree.map(jnp.add, state[1], own)

        zeros = jax.tree.map(jnp.zeros_like, {key: target[key] for key in moving[0]})
        return near.fold(pull_back, (totals, zeros))

    def backward(pull: Array) -> Any:
        like = {key: sources[key] for key in moving[1]}
        return list(kernel.visit(on_tile, at, (targets, pull), sources, like)[::-1])

    value = tiled_product(formula, *primals)
    return value, linear_map(exact, forward, backward, moving, value)
