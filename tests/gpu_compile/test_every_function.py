"""Every public function compiles for an H100 and lowers for a TPU, with its gradient."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscreen as js
from tests import helpers as h
from tests.gpu_compile import h100, test_budgets
from tests.test_transforms import LOSSES, X, Y

LABELS = np.arange(len(X)) % 2


def video(x):
    return jnp.tile(x, 2).reshape(3, 4, 4) ** 2


def all_pairs(x):
    def compare(first, second):
        return js.sliced(first[0], second[0], first[1], second[1], key=h.KEY)

    return js.all_pairs(compare, js.pad([x, x[:7] + 1])).sum()


def per_axis(x):
    grid = js.Grid((3, 4), cost=js.costs.per_axis(lambda s, t: x[0, 0] * (s - 2 * t) ** 2))
    return js.barycenter(grid, jax.nn.softmax(x.T), epsilon=0.5).histogram[0]


def kmeans(x):
    measures = jax.nn.softmax(x.reshape(4, 6))
    return js.apps.kmeans(js.Grid((6,)), measures, 2, key=h.KEY, epsilon=0.5).inertia


def transfer_colors(x):
    image = jax.nn.sigmoid(x).reshape(2, 4, 3)
    return js.apps.transfer_colors(image, image**2, key=h.KEY, pixels=8).image.sum()


def cardiac(x):
    """In one program, the two functions share the kernels of their solves."""
    frame = js.apps.end_diastole(video(x), 0, eta=2.0)
    return js.apps.frame_distances(video(x), eta=2.0)[0, frame]


# The functions that a program of another name calls, here or among the budgets.
CALLED_BY = {
    "sinkhorn": "plan operations",
    "relative": "plan operations",
    "divergence": "divergence gradient",
    "barycenter": "barycenter gradient",
    "sliced": "all_pairs",
    "pad": "all_pairs",
    "log_balance": "balance",
    "rank": "sort",
    "top_k": "layers",
    "quantile": "layers",
    "semidiscrete": "layers",
    "gromov_barycenter": "exact barycenters",
    "wfr_distance": "cardiac",
    "frame_distances": "cardiac",
    "end_diastole": "cardiac",
}
PROGRAMS = {name: loss for name, loss in LOSSES.items() if name not in CALLED_BY} | {
    "all_pairs": all_pairs,
    "per_axis": per_axis,
    "sort": lambda x: js.soft.sort(x)[0, 0],
    "adapt": lambda x: js.apps.adapt(x, LABELS, Y, epsilon=0.5, steps=2).moved.sum(),
    "wda": lambda x: js.apps.wda(x, LABELS, dimension=1).objective,
    "kmeans": kmeans,
    "mds": lambda x: js.apps.mds(js.costs.euclidean(x[:, None], x))[0, 0],
    "cardiac": cardiac,
    "transfer_colors": transfer_colors,
}
WITHOUT_PROGRAM = "memory_limit", "tuned_for", "plot_"


def test_every_public_function_has_a_program():
    modules = js, js.apps, js.soft
    members = [(name, getattr(module, name)) for module in modules for name in module.__all__]
    public = {name for name, x in members if callable(x) and not inspect.isclass(x)}
    wanted = {CALLED_BY.get(name, name) for name in public if not name.startswith(WITHOUT_PROGRAM)}
    assert wanted <= {*PROGRAMS, *(x for x in test_budgets.PROGRAMS if "gradient" in x)}


@pytest.mark.parametrize("name", PROGRAMS)
def test_value_and_gradient_compile(name):
    both = jax.value_and_grad(PROGRAMS[name])
    assert h100.regions(h100.compiled(both, X.shape)).launches
    h.assert_suits_an_accelerator(h100.for_a_tpu(both, X.shape))
