"""What a release pickled or exported still loads, and loading an export runs nothing."""

import json
import os
import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxscreen as js
from jaxscreen.numerics.stored import read_static
from tests.stored import results

ARCHIVE = zipfile.Path(Path(__file__).with_name("format_1.zip"))
CALLED = []


def record(*arguments):
    CALLED.append(arguments)
    return results.cubed(*arguments) if arguments else 0


class Calls:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def exported(argument):
    return jax.export.export(jax.jit(lambda x: x))(argument).serialize()


@pytest.mark.parametrize("name", results.CALLS)
def test_a_released_result_loads_whole(name):
    expected = json.loads((ARCHIVE / f"{name}.json").read_text())
    result = pickle.loads((ARCHIVE / f"{name}.pickle").read_bytes())
    assert_allclose(results.contents(result), expected, rtol=1e-5, atol=1e-7)
    if name != "stencil":
        function = jax.export.deserialize(bytearray((ARCHIVE / f"{name}.export").read_bytes()))
        assert_allclose(results.contents(function.call(result)), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["stencil", "own cost"])
def test_a_new_export_loads(name):
    result = pickle.loads((ARCHIVE / f"{name}.pickle").read_bytes())
    copy = jax.export.deserialize(exported(result)).call(result)
    assert_allclose(copy.plan.dense(), result.plan.dense())


def test_an_export_that_calls_a_function_is_refused():
    cloud = js.PointCloud(np.float32(results.X))
    cloud.chunk = Calls(record)
    data = exported(cloud)
    CALLED.clear()
    with pytest.raises(ValueError, match="does not store"):
        jax.export.deserialize(data)
    assert not CALLED


def test_loading_an_export_does_not_run_its_cost():
    cloud = js.PointCloud(results.X, results.Y, record, chunk=3)
    data = exported(js.sinkhorn(cloud, epsilon=0.3))
    CALLED.clear()
    jax.export.deserialize(data)
    assert not CALLED


@pytest.mark.parametrize(
    "payload", [Calls(os.getcwd), Calls(js.sinkhorn, [[0.0]]), (1, [Calls(record)]), np.ones(2)]
)
def test_static_fields_build_nothing_else(payload):
    CALLED.clear()
    with pytest.raises(ValueError, match="does not store"):
        read_static(pickle.dumps(payload))
    assert not CALLED


def test_static_fields_import_nothing():
    with pytest.raises(ValueError, match="import `a_module_of_costs` before loading"):
        read_static(b"ca_module_of_costs\ncost\n.")
