"""What every barycenter function returns."""

import dataclasses

from jax import Array

from jaxscreen.barycenters.inputs import Potentials
from jaxscreen.core.status import has_converged
from jaxscreen.numerics.trees import pytree


@pytree
class Barycenter:
    """A barycenter.

    Attributes:
        histogram: its weights; in the grid's shape if the measures were.
        status: a `Status`, as an integer array.
        n_iter: sweeps used; for `free_barycenter`, updates of the points.
        error: on a fixed support, the mean over the inputs of the L1 marginal error of their
            plans, relative to the mass. With `debias`, an estimate of the histogram's relative L1
            distance from the true one. For `free_barycenter`, the root-mean-square length of the
            last move, relative to the radius of the clouds.
        epsilon: the epsilon used.
        points: the support from `free_barycenter`, otherwise None.
        potentials: what `init=` starts from.
    """

    histogram: Array
    status: Array
    n_iter: Array
    error: Array
    epsilon: Array
    points: Array | None = None
    potentials: Potentials | None = dataclasses.field(default=None, repr=False)

    @property
    def converged(self) -> Array:
        """Whether `tol` is met, all outputs are finite, and a debiased `error` is at most 0.01."""
        return has_converged(self.status)
