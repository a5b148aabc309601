"""Scalar losses built on a solver."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxscreen.core import validation
from jaxscreen.core.solution import Solver
from jaxscreen.core.status import Status
from jaxscreen.geometry.arrays import as_array
from jaxscreen.geometry.cloud import PointCloud
from jaxscreen.kernels.convert import as_cost
from jaxscreen.numerics import spoil
from jaxscreen.solvers.sinkhorn import sinkhorn, sinkhorn_with_itself


def given(**options: Any) -> dict[str, Any]:
    """The options that are not None, so that a solver keeps its own defaults for the rest."""
    return {name: value for name, value in options.items() if value is not None}


def divergence(
    cost: Any,
    a: Any = None,
    b: Any = None,
    *,
    epsilon: Any = None,
    rho: Any = None,
    solver: Solver = sinkhorn,
    tol: Any = None,
    return_solutions: bool = False,
) -> Any:
    """The debiased Sinkhorn divergence (Feydy et al., 2019; unbalanced: Sejourne et al., 2019).

    `OT(a, b) - OT(a, a) / 2 - OT(b, b) / 2 + epsilon * (sum(a) - sum(b))^2 / 2`, where OT is the
    solver's `objective`. If any of the three solves fails, the value and its gradient are NaN;
    `APPROXIMATE` is not a failure.

    Args:
        cost: a `PointCloud`, or a square matrix on a support that `a` and `b` share.
        a, b: weights, uniform by default.
        epsilon: one value for all three terms. By default, the solver's default for `OT(a, b)`.
        rho: None for balanced transport, or one number.
        solver: any solver, with its own options bound by `functools.partial`.
        tol: the tolerance of all three solves; by default the solver's own.
        return_solutions: return `(value, (ab, aa, bb))`, which suits `has_aux=True`.

    >>> import jaxscreen as js
    >>> round(float(js.divergence(js.PointCloud([0.0, 1.0], [2.0, 3.0]), epsilon=0.5)), 3)
    4.0
    """
    cost = as_cost(cost)
    if isinstance(cost, PointCloud):
        own = [PointCloud(points, None, cost.cost, cost.chunk) for points in (cost.x, cost.targets)]
    elif cost.shape[0] == cost.shape[1]:
        own = [cost, cost]
    else:
        raise ValueError(
            f"`cost` must be square, on a support that `a` and `b` share; got shape {cost.shape}. "
            "Use js.PointCloud for two supports"
        )
    bound = getattr(solver, "keywords", {})
    rho = bound.get("rho") if rho is None else rho
    if rho is not None and (isinstance(rho, (tuple, list)) or as_array(rho, "rho").ndim):
        raise ValueError("`rho` must be one number, since a divergence treats both sides alike")
    if rho is not None and bound.get("regularizer", "kl") != "kl":
        raise ValueError('`solver` must use regularizer="kl" in an unbalanced divergence')
    with_itself = solver
    if getattr(solver, "func", solver) is sinkhorn:
        with_itself = functools.partial(sinkhorn_with_itself, **given(**{**bound, "init": None}))

    options = given(epsilon=epsilon, rho=rho, tol=tol)
    with validation.muted():
        across = solver(cost, a, b, **options)
        options.setdefault("epsilon", across.epsilon)
        solutions = (
            across,
            with_itself(own[0], a, a, **options),
            with_itself(own[1], b, b, **options),
        )
    weights = [1.0 if w is None or rho is None else as_array(w, "a") for w in (a, b)]
    value, status = _combine([(s.objective, s.status) for s in solutions], across.epsilon, weights)
    value = validation.deliver("divergence", value, 0, status)
    return (value, solutions) if return_solutions else value


@jax.jit
def _combine(
    terms: list[tuple[Array, Array]], epsilon: Array, weights: list[Array]
) -> tuple[Array, Array]:
    (across, first, second), statuses = zip(*terms, strict=True)
    a, b = (jnp.sum(jnp.asarray(w, across.dtype)) for w in weights)
    status = jnp.max(jnp.stack(statuses))
    value = across - (first + second) / 2 + epsilon * (a - b) ** 2 / 2
    return spoil(value, status > Status.APPROXIMATE), status
