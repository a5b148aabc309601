"""An exact plan as a function of its weights, for the barycenters that are built on it.

A vertex stays optimal while the cost changes a little, so it has no derivative in the cost. The
flow on an arc of its forest is the net supply of the nodes on one side, which is linear in the
weights.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.exact.duals import small_cost
from jaxscreen.exact.forest import TIMES, Forest
from jaxscreen.exact.vertex import Vertex, find_vertex, start_for
from jaxscreen.numerics.batching import in_lanes
from jaxscreen.numerics.derivative import with_derivative
from jaxscreen.numerics.floats import Pair, limits
from jaxscreen.numerics.wide import as_equal_words


def _search(cost: Array, a: Array, b: Array) -> Vertex:
    """Returns the optimal vertex for a cost matrix and plain weights."""
    words = as_equal_words((a, b))
    g = start_for(cost, a, b)
    return find_vertex(cost, words, limits(a).rounding, g, small_cost(cost, a, b))


def _flows(weights: Pair, forest: Forest) -> Array:
    """Returns the flow on each arc in use, as the net supply of the subtree under it.

    A subtree is an interval of the tour's times, so that is a difference of two running sums.
    """
    a, b = weights
    tour = jnp.zeros(TIMES * forest.visits.size, a.dtype)
    supplies = tour.at[forest.visits].set(jnp.append(a, -b))
    sums = jnp.cumsum(supplies)
    in_use = (forest.columns >= 0) & (forest.flows[0] > 0)
    return jnp.where(in_use, sums[forest.forth] - sums[forest.back], 0)


def exact_plan(cost: Array, a: Array, b: Array) -> Vertex:
    """Returns the optimum for weights of equal mass. Only the plan's masses have a derivative."""
    search = in_lanes(_search, cost.size)
    found = search(*lax.stop_gradient((cost, a, b)))
    masses = with_derivative(_flows, found.plan.masses, (a, b), found.forest)
    return found._replace(plan=replace(found.plan, masses=masses))
