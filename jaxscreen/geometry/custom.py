"""Cost functions that users write: closures, `Partial`s and Flax modules.

Such a function is traced anew in every call, and the arrays that it holds become arguments. A
compiled solver would otherwise keep the values that it saw first, and derivative and batching
rules, which see only their arguments, would miss them.

Its products get full precision unless it asks for less. An accelerator would round them to TF32 or
bfloat16, and a plan magnifies a cost's error by 1 / epsilon.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from jaxscreen.geometry.costs import CostFunction, PerAxis, is_known
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.manual import labelled, unlabelled, varying_axes
from jaxscreen.numerics.trees import is_traced, pytree, static

_ORDERS = 2  # of the derivatives that tell two costs apart


@dataclass(frozen=True, eq=False)
class _Formula:
    """A traced function. Two are equal if they compute the same, and so do their derivatives."""

    equations: list[JaxprEqn]
    inputs: list[Any]
    outputs: list[Any]
    key: tuple[object, ...]
    origin: tuple[Any, ...]  # the arguments of `traced`

    @classmethod
    def of(cls, jaxpr: Any, key: Any = (), origin: Any = ()) -> Self:
        return cls(jaxpr.eqns, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, key, origin)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Formula) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def run(self, *arguments: Array) -> list[Array]:
        known = dict(zip(self.inputs, arguments, strict=True))

        def read(variables: list[Any]) -> list[Array]:
            return [x.val if isinstance(x, Literal) else known[x] for x in variables]

        for equation in self.equations:
            results = _evaluate(equation, read(equation.invars))
            known.update(zip(equation.outvars, results, strict=True))
        return read(self.outputs)

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.origin:
            raise TypeError("to pickle a result, its `cost` must be a function of a module")
        return _formula_of, self.origin


def _evaluate(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
    """Returns the results of one operation, on any mesh, with finite derivatives at distance 0."""
    primitive = equation.primitive

    def bind(inputs: list[Array], _: None = None) -> list[Array]:
        options = primitive.get_bind_params(equation.params)
        options = {k: None if k in ("sharding", "out_sharding") else v for k, v in options.items()}
        given = map(labelled, inputs, map(varying_axes, equation.invars))
        with jax.default_matmul_precision("highest"):  # for a custom derivative rule
            results = primitive.bind(*given, **options)
        axes = varying_axes(equation.invars)
        return [unlabelled(x, axes) for x in jax.tree.leaves(results)]

    match primitive.name:
        case "pvary":
            return inputs
        case "jit":
            inner = equation.params["jaxpr"]
            return _Formula.of(inner).run(*inner.consts, *inputs)
        case "custom_jvp_call":  # a rule may return another value than its function does
            return with_derivative(bind, bind(lax.stop_gradient(inputs)), inputs, None)
        case "sqrt" | "pow":
            base, *power = inputs
            steep = (base == 0) & (not power or (power[0] > 0) & (power[0] < 1))
            return [jnp.where(steep, 0, *bind([jnp.where(steep, 1, base), *power]))]
    return bind(inputs)


@pytree
class TracedCost:
    """A cost function, as the arrays that it holds and what it does with them."""

    arrays: list[Array]
    formula: _Formula = static()

    def __call__(self, x: Array, y: Array) -> Array:
        return self.formula.run(*self.arrays, x, y)[0].reshape(())


def _nested(jaxpr: Any) -> Iterator[Any]:
    """Yields the jaxprs inside `jaxpr`, at any depth."""
    for part in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        if hasattr(part, "eqns"):
            yield part
            yield from _nested(part)


def _contents(jaxpr: Any, constants: list[Any]) -> list[object]:
    """Returns the text of a jaxpr, and the values that the text leaves out."""
    inner = list(_nested(jaxpr))
    inputs = [x for part in (jaxpr, *inner) for equation in part.eqns for x in equation.invars]
    values = [x.val for x in inputs if isinstance(x, Literal)]
    values += [x for part in inner for x in getattr(part, "consts", ())]
    known = [object() if is_traced(x) else np.asarray(x).tobytes() for x in values + constants]
    return [str(jaxpr), *known]


def _slope(function: Callable[..., Array]) -> Callable[..., Array]:
    """Returns a scalar function that uses every derivative rule in `function`."""

    def slope(*arguments: Array) -> Any:
        gradients = jax.grad(lambda x: function(*x), allow_int=True)(arguments)
        return sum(x.sum() for x in gradients if x.dtype != jax.dtypes.float0)

    return slope


def _key(jaxpr: Any) -> tuple[object, ...]:
    """Returns what identifies a cost. The text of a custom derivative rule is only its name."""
    key = _contents(jaxpr, [])
    formula = _Formula.of(jaxpr)
    arguments = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in formula.inputs]

    def function(*arguments: Array) -> Array:
        return formula.run(*arguments)[0].sum()

    for _ in range(_ORDERS * ("custom_" in str(key[0]))):
        function = _slope(function)
        try:
            derivative = jax.make_jaxpr(function)(*arguments)
        except Exception:  # no program can hold this derivative either
            break
        key += _contents(derivative, list(derivative.consts))
    return tuple(key)


def _trace(cost: CostFunction, point: jax.ShapeDtypeStruct) -> Any:
    def anew(x: Array, y: Array) -> Array:  # JAX remembers what it traced for a function
        # A linen module that is first called here then makes its parameters as plain arrays.
        with jax.ensure_compile_time_eval(), jax.default_matmul_precision("highest"):
            return cost(x, y)

    try:
        jaxpr, value = jax.make_jaxpr(anew, return_shape=True)(point, point)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            "`cost` must be a JAX function of two points: write it with jax.numpy and jnp.where, "
            "in place of NumPy, SciPy and `if`. Or compute the (n, m) matrix and pass that instead"
        ) from error
    except Exception as error:
        if type(error).__name__ != "TraceContextError":
            raise
        raise ValueError(
            "`cost` must not change a module's state, as dropout and batch statistics do. Call "
            "`model.eval()`, or apply the module to the points first and pass its outputs"
        ) from error
    if getattr(value, "shape", None) not in ((), (1,)):
        raise ValueError("`cost` must return one number for two points; sum over the coordinates")
    return jaxpr


def traced(cost: CostFunction, dimension: int | None, dtype: np.dtype) -> CostFunction:
    """Returns `cost` as it is now, for points of this kind. With no dimension they are numbers."""
    if isinstance(cost, PerAxis):
        return PerAxis(traced(cost.function, None, dtype))
    if (dimension and is_known(cost)) or isinstance(cost, TracedCost):
        return cost
    jaxpr = _trace(cost, jax.ShapeDtypeStruct((dimension,) if dimension else (), dtype))
    # Any other function could keep tracers alive in JAX's caches.
    has_name = "<" not in getattr(getattr(cost, "func", None), "__qualname__", "<")
    origin = (cost, dimension, dtype) if has_name and not is_traced(cost) else ()
    # JAX reuses its float32 copy of a NumPy array while that lives, so none is kept.
    arrays: list[Any] = [x if isinstance(x, Array) else np.array(x) for x in jaxpr.consts]
    return TracedCost(arrays, _Formula.of(jaxpr, _key(jaxpr), origin))


def _formula_of(*origin: Any) -> _Formula:
    return traced(*origin).formula  # type: ignore[attr-defined]


class _StoredFormula(_Formula):
    """A formula from an export. Its function is first run when the formula is used."""

    def __init__(self, *origin: Any) -> None:
        vars(self)["origin"] = origin

    def __getattr__(self, name: str) -> Any:
        vars(self).update(vars(_formula_of(*self.origin)))
        return object.__getattribute__(self, name)


def numbers_per_pair(cost: CostFunction, points: Array) -> int:
    """Returns the size of the largest array that a user's cost forms for each pair of points."""
    if not isinstance(cost, (TracedCost, PerAxis)):
        return 1
    n = 1009  # a prime, so that no other array has a multiple of n * n entries
    some = jax.ShapeDtypeStruct((n, points.shape[-1]), points.dtype)
    jaxpr = jax.make_jaxpr(jax.vmap(jax.vmap(cost, (None, 0)), (0, None)))(some, some)
    parts = jaxpr, *_nested(jaxpr)
    sizes = [x.aval.size for part in parts for equation in part.eqns for x in equation.outvars]
    return max([1, *(size // n**2 for size in sizes if size % n**2 == 0)])
