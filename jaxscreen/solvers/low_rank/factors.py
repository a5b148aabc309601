"""Low-rank factors of a cost."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.core.blocks import Blocks
from jaxscreen.core.status import Status
from jaxscreen.geometry.factored import Factored
from jaxscreen.geometry.supports import Cost, CostLike, as_cost, numbers_in, shape_of
from jaxscreen.numerics.arrays import as_count, as_key, float_dtype
from jaxscreen.numerics.factorisations import left_singular_vectors, orthonormal, pseudo_inverse
from jaxscreen.numerics.floats import FORBIDDEN, Pair, limits, nan_if
from jaxscreen.numerics.programs import program, with_default_modes
from jaxscreen.numerics.sums import dot
from jaxscreen.scale.choose import as_blocks
from jaxscreen.validation import checks
from jaxscreen.validation.problem import narrow


@with_default_modes
def factorize(
    cost: CostLike, *, rank: int | None = None, key: Array | None = None, samples: int | None = None
) -> Factored:
    """Factors with `C ~ left @ right.T`.

    The squared Euclidean cost in d dimensions has exact factors of rank d + 2, which are
    returned whatever `rank` is. Any other cost goes through LR-Distance (Indyk et al., 2019;
    Algorithm 4 of Scetbon, Cuturi and Peyre, 2021), which is meant for metrics and reads
    O((n + m) * samples) entries.

    Args:
        cost: a finite cost.
        rank: the number of columns of the factors.
        key: a JAX random key.
        samples: rows and columns read in each step; by default `10 * rank`, and at least 100.

    >>> import jaxscreen as js
    >>> factors = js.factorize(js.PointCloud([0.0, 1.0], [3.0]))
    >>> (factors.left @ factors.right.T).tolist()
    [[9.0], [4.0]]
    """
    cost = as_cost(cost)
    cost, _ = narrow(cost, None, None, float_dtype(*numbers_in(cost)))
    if jax.eval_shape(lambda cost: as_blocks(cost).factors(), cost) is None:
        rank = min(as_count(rank, "rank"), *shape_of(cost))
        key = as_key(key)
        samples = (
            max(10 * rank, 100) if samples is None else max(rank, as_count(samples, "samples"))
        )
    else:
        rank = key = samples = None
    (left, right), error_code = _factorize(cost, key, rank, samples)
    checks.raise_or_warn("factorize", jnp.int32(Status.CONVERGED), error_code)
    return Factored(left, right)


@program("rank", "samples")
def _factorize(cost: Cost, key: Any, rank: Any, samples: Any) -> tuple[Pair, Array]:
    kernel = as_blocks(cost)
    left, right = kernel.factors() or _lr_distance(kernel, key, rank, samples)
    finite = (jnp.abs(left) < FORBIDDEN).all() & jnp.isfinite(right).all()
    error_code = checks.first_error(**checks.bad_geometry(cost), finite_cost=~finite)
    return (nan_if(left, error_code > 0), right), error_code


def _lr_distance(kernel: Blocks, key: Array, rank: int, t: int) -> tuple[Array, Array]:
    n, m = kernel.shape
    keys = jax.random.split(key, 5)

    def rows_of(rows: Array) -> Array:
        return kernel.take(rows, jnp.arange(m)).matrix()

    def columns_of(columns: Array) -> Array:
        return kernel.take(jnp.arange(n), columns).matrix()

    def draw(key: Array, scores: Array) -> tuple[Array, Array]:
        """`t` indices by their scores, and the factors that make the sample unbiased."""
        scores = lax.stop_gradient(scores) + limits(scores).tiny
        chosen = jax.random.choice(key, scores.size, (t,), p=scores / scores.sum())
        return chosen, jnp.sqrt(scores.sum() / (t * scores[chosen]))

    # By the triangle inequality, one row and one column bound the norms of all rows.
    i, j = jax.random.randint(keys[0], (1,), 0, n), jax.random.randint(keys[1], (1,), 0, m)
    row, column = rows_of(i)[0], columns_of(j)[:, 0]
    unit = lax.stop_gradient(jnp.max(jnp.abs(column)) + jnp.max(jnp.abs(row))) + limits(row).tiny
    row, column = row / unit, column / unit
    rows, scale = draw(keys[2], column**2 + row[j] ** 2 + jnp.mean(row**2))
    strip = rows_of(rows) / unit * scale[:, None]
    columns, scale = draw(keys[3], jnp.sum(strip**2, axis=0))
    # The directions that mix the sampled rows are held fixed under differentiation.
    directions = left_singular_vectors(lax.stop_gradient(strip[:, columns] * scale))
    right = orthonormal(dot(strip.T, directions[:, :rank]))
    columns = jax.random.choice(keys[4], m, (min(t, m),), replace=False)
    return dot(columns_of(columns), pseudo_inverse(right[columns]).T), right
