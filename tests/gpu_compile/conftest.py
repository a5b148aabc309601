import pytest

from jaxscreen.numerics import memory
from tests.gpu_compile import h100


@pytest.fixture(autouse=True)
def memory_of_the_card(monkeypatch):
    monkeypatch.setattr(memory, "device_bytes", lambda: h100.USABLE)
