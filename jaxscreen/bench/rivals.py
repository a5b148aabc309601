"""Who races each workload: the plain loop always, and OTT-JAX and POT if they are installed.

A peer in JAX takes the very arrays that jaxscreen gets, and its result goes to the same check.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.bench import loops, peers, reference
from jaxscreen.bench.harness import Peer, Searched
from jaxscreen.bench.search import Task, by_sweeps, by_threshold

LOOP = "plain loop"
OTT = "OTT-JAX"
MOST_FOR_POT = 1024  # points a side; it runs on the host
_OTT_SWEEPS = 2000  # its own default for the most
# Those with momentum are usually fastest, and once one has a time the slower ones end early.
_OTT_SINKHORNS = (True, True), (False, True), (False, False), (True, False)
# Whether in the log domain, and the sweeps between tests. The usual ten may be more than needed.
_OTT_BARYCENTERS = (False, 10), (False, 4), (True, 10), (True, 4)
_OWN_SWEEPS = 24  # each at least halves the error of a cloud's plan to itself


def _loops(
    task: Task, kernel: Callable[..., Any], log: Callable[..., Any], ample: int | None = None
) -> Iterator[Searched]:
    yield by_sweeps(LOOP, LOOP, kernel, task, ample)
    yield by_sweeps(f"{LOOP}, log", LOOP, log, task, ample)


def _ott(task: Task, solve: Callable[..., Any]) -> Iterator[Searched]:
    """Yields `solve(setting, *arguments, threshold)` in each setting of OTT-JAX's Sinkhorn."""
    for setting in _OTT_SINKHORNS if find_spec("ott") else ():
        yield by_threshold(peers.ott_name(*setting), OTT, partial(solve, setting), task)


def _ott_potentials(geometry: Any, setting: peers.Setting, threshold: Array) -> loops.Pair:
    """Returns OTT-JAX's potentials between uniform weights, in jaxscreen's convention."""
    options = peers.ott_options(*setting, threshold, _OTT_SWEEPS)
    f, g, _ = peers.ott_solve(geometry, None, None, options)
    return f + geometry.epsilon * jnp.log(len(f)), g + geometry.epsilon * jnp.log(len(g))


def _pot(x: np.ndarray, y: np.ndarray, epsilon: float) -> Iterator[Peer]:
    if len(x) <= MOST_FOR_POT and find_spec("ot"):
        weights = np.full(len(x), 1 / len(x))
        problem = reference.squared_distances(x, y), weights, weights, epsilon
        for dtype in ("float32", "float64"):
            yield replace(peers.pot_sinkhorn(*problem, dtype), library="POT")


def sinkhorn(x: np.ndarray, y: np.ndarray, epsilon: float, task: Task) -> list[Peer | Searched]:
    """Returns the peers on the cost matrix between two clouds."""

    def ott(setting: peers.Setting, cost: Array, threshold: Array) -> loops.Pair:
        from ott.geometry.geometry import Geometry

        return _ott_potentials(Geometry(cost, epsilon=epsilon), setting, threshold)

    kernel, log = (partial(loop, epsilon=epsilon) for loop in (loops.sinkhorn, loops.log_sinkhorn))
    return [*_loops(task, kernel, log), *_ott(task, ott), *_pot(x, y, epsilon)]


def batch(epsilon: float, task: Task) -> list[Searched]:
    """Returns the peers on a batch of pairs of clouds."""

    def mapped(loop: Callable[..., loops.Pair], x: Array, y: Array, sweeps: Array) -> loops.Pair:
        costs = jax.vmap(loops.squared_distances)(x, y)
        return jax.vmap(lambda cost: loop(cost, sweeps, epsilon=epsilon))(costs)

    def ott(setting: peers.Setting, x: Array, y: Array, threshold: Array) -> loops.Pair:
        from ott.geometry.pointcloud import PointCloud

        def one(x: Array, y: Array) -> loops.Pair:
            return _ott_potentials(PointCloud(x, y, epsilon=epsilon), setting, threshold)

        return jax.vmap(one)(x, y)

    kernel, log = (partial(mapped, loop) for loop in (loops.sinkhorn, loops.log_sinkhorn))
    return [*_loops(task, kernel, log), *_ott(task, ott)]


def barycenters(epsilon: float, task: Task) -> list[Searched]:
    """Returns the peers on a batch of sets of images. Like jaxscreen's, a result is a tuple."""

    def in_tuple(loop: Callable[..., Array], sets: Array, sweeps: Array) -> tuple[Array]:
        return (loop(sets, sweeps, epsilon=epsilon),)

    def ott(lse: bool, every: int, sets: Array, threshold: Array) -> tuple[Array]:
        one = partial(peers.ott_barycenter, epsilon=epsilon, lse=lse, every=every, cap=_OTT_SWEEPS)
        return (jax.vmap(lambda images: one(images, threshold=threshold))(sets),)

    kernel, log = (partial(in_tuple, loop) for loop in (loops.barycenters, loops.log_barycenters))
    found = list(_loops(task, kernel, log))
    for lse, every in _OTT_BARYCENTERS if find_spec("ott") else ():
        name = f"{peers.ott_name(lse, False)}, tested every {every}"
        found.append(by_threshold(name, OTT, partial(ott, lse, every), task))
    return found


def training(step: Callable[..., Any], epsilon: float, task: Task) -> list[Searched]:
    """Returns the peers that take `step(loss, *arguments)` with a divergence of their own."""

    def plain(loop: Callable[..., Array], *given: Any) -> Any:
        *arguments, sweeps, own_sweeps = given
        return step(lambda x, y: loop(x, y, sweeps, own_sweeps, epsilon=epsilon), *arguments)

    def ott(setting: peers.Setting, *given: Any) -> Any:
        *arguments, threshold = given
        return step(peers.ott_loss(epsilon, setting, threshold, _OTT_SWEEPS), *arguments)

    kernel, log = (partial(plain, loop) for loop in (loops.divergence, loops.log_divergence))
    return [*_loops(task, kernel, log, _OWN_SWEEPS), *_ott(task, ott)]
