"""The three kinds of point that the solvers tell apart. Other modules use only these words.

A point is a row or a column. The kernel sum of row i is `s[i] = sum_j K[i, j] * b[j] * v[j]`, and
that of a column likewise. The bounds are those of `numerics.floats.limits`.

| Kind | Definition | Why it matters |
|---|---|---|
| reachable | some `C[i, j] < FORBIDDEN` with `b[j] > 0` | no scaling gives any other point mass |
| in range | `exp(low) <= s[i] <= exp(high)` | any other sum has lost terms, or holds a capped one |
| light | its share of the mass is below a threshold | the marginal error cannot see it |

The threshold is `rounding / n` for one of n points, as in `is_light`. For a set of points it is
`Scaling.negligible`, which applies to their total mass.

The sweeps do not wait for a light point that is out of range, or whose scaling has drifted. They
flag it as `unsettled`, and `optimum.with_light_points` finds its potential afterwards.
"""

from jax import Array

from jaxscreen.numerics.floats import limits


def is_light(masses: Array) -> Array:
    """Returns which points are so light that n of them would be lost in the rounding of 1."""
    return masses < limits(masses).rounding / masses.size
