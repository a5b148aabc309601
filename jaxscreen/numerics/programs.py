"""Running on a mesh of devices.

The solvers are written for one device, and the compiler partitions them.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

Function = Callable[..., Any]


def row_shards(array: Array) -> int:
    """Into how many equal parts the rows of `array` may be sharded.

    A traced array shows its mesh, but not how it is laid out. Guessing too many parts is harmless.
    """
    mesh = jax.typeof(array).sharding.mesh
    sizes = zip(mesh.axis_sizes, mesh.axis_types, strict=True)
    return math.gcd(len(array), math.prod(k for k, kind in sizes if kind != AxisType.Manual))


def program(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` with these static arguments, for arrays on a mesh of any kind.

    Explicit mesh axes would ask for the layout of every sum over rows, so they are automatic
    inside. An output is then sharded like the first sharded input with as many rows.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def on_any_mesh(*args: Any, **kwargs: Any) -> Any:
            arrays = [x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, Array)]
            meshes = [jax.typeof(x).sharding.mesh for x in arrays]
            mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
            if mesh is None:
                return function(*args, **kwargs)
            specs = [(len(x), jax.typeof(x).sharding.spec[0]) for x in arrays if x.ndim]
            axes = {rows: axis for rows, axis in reversed(specs) if axis is not None}

            def moved(tree: Any, mesh: Any, axes: dict[int, Any]) -> Any:
                def one(x: Any) -> Any:
                    if not isinstance(x, Array):
                        return x
                    spec = PartitionSpec(*(axes.get(rows) for rows in x.shape[:1]))
                    return jax.sharding.reshard(x, NamedSharding(mesh, spec))

                return jax.tree.map(one, tree)

            automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
            with jax.sharding.use_abstract_mesh(automatic):
                args, kwargs = moved((args, kwargs), automatic, {})
                result = function(*args, **kwargs)
            return moved(result, mesh, axes)

        return jax.jit(on_any_mesh, static_argnames=static)

    return decorate
