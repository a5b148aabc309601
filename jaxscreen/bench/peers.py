"""POT's and OTT-JAX's solvers in each of their settings, and an error that suits them all."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.bench.harness import Peer

Setting = tuple[bool, bool]  # whether in the log domain, and whether with momentum
OTT_SETTINGS = [(lse, momentum) for lse in (False, True) for momentum in (True, False)]


def plan_error(plan: Any, a: Any, b: Any) -> float:
    """The L1 marginal error in float64; the worst one for a batch of plans."""
    plan = np.asarray(plan)
    rows = np.abs(plan.sum(-1, dtype=float) - a).sum(-1)
    return float(np.max(rows + np.abs(plan.sum(-2, dtype=float) - b).sum(-1)))


def compiled(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """`function(*arguments)`, compiled now so that no timing includes the compilation."""
    return functools.partial(jax.jit(function).lower(*arguments).compile(), *arguments)


def pot_sinkhorn(
    cost: np.ndarray, a: np.ndarray, b: np.ndarray, epsilon: float, dtype: str, method: str = ""
) -> Peer:
    def build(threshold: float, cap: int) -> Callable[[], Any]:
        import ot

        given = a.astype(dtype), b.astype(dtype), cost.astype(dtype, copy=False), epsilon
        settings = {"stopThr": threshold, "numItermax": cap}
        if method == "epsilon_scaling":  # it counts stages, and compares the square of its error
            settings = {"stopThr": threshold**2, "numItermax": cap // 10, "numInnerItermax": 10}
        return lambda: ot.sinkhorn(*given, f"sinkhorn_{method}".strip("_"), **settings)

    name = " ".join(filter(None, ("POT", method.replace("_", " "), dtype)))
    return Peer(name, build, lambda plan: plan_error(plan, a, b), 1e-4 / len(b) ** 0.5)


def ott_name(lse: bool, momentum: bool) -> str:
    return f"OTT {'log' if lse else 'kernel'}{' momentum' if momentum else ''}"


def ott_options(lse: bool, momentum: bool, threshold: float | Array, cap: int) -> dict[str, Any]:
    from ott.solvers.linear.acceleration import Momentum

    options = {"lse_mode": lse, "threshold": threshold, "max_iterations": cap}
    return options | ({"momentum": Momentum(start=20)} if momentum else {})


def ott_solve(geometry: Any, a: Any, b: Any, options: dict[str, Any]) -> Any:
    """OTT's potentials and objective. Its plan is rebuilt from them outside the timing."""
    from ott.solvers import linear

    out = linear.solve(geometry, a, b, **options)
    return out.f, out.g, out.reg_ot_cost


def ott_error(result: Any, cost: np.ndarray, a: Any, b: Any, epsilon: float) -> float:
    f, g = (np.asarray(x, float) for x in result[:2])
    with np.errstate(all="ignore"):
        return plan_error(np.exp((f[..., :, None] + g[..., None, :] - cost) / epsilon), a, b)


def ott_sinkhorn(
    cost: np.ndarray, a: np.ndarray, b: np.ndarray, epsilon: float, lse: bool, momentum: bool
) -> Peer:
    def build(threshold: float, cap: int) -> Callable[[], Any]:
        from ott.geometry.geometry import Geometry

        options = ott_options(lse, momentum, threshold, cap)
        return compiled(
            lambda cost, a, b: ott_solve(Geometry(cost, epsilon=epsilon), a, b, options),
            *(jnp.asarray(x, "float32") for x in (cost, a, b)),
        )

    return Peer(
        ott_name(lse, momentum), build, lambda out: ott_error(out, cost, a, b, epsilon), 9e-5
    )


def ott_loss(
    epsilon: float, setting: Setting, threshold: float | Array, cap: int
) -> Callable[[Array, Array], Array]:
    """Returns OTT-JAX's Sinkhorn divergence as a function of two clouds."""
    from ott.geometry.pointcloud import PointCloud
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    options = {"epsilon": epsilon, "solve_kwargs": ott_options(*setting, threshold, cap)}
    return lambda x, y: sinkhorn_divergence(PointCloud, x, y, **options)[0]


def ott_grid(shape: tuple[int, ...], spacing: float, epsilon: float, dtype: Any = "float32") -> Any:
    """Returns OTT-JAX's geometry of an image."""
    from ott.geometry.grid import Grid

    return Grid(x=[spacing * jnp.arange(side, dtype=dtype) for side in shape], epsilon=epsilon)


def ott_barycenter(
    images: Array, *, epsilon: float, lse: bool, threshold: float | Array, cap: int, every: int = 10
) -> Array:
    """Returns OTT-JAX's barycenter of images whose first side has length 1.

    It tests for convergence after `every` sweeps.
    """
    from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
    from ott.solvers.linear.discrete_barycenter import FixedBarycenter

    shape = images.shape[1:]
    grid = ott_grid(shape, 1 / (shape[0] - 1), epsilon, images.dtype)
    floor = 1e-30 if lse else 5e-5 / images[0].size  # kernel mode overflows on emptier bins
    flat = images.reshape(len(images), -1) + floor
    stop = {"threshold": threshold, "max_iterations": cap, "inner_iterations": every}
    solver = FixedBarycenter(lse_mode=lse, **stop)
    start = None if lse else jnp.zeros_like(flat)  # its own start can overflow in kernel mode
    return solver(FixedBarycenterProblem(grid, flat), start).histogram.reshape(shape)
