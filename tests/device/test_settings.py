"""The two contexts that change how the library uses a device."""

import pytest

import jaxscreen as js
from jaxscreen import device
from tests.device import problems, reference
from tests.device.checks import SOLVED, assert_close


def test_the_memory_limit_refuses_a_dense_plan_above_it():
    x, y, a, b = problems.clouds()
    plan = js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=problems.EPSILON).plan
    with js.memory_limit(1e-6), pytest.raises(ValueError, match="dense plan"):
        plan.dense()


@pytest.mark.parametrize("kind", ["cpu", "gpu", "tpu"])
def test_a_plan_gives_the_same_products_whichever_device_it_is_tuned_for(kind):
    x, y, a, b = problems.clouds()
    plan = js.sinkhorn(js.PointCloud(x, y), a, b, epsilon=problems.EPSILON).plan
    exact = reference.sinkhorn(reference.squared_distances(x, y), a, b, problems.EPSILON)
    with js.tuned_for(kind):
        assert device.profile() is device.PROFILES[kind]
        assert_close(plan.matvec(y), exact @ y, SOLVED)
