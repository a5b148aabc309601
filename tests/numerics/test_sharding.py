"""Several devices and several processes give the one-device result."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.on_a_mesh import CHECKS


def run(*commands):
    """The output of each `on_a_mesh` command, run side by side."""
    # A proxy would take the coordinator's traffic off the loopback address.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.on_a_mesh", *command.split()],
            cwd=Path(__file__).parents[2],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for command in commands
    ]
    try:
        return [process.communicate(timeout=800)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def on_four_devices(request):
    """The output of one process that runs the selected checks, so that they share their traces."""
    items = (
        x for x in request.session.items if getattr(x, "originalname", "") == "test_on_four_devices"
    )
    return run(" ".join(["devices", *(x.callspec.params["name"] for x in items)]))[0]


@pytest.mark.parametrize("name", [check.__name__ for check in CHECKS])
def test_on_four_devices(name, on_four_devices):
    assert f"passed {name}\n" in on_four_devices, on_four_devices
    assert "checked 4 of 4 devices" in on_four_devices, on_four_devices


def test_rows_sharded_over_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    for output in run(f"hosts {port} 0", f"hosts {port} 1"):
        assert "checked 2 of 4 devices" in output, output
