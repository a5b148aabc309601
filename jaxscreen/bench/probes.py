"""The two limits of the roofline: how fast the device reads memory, and how fast it multiplies."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxscreen.bench import data, reference
from jaxscreen.bench.case import Case, divisible
from jaxscreen.bench.harness import Options
from jaxscreen.numerics.sums import dot

_CHECKED_ROWS = 16
_READS = {
    "a sum": lambda matrix, _: jnp.sum(matrix, axis=1),
    "matrix @ vector": dot,
    "vector @ matrix": lambda matrix, vector: dot(vector, matrix),
}


def _outer_sum(rows: Array, columns: Array) -> tuple[Array, Array]:
    return rows[:, None] + columns, jnp.ones_like(columns)


def bandwidth(options: Options) -> Iterator[Case]:
    """Yields three plain ways to read a matrix that is larger than any cache. The best counts."""
    n = divisible(options.points(2**14, 2048), options)
    line = data.uniform(0, n)
    exact = n * line.astype(float) + line.sum(dtype=float)
    size = n * n * np.dtype(options.dtype).itemsize
    for name, read in _READS.items():
        yield Case(
            name=f"reading {size / 2**20:.4g} MiB by {name}",
            function=read,
            split=(line,),
            shared=(line,),
            prepare=_outer_sum,
            error=lambda sums: reference.relative_error(sums, exact),
            limit=1e-4,
            work=size,
            unit="B",
            facts={"probe": "bandwidth", "flops": 2 * n * n, "bytes": size},
        )


def arithmetic(options: Options) -> Iterator[Case]:
    """Yields a product of square matrices. Their signs are mixed, so rounding does not cancel."""
    n = divisible(options.points(1024, 512), options)
    left, right = data.uniform(0, 2, n, n) - np.float32(0.5)

    def error(product: np.ndarray) -> float:
        exact = left[:_CHECKED_ROWS].astype(float) @ right
        return float(np.linalg.norm(product[:_CHECKED_ROWS] - exact) / np.linalg.norm(exact))

    size = 3 * n * n * np.dtype(options.dtype).itemsize
    yield Case(
        name=f"matrix product, n = {n}",
        function=dot,
        split=(left,),
        shared=(right,),
        error=error,
        limit=1e-5,
        work=2 * n**3,
        unit="FLOP",
        facts={"probe": "arithmetic", "flops": 2 * n**3, "bytes": size},
    )
