"""Ground costs: functions of two points, and their evaluation on many pairs."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.numerics.arrays import Scalar, as_array
from jaxscreen.numerics.floats import Pair, safe_divide, safe_sqrt
from jaxscreen.numerics.pairwise import sum_of_pairs, untiled
from jaxscreen.numerics.programs import with_default_modes
from jaxscreen.numerics.sums import dot, on_one_accelerator
from jaxscreen.numerics.trees import exportable, is_traced, pytree

CostFunction = Callable[[Array, Array], Array]

# Up to this dimension, coordinates are summed one by one, which XLA fuses into one loop.
_LOW_DIMENSION = 8


def _total(term: CostFunction, x: Array, y: Array) -> Array:
    x = jnp.atleast_1d(x)
    y = jnp.atleast_1d(y)
    if x.shape[-1] > _LOW_DIMENSION:
        return sum_of_pairs(term(x, y), -1)
    first, *others = (term(x[..., k], y[..., k]) for k in range(x.shape[-1]))
    return sum(others, first)


def _direction(x: Array) -> Array:
    return safe_divide(x, safe_sqrt(jnp.sum(x * x, axis=-1, keepdims=True)))


@with_default_modes
def sqeuclidean(x: Array, y: Array) -> Array:
    """Returns `|x - y|^2`."""
    return _total(lambda p, q: (p - q) ** 2, x, y)


@with_default_modes
def euclidean(x: Array, y: Array) -> Array:
    """Returns `|x - y|`, with gradient 0 where the points coincide."""
    return safe_sqrt(sqeuclidean(x, y))


def manhattan(x: Array, y: Array) -> Array:
    """Returns `sum |x_k - y_k|`, with gradient 0 in a coordinate where the points agree."""
    return _total(lambda p, q: (p - q) * jnp.sign(p - q), x, y)


@with_default_modes
def cosine(x: Array, y: Array) -> Array:
    """Returns `1 - <x, y> / (|x| |y|)`. The origin is at distance 1 from every point."""
    return 1 - _total(jnp.multiply, _direction(jnp.atleast_1d(x)), _direction(jnp.atleast_1d(y)))


def inner(x: Array, y: Array) -> Array:
    """Returns `<x, y>`, the cost between the rows of two factors."""
    return _total(jnp.multiply, x, y)


_SYMMETRIC = sqeuclidean, euclidean, manhattan, cosine


def squared_factors(x: Array, y: Array) -> Pair:
    """Returns `left` and `right` with `left @ right.T` equal to the squared distances."""
    norms = [jnp.sum(z * z, axis=1, keepdims=True) for z in (x, y)]
    return (
        jnp.hstack([norms[0], jnp.ones_like(norms[0]), -2 * x]),
        jnp.hstack([jnp.ones_like(norms[1]), norms[1], y]),
    )


@exportable
@jax.tree_util.register_pytree_node_class
class _Function(jax.tree_util.Partial):
    """A `Partial` that can be serialised. To register JAX's own class is for its users to do."""

    def tree_flatten(self) -> tuple[tuple[()], CostFunction]:
        return (), self.func

    @classmethod
    def tree_unflatten(cls, function: CostFunction, _: object) -> "_Function":
        return cls(function)


def as_pytree(cost: CostFunction) -> CostFunction:
    """Returns `cost` in a form that can be an argument of a jitted function."""
    if not callable(cost):
        raise ValueError(
            f"`cost` must be a function of two points, such as js.costs.sqeuclidean; got {cost!r}"
        )
    return _Function(cost) if jax.tree_util.all_leaves([cost]) else cost


def is_builtin(cost: CostFunction | None, builtin: CostFunction) -> bool:
    """Returns whether `cost` is `builtin`, wrapped by `as_pytree`."""
    return getattr(cost, "func", None) is builtin and not jax.tree.leaves(cost)


def uses_product(cost: CostFunction, dimension: int) -> bool:
    """Returns whether `costs_to` is a matrix product, which needs no array of all differences."""
    products = sqeuclidean, cosine, inner
    return dimension > _LOW_DIMENSION and any(is_builtin(cost, f) for f in products)


def _pair_by_pair(cost: CostFunction, columns: Array, x: Array) -> Array:
    """Returns the matrix of `cost(x[i], columns[:, j])`."""
    pairs = jax.vmap(jax.vmap(cost, (None, 1)), (0, None))
    if len(columns) <= _LOW_DIMENSION and on_one_accelerator(x, columns):
        # XLA fuses these costs into the sums that read them. The two reversals cancel.
        return untiled(pairs(x, untiled(columns, 1)), 1).astype(x.dtype)
    return pairs(x, columns).astype(x.dtype)


def costs_to(cost: CostFunction, y: Array) -> Callable[[Array], Array]:
    """Returns the map from x to the matrix of `cost(x[i], y[j])`, with work on `y` done once."""
    if not uses_product(cost, y.shape[1]):
        return partial(_pair_by_pair, cost, y.T)  # one coordinate of many points is contiguous
    if is_builtin(cost, inner):
        return lambda x: dot(x, y.T)
    if is_builtin(cost, cosine):
        directions = _direction(y)
        return lambda x: 1 - dot(_direction(x), directions.T)
    norms = jnp.sum(y * y, axis=1)
    return lambda x: jnp.sum(x * x, axis=1)[:, None] + norms - dot(2 * x, y.T)


def is_convex(cost: CostFunction) -> bool:
    """Returns whether the cost is known to be a finite, even, convex function of `x - y`."""
    return any(is_builtin(cost, f) for f in (sqeuclidean, euclidean, manhattan))


def ignores_origin(cost: CostFunction) -> bool:
    """Returns whether the cost is known to depend on `x - y` alone."""
    return is_convex(cost) or isinstance(cost, Wfr)


def is_known(cost: CostFunction) -> bool:
    """Returns whether the cost is one of this module's."""
    return is_symmetric(cost) or is_builtin(cost, inner)


def is_symmetric(cost: CostFunction) -> bool:
    """Returns whether `cost(x, y) == cost(y, x)` is known to hold."""
    return isinstance(cost, Wfr) or any(is_builtin(cost, f) for f in _SYMMETRIC)


@pytree
class PerAxis:
    """The cost that `per_axis` returns."""

    function: CostFunction

    @with_default_modes
    def __call__(self, x: Array, y: Array) -> Array:
        return _total(jnp.vectorize(lambda s, t: self.function(s, t)), x, y)


def per_axis(function: CostFunction) -> CostFunction:
    """Returns the cost `sum_k function(x[k], y[k])`, which a `Grid` applies one axis at a time.

    Args:
        function: any JAX function of two numbers. It may be asymmetric, and return inf to forbid a
            move. What it closes over is differentiable, as in any cost of your own.

    >>> import jaxscreen as js, numpy as np
    >>> grid = js.Grid((3, 3), cost=js.costs.per_axis(lambda s, t: abs(s - t) ** 3))
    >>> round(float(js.sinkhorn(grid, np.eye(9)[0], np.eye(9)[8]).transport_cost), 2)
    16.0
    """
    if not callable(function):
        raise ValueError(f"`function` must be a JAX function of two numbers; got {function!r}")
    return PerAxis(as_pytree(function))


@pytree
class Wfr:
    """The cost that `wfr` returns. Its numbers are traced, so new ones do not recompile."""

    eta: Array
    scale: Array

    def __call__(self, x: Array, y: Array) -> Array:
        angle = euclidean(x, y) / (2 * self.eta)
        beyond = angle >= jnp.pi / 2
        cost = self.scale * jnp.log1p(jnp.tan(jnp.where(beyond, 0, angle)) ** 2)
        return jnp.where(
            (self.eta > 0) & (self.scale > 0), jnp.where(beyond, jnp.inf, cost), jnp.nan
        )


def wfr(eta: Scalar, scale: Scalar = 1.0) -> CostFunction:
    """Returns the Wasserstein-Fisher-Rao cost `-scale * log cos^2(|x - y| / (2 eta))`.

    Pairs at distance `pi * eta` or more are forbidden. A `scale` of one over the largest finite
    value gives the rescaled cost of the Spar-Sink paper's echocardiogram experiments.
    """
    values = {"eta": as_array(eta, "eta"), "scale": as_array(scale, "scale")}
    for name, value in values.items():
        if value.shape or not (is_traced(value) or 0 < float(value) < math.inf):
            raise ValueError(f"`{name}` must be one positive, finite number; got {value!r}")
    return Wfr(*(value if is_traced(value) else float(value) for value in values.values()))  # type: ignore[arg-type]
