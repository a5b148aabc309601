"""What every solver returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.kernel import Gibbs
from jaxscreen.core.plan import Plan
from jaxscreen.core.scaled_plan import ScaledPlan
from jaxscreen.core.status import has_converged
from jaxscreen.core.streamed import Streamed
from jaxscreen.geometry.centring import centre_of, moved_back
from jaxscreen.geometry.cloud import PointCloud, as_points
from jaxscreen.geometry.supports import Cost
from jaxscreen.numerics.arrays import ArrayLike, cast
from jaxscreen.numerics.exponential import with_weights
from jaxscreen.numerics.floats import FORBIDDEN, Pair, nan_if, safe_divide
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.trees import exportable, pytree


@exportable
class Screening(NamedTuple):
    """What Screenkhorn's screening test found, for weights scaled to mass 1.

    Attributes:
        rows, columns: boolean masks of the active sets I and J.
        log_threshold, log_kappa: logarithms of the paper's threshold and kappa, which stay
            finite at an epsilon where the numbers themselves leave float32.
    """

    rows: Array
    columns: Array
    log_threshold: Array
    log_kappa: Array

    @property
    def threshold(self) -> Array:
        """The scalings obey `u >= threshold / kappa` and `v >= threshold * kappa`."""
        return jnp.exp(self.log_threshold)

    @property
    def kappa(self) -> Array:
        """Unclamped rows sum to `kappa * a` and unclamped columns to `b / kappa`."""
        return jnp.exp(self.log_kappa)


@exportable
class Source(NamedTuple):
    """The problem that a Solution answers, which `certify` needs."""

    cost: Cost
    a: Array
    b: Array
    rho: Array | None
    displacement: Array  # how far narrowing the type moved the points
    mass: Array | None = None  # of a partial plan
    origin: Array | None = None  # of the points in `cost`, if they were centred


@pytree
class Solution:
    """The result of a solver.

    Attributes:
        transport_cost: `<C, P>`.
        objective: `<C, P> + epsilon * R(P)`, plus `rho * KL` on each relaxed marginal.
        f, g: finite potentials with `P = a x b * exp((f + g - C) / epsilon)`.
        plan: P as an operator.
        marginal_error: `(|P 1 - a|_1 + |P^T 1 - b|_1) / mass` of that plan. A relaxed
            marginal is compared with what optimality asks of it, `a * exp(-f / rho)` for
            the `"kl"` regulariser.
        status: a `Status`, as an integer array.
        n_iter: sweeps used.
        epsilon: the epsilon used.
        screening: a `Screening` from `screenkhorn`, otherwise None.
        cost_error: the relative distance from Sinkhorn's values, from `screenkhorn` with no
            `budget` and `spar_sink` with no `sampling`, and otherwise None.

    The other fields are for the library's own use.
    """

    transport_cost: Array
    objective: Array
    f: Array | None
    g: Array | None
    plan: Plan = dataclasses.field(repr=False)
    marginal_error: Array
    status: Array
    n_iter: Array
    epsilon: Array
    screening: Screening | None = None
    # The objective without the term `epsilon * sum(a) * sum(b)` of the "kl" regulariser.
    excess: Array | None = dataclasses.field(default=None, repr=False)
    # `f` and `g` for the points with weight alone, where the others would take another pass.
    on_support: Pair | None = dataclasses.field(default=None, repr=False)
    # What was subtracted from the two clouds to make the plan's kernel.
    centres: Array | None = dataclasses.field(default=None, repr=False)
    source: Source | None = dataclasses.field(default=None, repr=False)
    # What a unit of mass pays on the kernel. Its rounding must be small against epsilon.
    mean_cost: Array | None = dataclasses.field(default=None, repr=False)

    cost_error = None  # a field of `Checked` alone, since stored results fix the fields here

    @property
    def converged(self) -> Array:
        """Whether the solver's test is met, `marginal_error <= tol` and all outputs are finite."""
        return has_converged(self.status)

    @with_default_modes
    def transport(self, points: ArrayLike) -> Array:
        """For a `PointCloud`: the entropic map at new source points.

        At `x` it is `plan.project(y)`. A point with no allowed pair maps to 0. Points too far from
        the origin for float32 come back as a float64 NumPy array.

        >>> import jaxscreen as js
        >>> sol = js.sinkhorn(js.PointCloud([0.0, 1.0], [5.0, 6.0]), epsilon=0.01)
        >>> [round(y) for y in sol.transport([-0.2, 0.9])[:, 0].tolist()]
        [5, 6]
        """
        source = self.source
        new = as_points(points, "points")
        if source is None or type(source.cost) is not PointCloud or self.g is None:
            raise ValueError("`transport` needs potentials and a PointCloud; use `plan.project`")
        if self.plan.batch_shape or new.shape[1:] != source.cost.x.shape[1:]:
            raise ValueError(
                f"`points` must have shape (k, {source.cost.x.shape[-1]}); got {new.shape}. Use "
                "jax.vmap for a batch"
            )
        origin = 0.0 if source.origin is None else source.origin
        cloud = source.cost.between(cast(new - origin, self.g.dtype), source.cost.targets)
        parts: Any = self.g, source.b, self.epsilon, (0, 0)
        if self.centres is not None and isinstance(self.plan, ScaledPlan):
            # Between distant clouds, only the plan's own potential has the digits for this.
            at = self.plan.at
            parts = at.g + at.epsilon * self.plan.v, at.b, at.epsilon, self.centres
        return moved_back(_entropic_map(cloud, *parts), origin)


@pytree
class Checked(Solution):
    """A Solution that has been compared with Sinkhorn's."""

    cost_error: Any = None


@program()
def _entropic_map(cloud: PointCloud, g: Array, b: Array, epsilon: Array, centres: Any) -> Array:
    x = cloud.x - centres[0]
    y = jnp.where(b[:, None] > 0, cloud.targets, cloud.targets[jnp.argmax(b)]) - centres[1]
    kernel = Streamed(x, y, cloud.cost, cloud.chunk, centre_of(y, b), lax.stop_gradient(epsilon))
    zeros = jnp.zeros_like(x[:, 0])
    scores, rest = with_weights(g, b, epsilon)
    f = lax.stop_gradient(kernel.minimum(scores, 1))
    at = Gibbs(jnp.where(f < FORBIDDEN / 2, f, zeros), scores, epsilon, zeros, rest)
    sums = kernel.apply(at, jnp.column_stack([y + centres[1], jnp.ones_like(b)]), 1)
    return nan_if(safe_divide(sums[:, :-1], sums[:, -1:]), jnp.isnan(x).any(1, keepdims=True))


Solver = Callable[..., Solution]
