"""Matrix factorisations that are safe under `vmap`, and whose derivatives keep full precision.

JAX's own derivative rules multiply at the default precision, and would batch their LAPACK calls.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.device import profile
from jaxscreen.numerics.batching import unbatched_on_cpu
from jaxscreen.numerics.floats import Pair, safe_divide
from jaxscreen.numerics.programs import is_on_mesh
from jaxscreen.numerics.sums import dot

_MOST_WRITTEN_OUT = 8  # unknowns; the written-out program grows with their cube


@jax.jit  # so that it is traced once
def _eliminate_scalars(system: Array) -> Array:
    """Returns `eliminate`, written out on the upper triangle. That is one launch on a GPU."""
    rows = [list(row[k:]) for k, row in enumerate(system)]
    ratios = []
    while rows:
        (pivot, *rest), *rows = rows
        ratios.append([x / pivot for x in rest])
        for k, row in enumerate(rows):
            row[:] = [x - rest[k] * y for x, y in zip(row, ratios[-1][k:], strict=True)]
    solution: list[Array] = []
    for *factors, right in reversed(ratios):
        solution.insert(0, right - sum(map(jnp.multiply, factors, solution)))
    return jnp.stack(solution)


def eliminate(system: Array) -> Array:
    """Returns the solution of a small positive definite system, given as an augmented matrix.

    This is Gauss-Jordan elimination. Plain array operations batch and shard well, where LAPACK is
    called once per member.
    """
    size = len(system)
    if size <= _MOST_WRITTEN_OUT and not profile().is_cpu:
        return _eliminate_scalars(system)

    def clear(k: Array, system: Array) -> Array:
        row = lax.dynamic_index_in_dim(system, k, 0, allow_negative_indices=False)
        row = row / lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(system, k, 1, allow_negative_indices=False)
        return jnp.where((jnp.arange(size) == k)[:, None], row, system - column * row)

    return lax.fori_loop(0, size, clear, system)[:, -1]


def _by_cholesky(matrix: Array, right: Array) -> Array:
    """Returns the solution of a positive definite system, by its Cholesky factor."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    solve = partial(lax.linalg.triangular_solve, lower, left_side=True, lower=True)
    return solve(solve(right[:, None]), transpose_a=True)[:, 0]


def solve_positive(matrix: Array, right: Array) -> Array:
    """Returns the solution of a positive definite system. It has no derivative."""
    if not is_on_mesh(matrix):
        return unbatched_on_cpu(_by_cholesky)(matrix, right)
    # Taking one member at a time would gather a sharded batch.
    return lax.platform_dependent(
        matrix, right, cpu=lambda *x: eliminate(jnp.column_stack(x)), default=_by_cholesky
    )


@unbatched_on_cpu
def left_singular_vectors(matrix: Array) -> Array:
    """Returns the left singular vectors, by falling singular value. They have no derivative."""
    return jnp.linalg.svd(matrix, full_matrices=False)[0]


@jax.custom_jvp
def triangular_inverse(lower: Array) -> Array:
    """Returns the inverse of a lower triangular matrix."""
    solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True)
    return unbatched_on_cpu(lambda x: solve(x, jnp.eye(len(x), dtype=x.dtype)))(lower)


@triangular_inverse.defjvp
def _triangular_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    inverse = triangular_inverse(*primals)
    return inverse, -dot(dot(inverse, tangents[0]), inverse)


@jax.custom_jvp
def pseudo_inverse(matrix: Array) -> Array:
    """Returns the Moore-Penrose inverse of a matrix with independent columns."""
    with jax.default_matmul_precision("highest"):
        return unbatched_on_cpu(lambda x: jnp.linalg.pinv(x))(matrix)


@pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    (matrix,) = primals
    (change,) = tangents
    inverse = pseudo_inverse(*primals)
    outside = change.T - dot(dot(change.T, matrix), inverse)
    return inverse, dot(dot(inverse, inverse.T), outside) - dot(dot(inverse, change), inverse)


@jax.custom_jvp
def orthonormal(matrix: Array) -> Array:
    """Returns the Q of a thin QR factorisation."""
    return unbatched_on_cpu(lambda x: jnp.linalg.qr(x)[0])(matrix)


@orthonormal.defjvp
def _orthonormal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    q = orthonormal(*primals)
    change = dot(tangents[0], pseudo_inverse(dot(q.T, *primals)))
    within = dot(q.T, change)
    turn = jnp.tril(within, -1)
    return q, change + dot(q, turn - turn.T - within)


@jax.custom_jvp
def eigenpairs(matrix: Array) -> Pair:
    """Returns the rising eigenvalues of a symmetric matrix, and its eigenvectors."""
    return unbatched_on_cpu(lambda x: tuple(jnp.linalg.eigh(x)))(matrix)


@eigenpairs.defjvp
def _eigenpairs_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    values, vectors = eigenpairs(*primals)
    change = dot(vectors.T, dot((tangents[0] + tangents[0].T) / 2, vectors))
    turn = safe_divide(change, values[None] - values[:, None])
    return (values, vectors), (jnp.diagonal(change), dot(vectors, turn))
