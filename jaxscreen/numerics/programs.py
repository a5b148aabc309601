"""Compiled entry points. The solvers are written for one device; the compiler partitions them."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import ParamSpec, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxscreen.device import settings, with_settings
from jaxscreen.numerics.manual import labelled, unlabelled, varying_axes

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

Options = tuple[tuple[str, bool | int | str], ...]

# These shorten the time that XLA takes to compile for a CPU.
_QUICK: Options = (
    ("xla_backend_optimization_level", 2),
    ("xla_cpu_parallel_codegen_split_count", 2),
)
# These halve it again, for small problems: the older emitters leave some loops unvectorised, and a
# sum becomes one kernel where it would be a tree of three, which long sums need for their accuracy.
_SMALL: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_disable_hlo_passes", "tree_reduction_rewriter"),
)
_LONGEST_AXIS = 2**12  # of any array in a small problem, so that its sums are short
_MOST_BINS = 2**12  # the same bound for the product of static sizes, such as a grid's shape

with jax.core.eval_context():
    _NO_TRANSFORM = get_opaque_trace_state()


def is_eager() -> bool:
    """Returns whether the caller is outside `jit`, `vmap`, `grad` and every other transform."""
    return get_opaque_trace_state() == _NO_TRANSFORM


def with_default_modes(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Returns `function` under JAX's default promotion and transfer rules, not the caller's.

    Entry points need this, and so do derivative and batching rules, which JAX traces later.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.transfer_guard("allow"),
        ):
            return function(*args, **kwargs)

    return wrapped


def on_cuda(
    kernel: Callable[..., Output], elsewhere: Callable[..., Output], *arguments: Array
) -> Output:
    """Returns `kernel(*arguments)` in a program for NVIDIA's cards, and else `elsewhere`'s result.

    The profile is that of the default back end, but the caller's arrays may lie on the CPU.
    """
    return lax.platform_dependent(*arguments, cuda=kernel, default=elsewhere)


def is_on_mesh(array: Array) -> bool:
    """Returns whether the compiler may spread `array` over several devices."""
    return bool(jax.typeof(array).sharding.mesh.auto_axes)


def row_shards(array: Array) -> int:
    """Returns into how many equal parts the rows of `array` may be sharded.

    A traced array shows its mesh, but not how it is laid out. Guessing too many parts is harmless.
    """
    mesh = jax.typeof(array).sharding.mesh
    sizes = zip(mesh.axis_sizes, mesh.axis_types, strict=True)
    return math.gcd(len(array), math.prod(k for k, kind in sizes if kind != AxisType.Manual))


def _map_arrays(function: Callable[[Array], Array], tree: Output) -> Output:
    return jax.tree.map(lambda x: function(x) if isinstance(x, Array) else x, tree)


def _moved(tree: Output, mesh: AbstractMesh, axes: Mapping[int, str]) -> Output:
    """Returns `tree` on `mesh`, each array sharded over the axis for its number of rows."""

    def one(x: Array) -> Array:
        spec = PartitionSpec(*(axes.get(rows) for rows in x.shape[:1]))
        return jax.sharding.reshard(x, NamedSharding(mesh, spec))

    return _map_arrays(one, tree)


def _on_any_mesh(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Returns `function` for arguments on any mesh, or inside `shard_map`.

    Explicit mesh axes would ask for the layout of every sum, so they are made automatic inside. An
    output is then sharded like the first sharded input with as many rows.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        arrays = [x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, Array)]
        axes = varying_axes(arrays)
        # The barrier keeps XLA from spending minutes on folding an array that was closed over.
        args, kwargs = _map_arrays(
            lambda x: unlabelled(lax.optimization_barrier(x) if x.ndim else x, axes), (args, kwargs)
        )
        meshes = [jax.typeof(x).sharding.mesh for x in arrays]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return labelled(function(*args, **kwargs), axes)
        specs = [(len(x), jax.typeof(x).sharding.spec[0]) for x in arrays if x.ndim]
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        with jax.sharding.use_abstract_mesh(automatic):
            args, kwargs = _moved((args, kwargs), automatic, {})
            result = labelled(function(*args, **kwargs), axes)
        return _moved(result, mesh, {rows: axis for rows, axis in reversed(specs) if axis})

    return wrapped


@functools.cache
def _known(options: Options) -> bool:
    """Returns whether this version of XLA has these options. Later ones drop some."""

    def option_probe() -> tuple[()]:
        return ()

    try:
        jax.jit(option_probe, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _is_small(arguments: Sequence[object]) -> bool:
    """Returns whether a program has only short sums, judging by its counts, arrays and grids."""
    leaves, structure = jax.tree.flatten(arguments)
    counts = [k for k in arguments if type(k) is int]
    lengths = [k for x in leaves for k in getattr(x, "shape", ())]
    return max(counts + lengths, default=0) <= _LONGEST_AXIS and _static_sizes_are_small(structure)


@functools.lru_cache(1024)
def _static_sizes_are_small(structure: jax.tree_util.PyTreeDef) -> bool:
    """Returns whether the static integers of each node multiply to at most `_MOST_BINS`."""
    _, static = structure.node_data() or (None, None)
    counts = [k for k in jax.tree.leaves(static) if isinstance(k, int)]
    is_small = math.prod(counts) <= _MOST_BINS
    return is_small and all(map(_static_sizes_are_small, structure.children()))


class Points:
    """A base for an argument from which each member of a batch may compute a far larger array."""


def _batch_size(tree: object) -> int:
    """Returns how many members the `vmap`s around `tree` have, as far as no `jit` hides them."""
    sizes = []
    probe = jax.custom_batching.custom_vmap(lambda _: ())

    @probe.def_vmap
    def record(size: int, _: object, arrays: list[Array]) -> tuple[tuple[()], tuple[()]]:
        sizes.append(1 if jax.export.is_symbolic_dim(size) else max(size, 1))
        return probe(arrays), ()

    probe(lax.stop_gradient([x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)]))
    return math.prod(sizes)


def _counting_batch(arguments: object) -> AbstractContextManager[None]:
    """Returns a context whose settings count the batch, which a traced program cannot see."""
    nodes = jax.tree.leaves(arguments, lambda node: isinstance(node, Points))
    clouds = _batch_size([node for node in nodes if isinstance(node, Points)])
    outer = settings()
    return with_settings(
        members=outer.members * _batch_size(arguments), clouds=outer.clouds * clouds
    )


def program(*static: str) -> Callable[[Callable[Arguments, Output]], Callable[Arguments, Output]]:
    """Returns `jax.jit` with these static arguments, for arrays on a mesh of any kind."""

    def decorate(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
        body = with_default_modes(_on_any_mesh(function))

        @functools.cache
        def jitted(options: Options) -> Callable[..., Output]:
            options = tuple(x for x in options if x[0] not in os.environ.get("XLA_FLAGS", ""))
            known = options if _known(options) else [x for x in options if _known((x,))]
            return jax.jit(body, static_argnames=static, compiler_options=dict(known) or None)

        nested = jax.jit(body, static_argnames=static)  # only the outermost jit takes options

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
            if not is_eager():
                with _counting_batch((args, kwargs)):
                    return nested(*args, **kwargs)
            if jax.default_backend() != "cpu":
                return nested(*args, **kwargs)
            short = _is_small((*args, *kwargs.values()))
            return jitted(_QUICK + _SMALL * short)(*args, **kwargs)

        return call

    return decorate
