"""The descent to a Gromov-Wasserstein barycenter (Peyre, Cuturi and Solomon, 2016).

The barycenter has m nodes of equal weight, a structure C and features X. Input k has the structure
A_k and the features F_k. Given plans P_k from the barycenter, the best C and X are the weighted
means of `m^2 P_k A_k P_k.T` and `m P_k F_k`. Given those, each plan is a `gromov` problem. The
descent takes these two steps in turn.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxscreen.core.gmres import smooth_fixed_point
from jaxscreen.core.status import Status
from jaxscreen.exact.duals import plain_sweeps
from jaxscreen.exact.flows import exact_plan
from jaxscreen.numerics import control
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import Pair, limits, safe_divide, safe_log
from jaxscreen.numerics.trees import select
from jaxscreen.quadratic.gromov import gromov
from jaxscreen.solvers.sinkhorn import sinkhorn

einsum = partial(jnp.einsum, precision="highest")

# The epsilons of the start's rough steps, as shares of the inputs' variance. At those of the first
# round, a barycenter that moved would shrink to a point.
_HELD = np.geomspace(1.5, 0.03, 30)
_MOVING = np.geomspace(0.1, 0.005, 30)
_NOISE = 0.05  # in the kernel of those steps; it parts nodes that are alike


class Graph(NamedTuple):
    """A structure with its features, or a stack of them. Without features, those have no column."""

    structure: Array
    features: Array


class Inputs(NamedTuple):
    """The inputs, less the mean of their structures and that of their features."""

    graphs: Graph
    masses: Array  # each row sums to 1
    weights: Array  # and so do these
    alpha: Array
    epsilon: Array | None  # None for exact plans

    def variance(self) -> Array:
        """Returns the objective of a barycenter of one node."""
        structures, features = self.graphs
        squares = einsum("kij,kj->ki", structures**2, self.masses)
        by_node = self.alpha * squares + (1 - self.alpha) * jnp.sum(features**2, 2)
        return einsum("k,ki,ki", self.weights, self.masses, by_node)

    def size_of(self, graph: Graph) -> Array:
        """Returns the mean square of a barycenter, with its parts weighed by `alpha`."""
        features = jnp.sum(graph.features**2, 1).mean()
        return self.alpha * jnp.mean(graph.structure**2) + (1 - self.alpha) * features

    def mean(self, plans: Array) -> Graph:
        """Returns the best barycenter for these plans."""
        shares = plans * plans.shape[1]
        weighted = self.weights[:, None, None] * shares
        structure = einsum("kij,kjl,kml->im", weighted, self.graphs.structure, shares)
        return Graph(structure, einsum("kij,kjd->id", weighted, self.graphs.features))

    def costs(self, graph: Graph, plans: Array) -> Array:
        """Returns the objective's gradient in each plan, up to offsets of its rows and columns."""
        structures, features = self.graphs
        forth = einsum("il,klm,kjm->kij", graph.structure, plans, structures)
        back = einsum("li,klm,kmj->kij", graph.structure, plans, structures)
        linear = einsum("id,kjd->kij", graph.features, features)
        return -2 * (self.alpha * (forth + back) + (1 - self.alpha) * linear)

    def objective(self, plans: Array) -> Array:
        """Returns the objective of these plans and their `mean`."""
        value = self.variance() - self.size_of(self.mean(plans))
        value += lax.stop_gradient(jnp.maximum(-value, 0))  # rounding can take it below 0
        if self.epsilon is None:
            return value
        logs = safe_log(plans, 0.0) - safe_log(self.masses / plans.shape[1], 0.0)[:, None]
        return value + self.epsilon * einsum("k,kij,kij", self.weights, plans, logs)


def _equal_weights(plans: Array) -> Array:
    return jnp.full(plans.shape[1], 1 / plans.shape[1], plans.dtype)


def drawn(inputs: Inputs, size: int, key: Array) -> Graph:
    """Returns `size` nodes of one input. The input and its nodes are drawn by their weights."""
    first, second = jax.random.split(key)
    chosen = jax.random.choice(first, len(inputs.weights), p=inputs.weights)
    ends = jnp.cumsum(inputs.masses[chosen])
    wanted = (jnp.arange(size) + jax.random.uniform(second, (), ends.dtype, 0.01, 0.99)) / size
    nodes = jnp.sum(ends <= (wanted * ends[-1])[:, None], 1)
    structures, features = inputs.graphs
    return Graph(structures[chosen][nodes][:, nodes], features[chosen][nodes])


def cooled(inputs: Inputs, start: Graph, key: Array, may_move: bool) -> Array:
    """Returns rough plans from `start` to the inputs, found at a falling epsilon.

    If it `may_move`, a second round of such steps follows the plans' mean.
    """
    size = len(start.structure)
    masses = jnp.where(inputs.masses > limits(inputs.masses).rounding, inputs.masses, 0)
    product = jnp.repeat(masses[:, None], size, 1) / size
    nodes = _equal_weights(product)
    noise = 1 + _NOISE * jax.random.uniform(key, product.shape, product.dtype, -1, 1)
    variance = inputs.variance()

    def step(state: Pair, setting: Pair) -> tuple[Pair, None]:
        plans, g = state
        share, moves = setting
        costs = inputs.costs(select(moves, inputs.mean(plans), start), plans)
        sweeps = jax.vmap(plain_sweeps, (0, (None, 0), 0, None, 0))
        return sweeps(costs, (nodes, masses), g, share * variance, noise), None

    shares = np.append(_HELD, _MOVING if may_move else []).astype(product.dtype)
    settings: Any = shares, np.arange(shares.size) >= _HELD.size
    return lax.scan(step, (product, 0 * masses), settings)[0][0]


class Descent(NamedTuple):
    """The state of the descent. `graph` is the mean of the `plans`."""

    graph: Graph
    plans: Array
    error: Array
    n_iter: Array
    status: Array


def _best_plans(inputs: Inputs, graph: Graph, plans: Array, tol: Array) -> Pair:
    """Returns the plans after a descent of `gromov` from each, and the worst of their statuses."""

    def one(other: Graph, masses: Array, plan: Array) -> Pair:
        linear = jnp.sum((graph.features[:, None] - other.features) ** 2, 2)
        found = gromov(
            graph.structure,
            other.structure,
            None,
            masses,
            epsilon=0 if inputs.epsilon is None else inputs.epsilon,
            linear=linear if graph.features.size else None,
            alpha=inputs.alpha,
            init=plan,
            tol=jnp.maximum(tol / 10, 100 * limits(tol).rounding),
        )
        return found.plan.matrix(), found.status

    plans, statuses = jax.vmap(one)(inputs.graphs, inputs.masses, plans)
    return plans, jnp.max(statuses * (inputs.weights > 0))


def descend(inputs: Inputs, plans: Array, tol: Array, max_iter: Array) -> Descent:
    """Returns the descent from these plans, once a step moves the barycenter by at most `tol`."""
    variance = inputs.variance()

    def unfinished(last: Descent) -> Array:
        return (last.error > tol) & (last.n_iter < max_iter) & (last.status <= Status.APPROXIMATE)

    def advance(last: Descent) -> Descent:
        plans, status = _best_plans(inputs, last.graph, last.plans, tol)
        graph = inputs.mean(plans)
        moved = inputs.size_of(jax.tree.map(jnp.subtract, graph, last.graph))
        return Descent(
            graph, plans, jnp.sqrt(safe_divide(moved, variance)), last.n_iter + 1, status
        )

    first = Descent(inputs.mean(plans), plans, tol + jnp.inf, jnp.int32(0), jnp.int32(0))
    return control.while_loop(unfinished, advance, first)


def _linearised(inputs: Inputs, plans: Array) -> Array:
    """Returns the best plans for the objective's gradient. Stationary plans are a fixed point."""
    nodes = _equal_weights(plans)

    def one(cost: Array, masses: Array) -> Array:
        if inputs.epsilon is None:
            return exact_plan(cost, nodes, masses).plan.matrix()
        return sinkhorn(cost, nodes, masses, epsilon=inputs.epsilon).plan.matrix()

    return jax.vmap(one)(inputs.costs(inputs.mean(plans), plans), inputs.masses)


def differentiable(inputs: Inputs, plans: Array) -> Array:
    """Returns stationary plans as a function of the inputs. Exact ones follow only the masses."""
    if inputs.epsilon is not None:
        return smooth_fixed_point(_linearised, plans, inputs)

    def by_masses(masses: Array, fixed: tuple[Inputs, Array]) -> Array:
        return _linearised(fixed[0]._replace(masses=masses), fixed[1])

    return with_derivative(by_masses, plans, inputs.masses, lax.stop_gradient((inputs, plans)))
