"""Every public function compiles for an H100, with its gradient."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscreen as js
from tests import helpers as h
from tests.gpu_compile import h100
from tests.test_transforms import LOSSES, X, Y

LABELS = np.arange(len(X)) % 2


def video(x):
    return jnp.tile(x, 2).reshape(3, 4, 4) ** 2


def all_pairs(x):
    def compare(first, second):
        return js.sliced(first[0], second[0], first[1], second[1], key=h.KEY)

    return js.all_pairs(compare, js.pad([x, x[:7] + 1])).sum()


def kmeans(x):
    measures = jax.nn.softmax(x.reshape(4, 6))
    return js.apps.kmeans(js.Grid((6,)), measures, 2, key=h.KEY, epsilon=0.5).inertia


def transfer_colors(x):
    image = jax.nn.sigmoid(x).reshape(2, 4, 3)
    return js.apps.transfer_colors(image, image**2, key=h.KEY, pixels=8).image.sum()


def end_diastole(x):
    return x[js.apps.end_diastole(video(x), 0, eta=2.0), 0]


PROGRAMS = LOSSES | {
    "all_pairs": all_pairs,
    "adapt": lambda x: js.apps.adapt(x, LABELS, Y, epsilon=0.5, steps=2).moved.sum(),
    "wda": lambda x: js.apps.wda(x, LABELS, dimension=1).objective,
    "kmeans": kmeans,
    "mds": lambda x: js.apps.mds(js.costs.euclidean(x[:, None], x))[0, 0],
    "frame_distances": lambda x: js.apps.frame_distances(video(x), eta=2.0)[0, 1],
    "end_diastole": end_diastole,
    "transfer_colors": transfer_colors,
}
# The functions that a program of another name calls.
CALLED_BY = {
    "sliced": "all_pairs",
    "pad": "all_pairs",
    "log_balance": "balance",
    "relative": "plan operations",
}
WITHOUT_PROGRAM = "memory_limit", "tuned_for", "plot_"


def test_every_public_function_has_a_program():
    members = [(name, getattr(module, name)) for module in (js, js.apps) for name in module.__all__]
    public = {name for name, x in members if callable(x) and not inspect.isclass(x)}
    wanted = {CALLED_BY.get(name, name) for name in public if not name.startswith(WITHOUT_PROGRAM)}
    assert wanted <= PROGRAMS.keys()


@pytest.mark.parametrize("name", PROGRAMS)
def test_value_and_gradient_compile(name):
    lowered = h100.lower(jax.value_and_grad(PROGRAMS[name]), X.shape)
    products = re.findall(r"stablehlo\.dot_general.*", lowered.as_text())
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    program = lowered.compile()
    assert h100.regions(program).launches
    assert not re.search(r"f64\[|callback", program.as_text().split("\nStackFrames")[-1])
