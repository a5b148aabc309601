"""Run notebooks and store their outputs: `python notebooks/run.py [notebook ...]`."""

import base64
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from traitlets.config import Config

FOLDER = Path(__file__).parent


def shrink_figures(notebook):
    """Store each PNG with a palette, at about a third of its size."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if "image/png" in output.get("data", ()):
            picture = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"])))
            picture.convert("RGB").quantize(128).save(small := io.BytesIO(), "png", optimize=True)
            output.data["image/png"] = base64.b64encode(small.getvalue()).decode()


def execute(notebook):
    with tempfile.TemporaryDirectory() as sockets:
        # Local sockets, where the system has them, keep the kernel off the network.
        local = {"transport": "ipc", "ip": f"{sockets}/kernel"} if os.name == "posix" else {}
        NotebookClient(
            notebook,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": FOLDER}},
            config=Config({"KernelManager": local}),
        ).execute()


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        start, notebook = time.monotonic(), nbformat.read(path, 4)
        execute(notebook)
        shrink_figures(notebook)
        nbformat.write(notebook, path)
        print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
