"""Barycenters of graphs and other spaces that share no coordinates."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.barycenters.problem import input_weights
from jaxscreen.core.status import Status, has_converged
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.losses.pairs import stack_clouds
from jaxscreen.numerics.arrays import ArrayLike, Scalar, as_array, as_count, as_key, cast
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.memory import require
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.trees import pytree
from jaxscreen.quadratic.mean import (
    Descent,
    Graph,
    Inputs,
    cooled,
    descend,
    differentiable,
    drawn,
    einsum,
)
from jaxscreen.validation import checks
from jaxscreen.validation.relative import Relative, as_epsilon, in_units

_LARGEST = 1e14  # entry, whose square is still far from a forbidden cost
_ARRAYS = 4  # of the size of an input's structure and plan, and the barycenter's structure


@pytree
class GromovBarycenter:
    """What `gromov_barycenter` returns.

    Attributes:
        structure: its (size, size) matrix. Its nodes have equal weights.
        features: its (size, d) features, or None if the inputs have none.
        plans: the (k, size, n) plans from its nodes to those of each input, with mass 1 each.
        objective: the weighted mean of the `gromov` objectives of those plans.
        error: the root mean square of its last change, over that of the inputs about their mean.
        status: a `Status`, as an integer array.
        n_iter: updates used.
    """

    structure: Array
    features: Array | None
    plans: Array
    objective: Array
    error: Array
    status: Array
    n_iter: Array

    @property
    def converged(self) -> Array:
        """Whether `tol` is met, every plan is stationary, and all outputs are finite."""
        return has_converged(self.status)


@with_default_modes
def gromov_barycenter(
    structures: Sequence[ArrayLike],
    masses: Sequence[ArrayLike | None] | None = None,
    weights: ArrayLike | None = None,
    *,
    size: int,
    key: Array,
    features: Sequence[ArrayLike] | None = None,
    alpha: Scalar = 0.5,
    epsilon: Scalar | Relative = 0,
    init: GromovBarycenter | ArrayLike | None = None,
    tol: Scalar = 1e-3,
    max_iter: Scalar = 200,
) -> GromovBarycenter:
    """Returns the structure with the least weighted sum of `gromov` objectives to the inputs.

    With `features` the problem is fused (Vayer et al., 2019), and the barycenter has features too.
    It is not convex. `CONVERGED` means a stationary point, which depends on `key` or `init`; `vmap`
    over keys and take the least `objective` to search further. With exact plans, gradients
    hold each plan on its pairs, where it stays if it is a vertex.

    Args:
        structures: k finite square matrices of any sizes, such as the path lengths of graphs, or a
            (k, n, n) array from `pad`. They may be asymmetric.
        masses: the weights of each input's nodes, scaled to sum to 1; uniform by default.
        weights: one per input, scaled to sum to 1; equal by default.
        size: the number of nodes of the barycenter.
        key: a JAX random key. The start is `size` nodes of one input, which it draws.
        features: an (n, d) array for each input, compared by squared Euclidean distance.
        alpha, epsilon: as in `gromov`. By default the plans are exact.
        init: an earlier result, or a (size, size) structure, to start from.
        tol, max_iter: the `error` to reach, and the most updates to make.

    >>> import jax, jaxscreen as js
    >>> short, long = [[0, 1], [1, 0]], [[0, 3, 3, 0], [3, 0, 0, 3], [3, 0, 0, 3], [0, 3, 3, 0]]
    >>> found = js.gromov_barycenter([short, long], size=2, key=jax.random.key(0))
    >>> found.structure.round(3).tolist()
    [[0.0, 2.0], [2.0, 0.0]]
    """
    matrices, shares = stack_clouds(structures, masses, "masses", True, "structures")
    dtype = shares.dtype
    count = as_count(size, "size")
    k, n = shares.shape
    needed = _ARRAYS * k * (count + n) ** 2 * dtype.itemsize
    require(needed, f"a barycenter of {count:,} nodes", "Lower `size`")
    graphs = Graph(matrices, _stacked_features(features, structures, shares))
    start = None if init is None else _as_start(init, count, graphs.features.shape[2], dtype)
    checks.require_finite(structures=matrices, masses=shares, features=graphs.features)
    given = as_epsilon(epsilon, dtype)
    inputs = Inputs(
        graphs,
        shares,
        input_weights(weights, k, dtype),
        checks.scalar(1 if features is None else alpha, "alpha", dtype),
        None if given is None or checks.is_zero(given) else given,
    )
    stopping = checks.scalar(tol, "tol", dtype), checks.sweeps(max_iter)
    result, code = _solve(inputs, start, as_key(key), *stopping, count)
    checks.raise_or_warn("gromov_barycenter", result.status, code, checks.UNRESOLVED)
    return result


def _stacked_features(features: Any, structures: Any, shares: Array) -> Any:
    """Returns (k, n, d) features, where d is 0 if there are none."""
    if features is None:
        return np.zeros((*shares.shape, 0), shares.dtype)
    stacked, _ = stack_clouds(features, None, "masses", False, "features")
    ragged = not (hasattr(features, "shape") or hasattr(structures, "shape"))
    sizes = [[len(x) for x in items] for items in (features, structures) if ragged]
    if stacked.shape[:2] != shares.shape or (ragged and sizes[0] != sizes[1]):
        raise ValueError("`features` must hold one array per structure, with one row per node")
    return cast(stacked, shares.dtype)


def _as_start(init: Any, size: int, dimension: int, dtype: np.dtype) -> Graph:
    """Returns a start. Without features of its own, it has None."""
    earlier = isinstance(init, GromovBarycenter)
    structure = as_array(init.structure if earlier else init, "init")
    features = init.features if earlier and dimension else None
    if structure.shape != (size, size) or (features is not None and features.shape[1] != dimension):
        raise ValueError(
            f"`init` must have {size} nodes, and features like the inputs' if it has any; got a "
            f"structure of shape {structure.shape}"
        )
    checks.require_finite(init=structure)
    return jax.tree.map(lambda x: cast(x, dtype), Graph(structure, features))  # type: ignore[arg-type]


def _centred(given: Inputs) -> tuple[Inputs, Graph]:
    """Returns the normal form of the inputs, with 0 as their padding, and the means taken out."""
    masses = given.masses / given.masses.sum(1, keepdims=True)
    weights = given.weights / given.weights.sum()
    structures, features = given.graphs
    real = masses[..., None] > 0
    centre = Graph(
        einsum("k,ki,kij,kj", weights, masses, structures, masses),
        einsum("k,ki,kid->d", weights, masses, features),
    )
    centre = lax.stop_gradient(centre)
    graphs = Graph(
        jnp.where(real & real.mT, structures - centre.structure, 0),
        jnp.where(real, features - centre.features, 0),
    )
    return given._replace(graphs=graphs, masses=masses, weights=weights), centre


def _in_units(inputs: Inputs) -> Array | None:
    """Returns epsilon. A relative one has the scale of `gromov` from each input to itself."""
    epsilon: Any = inputs.epsilon
    if not isinstance(epsilon, Relative):
        return epsilon
    scale = partial(in_units, Relative(jnp.ones_like(epsilon.share), epsilon.to))

    def own(graph: Graph, masses: Array) -> Array:
        linear = scale(PointCloud(graph.features), masses, masses) if graph.features.size else 0
        return (
            inputs.alpha * scale(graph.structure, masses, masses) ** 2 + (1 - inputs.alpha) * linear
        )

    return epsilon.share * jnp.average(
        jax.vmap(own)(inputs.graphs, inputs.masses), 0, inputs.weights
    )


@program("size")
def _solve(
    given: Inputs, init: Graph | None, key: Array, tol: Array, max_iter: Array, size: int
) -> tuple[GromovBarycenter, Array]:
    inputs, centre = _centred(given._replace(epsilon=_in_units(given)))
    first, second = jax.random.split(key)
    if init is None:
        start = drawn(inputs, size, first)
    else:
        features = centre.features if init.features is None else init.features
        features = jnp.broadcast_to(features - centre.features, (size, centre.features.size))
        start = Graph(init.structure - centre.structure, features)
    in_range = jnp.stack([jnp.all(abs(x) < _LARGEST) for x in (*inputs.graphs, *start)]).all()
    code = checks.first_error(
        weights=checks.bad_weights(given.weights),
        alpha=~((inputs.alpha >= 0) & (inputs.alpha <= 1)),
        **checks.bad_settings(inputs.epsilon, None, tol, max_iter),
    )
    code = checks.first_error(code, structures=checks.bad_weights(given.masses) | ~in_range)

    def find(inputs: Inputs, start: Graph, key: Array, tol: Array, max_iter: Array) -> Descent:
        return descend(inputs, cooled(inputs, start, key, init is None), tol, max_iter)

    frozen, start, tol = lax.stop_gradient((inputs, start, tol))
    steps = jnp.where(code > 0, 0, max_iter)
    last = in_groups(find, inputs.masses.size * size)(frozen, start, second, tol, steps)
    plans = differentiable(inputs, last.plans)
    structure, features = jax.tree.map(jnp.add, inputs.mean(plans), centre)
    moving = (last.status <= Status.APPROXIMATE) & (last.error > tol)
    result = GromovBarycenter(
        structure,
        features if features.size else None,
        plans,
        inputs.objective(plans),
        last.error,
        jnp.where(moving, Status.MAX_ITER, last.status),
        last.n_iter,
    )
    return checks.finalize(result, code, ("structure", "features", "plans", "objective", "error"))
