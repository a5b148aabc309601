"""Whole solves through the public interface, each checked in float64."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxscreen as js
from jaxscreen.bench import data, memory, reference, rivals
from jaxscreen.bench.case import Case, divisible
from jaxscreen.bench.harness import Options
from jaxscreen.numerics.memory import host_bytes
from jaxscreen.numerics.sums import dot

IMAGES = 8  # inputs of each barycenter
_CHECKED_MEMBERS = 4
# `tol` leaves room for the rounding of a plan that is rebuilt from its potentials. A precision
# that cannot reach it ends at `max_iter`.
_STOP: dict[str, Any] = {"tol": 8e-5, "max_iter": 500}


def cost_matrix(x: Array, y: Array) -> tuple[Array]:
    """Returns the squared distances, as the one argument of a solve."""
    return (jnp.sum((x[:, None] - y) ** 2, axis=2),)


def _potentials(solution: js.Solution) -> tuple[Any, ...]:
    return solution.f, solution.g, solution.transport_cost, solution.n_iter


def _sweeps(result: tuple[Any, ...]) -> dict[str, int]:
    return {"sweeps": int(np.max(result[-1]))}


def _marginal_error(f: Any, g: Any, kernel: np.ndarray, epsilon: float) -> float:
    """Returns the L1 error of the marginals of `reference.plan_of`, without forming that plan."""
    with np.errstate(all="ignore"):
        u, v = (np.exp(np.asarray(h, float) / epsilon) / len(h) for h in (f, g))
        sums = u * (kernel @ v), v * (u @ kernel)
    return float(sum(np.abs(side - 1 / len(side)).sum() for side in sums))


def _sinkhorn(name: str, x: np.ndarray, y: np.ndarray) -> Case:
    epsilon = 0.01
    x, y = (points / 3**0.5 for points in (x, y))  # so that no cost in the unit cube exceeds 1
    kernel = functools.cache(lambda: reference.gibbs(x, y, epsilon))

    return Case(
        name=f"Sinkhorn, {name}, n = {len(x)}, epsilon = {epsilon:g}",
        function=lambda cost: _potentials(js.sinkhorn(cost, epsilon=epsilon, **_STOP)),
        split=(x,),
        shared=(y,),
        prepare=cost_matrix,
        error=lambda result: _marginal_error(result[0], result[1], kernel(), epsilon),
        limit=1e-4,
        work=1,
        unit="problems",
        notes=_sweeps,
        peers=functools.partial(rivals.sinkhorn, x, y, epsilon),
    )


def sinkhorn(options: Options) -> Iterator[Case]:
    """Yields a solve on a cost matrix. The error is that of the marginals, in L1."""
    n = divisible(options.points(2048, 64), options)
    yield _sinkhorn("random points", *data.clouds(n, 3))


def colours(options: Options) -> Iterator[Case]:
    """Yields `sinkhorn` between the colours of two photographs."""
    n = divisible(options.points(2048, 64), options)
    yield _sinkhorn("colours", *data.colours(n))


def batch(options: Options) -> Iterator[Case]:
    """Yields small problems under `vmap`. The error is the worst one's, as in `sinkhorn`."""
    members = divisible(options.members(256, 4), options)
    n = options.points(64, 16)
    epsilon = 0.01
    x, y = data.clouds(members, n, 2)

    def solve(x: Array, y: Array) -> tuple[Any, ...]:
        return _potentials(js.sinkhorn(js.PointCloud(x, y), epsilon=epsilon, **_STOP))

    @functools.cache
    def kernels() -> list[np.ndarray]:
        memory.require(8 * members * n * n, host_bytes())
        return [reference.gibbs(*pair, epsilon) for pair in zip(x, y, strict=True)]

    def error(result: tuple[Any, ...]) -> float:
        problems = zip(result[0], result[1], kernels(), strict=True)
        return float(np.max([_marginal_error(*problem, epsilon) for problem in problems]))

    yield Case(
        name=f"Sinkhorn, batch of {members}, n = {n}, epsilon = {epsilon:g}",
        function=jax.vmap(solve),
        split=(x, y),
        error=error,
        limit=1e-4,
        work=members,
        unit="problems",
        notes=_sweeps,
        peers=functools.partial(rivals.batch, epsilon),
    )


def screenkhorn(options: Options) -> Iterator[Case]:
    """Yields a screened solve. The error is the L1 distance to the float64 screened plan."""
    n = divisible(options.points(2048, 64), options)
    budget = max(n // 4, 1)
    epsilon = 0.1
    x, y = data.clouds(n, 3)
    solve = functools.partial(js.screenkhorn, epsilon=epsilon, budget=budget, method="scaling")

    def error(result: tuple[Any, ...]) -> float:
        kernel = reference.gibbs(x, y, epsilon)
        plan = reference.plan_of(result[0], result[1], kernel, epsilon)
        return float(np.abs(plan - reference.screenkhorn(kernel, budget)).sum())

    yield Case(
        name=f"Screenkhorn, n = {n}, budget = {budget}, epsilon = {epsilon:g}",
        function=lambda cost: _potentials(solve(cost, **_STOP)),
        split=(x,),
        shared=(y,),
        prepare=cost_matrix,
        error=error,
        limit=1e-3,
        work=1,
        unit="problems",
        notes=_sweeps,
    )


def _barycenters(name: str, images: np.ndarray) -> Case:
    side = images.shape[-1]
    groups = images.reshape(-1, IMAGES, side, side)
    epsilon = 4e-3
    checked = np.unique(np.linspace(0, len(groups) - 1, _CHECKED_MEMBERS).astype(int))

    def solve(measures: Array) -> tuple[Array, Array]:
        grid = js.Grid((side, side), 1 / (side - 1))
        found = js.barycenter(grid, measures, epsilon=epsilon, **_STOP)
        return found.histogram, found.n_iter

    @functools.cache
    def exact() -> np.ndarray:
        return np.stack([reference.barycenter(groups[k], epsilon) for k in checked])

    def error(result: tuple[np.ndarray, ...]) -> float:
        return float(np.abs(result[0][checked] - exact()).sum((1, 2)).max())

    return Case(
        name=f"{len(groups)} barycenters of {IMAGES} {name}, {side} x {side}",
        function=jax.vmap(solve),
        split=(groups,),
        error=error,
        limit=1e-3,
        work=len(groups),
        unit="barycenters",
        notes=_sweeps,
        peers=functools.partial(rivals.barycenters, epsilon),
    )


def barycenters(options: Options) -> Iterator[Case]:
    """Yields barycenters of images under `vmap`. The error is the L1 distance to float64's."""
    members = divisible(options.members(32, 4), options)
    side = max(round(options.points(32**2, 12**2) ** 0.5), 2)
    yield _barycenters("discs", data.blobs(members * IMAGES, side))


def digits(options: Options) -> Iterator[Case]:
    """Yields `barycenters` of MNIST digits."""
    members = divisible(options.members(32, 4), options)
    images = np.random.default_rng(0).choice(data.mnist()[0], members * IMAGES)
    yield _barycenters("digits", (images / images.sum(1, keepdims=True)).reshape(-1, 28, 28))


def training(options: Options) -> Iterator[Case]:
    """Yields a step of Adam on a generator of points, whose loss is the Sinkhorn divergence.

    The error is the relative one of the gradient in the generator's parameters.
    """
    n = divisible(options.points(1024, 32), options)
    epsilon = 0.05
    noise = data.uniform(0, n, 16) - 0.5
    points = data.uniform(1, n, 3) ** 2
    layers = data.uniform(2, 16, 128) - 0.5, (data.uniform(3, 128, 3) - 0.5) / 2
    optimizer = optax.adam(1e-3)

    def divergence(x: Array, y: Array) -> Array:
        solver = functools.partial(js.sinkhorn, **_STOP)
        return js.divergence(js.PointCloud(x, y), epsilon=epsilon, solver=solver)

    def step(
        loss: Callable[[Array, Array], Array], noise: Array, points: Array, layers: Any, state: Any
    ) -> tuple[Any, ...]:
        def of_layers(layers: tuple[Array, Array]) -> Array:
            return loss(dot(jnp.tanh(dot(noise, layers[0])), layers[1]), points)

        gradient = jax.grad(of_layers)(layers)
        updates, state = optimizer.update(gradient, state)
        return gradient, optax.apply_updates(layers, updates), state

    @functools.cache
    def exact() -> np.ndarray:
        hidden = np.tanh(noise.astype(float) @ layers[0])
        pull = reference.divergence_gradient(hidden @ layers[1], points, epsilon)
        return np.append(noise.T @ (pull @ layers[1].T * (1 - hidden**2)), hidden.T @ pull)

    def error(result: tuple[Any, ...]) -> float:
        return float(np.linalg.norm(np.append(*result[0]) - exact()) / np.linalg.norm(exact()))

    yield Case(
        name=f"training step, n = {n}, epsilon = {epsilon:g}",
        function=functools.partial(step, divergence),
        split=(noise,),
        shared=(points, layers),
        prepare=lambda noise, points, layers: (noise, points, layers, optimizer.init(layers)),
        error=error,
        limit=1e-3,
        work=n,
        unit="points",
        peers=functools.partial(rivals.training, step, epsilon),
    )
