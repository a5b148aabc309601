"""From a validated problem and its kernel to the caller's Barycenter."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxscreen.barycenters.debias import SETTLED, solve_debiased
from jaxscreen.barycenters.derivative import histogram_of
from jaxscreen.barycenters.inputs import Inputs, Potentials
from jaxscreen.barycenters.problem import BarycenterProblem
from jaxscreen.barycenters.result import Barycenter
from jaxscreen.barycenters.solve import Answer, Start, coarse_start, solve
from jaxscreen.core.kernel import Kernel
from jaxscreen.core.status import Status, final_status
from jaxscreen.eager.results import Finalized
from jaxscreen.numerics.batching import in_groups
from jaxscreen.numerics.floats import nan_if, safe_log
from jaxscreen.numerics.trees import is_traced
from jaxscreen.validation import checks
from jaxscreen.validation.weights import kept_positive

_UNSETTLED = (
    "found debiasing too ill-conditioned at this epsilon to fix the histogram, which may be off "
    "by {:.2g} or more in L1. Lower `epsilon` towards the cost between neighbouring bins"
)


def _find(inputs: Inputs, tol: Array, max_iter: Array, init: Potentials | None) -> Answer:
    start = Start(inputs.adapted(init)) if init else coarse_start(inputs, tol, max_iter)
    return (solve_debiased if inputs.debias else solve)(inputs, tol, max_iter, start)


def inputs_of(
    problem: BarycenterProblem, kernel: Kernel, bad_cost: Array | bool
) -> tuple[Inputs, Array, Array]:
    """Returns the problem's normal form, its measures' mean mass, and an error code."""
    epsilon = problem.epsilon
    total_weight = checks.checked_mass(problem.weights)
    weights = problem.weights / total_weight
    inputs = Inputs(
        kernel, problem.measures, weights, epsilon, problem.rho, problem.stacked, problem.debias
    )
    masses = checks.checked_mass(problem.measures)[:, None]
    mass = masses.mean()
    error_code = checks.first_error(
        **checks.bad_geometry(problem.cost),
        **checks.bad_settings(epsilon, problem.rho, problem.tol, problem.max_iter),
        measures=jnp.isnan(mass),
        weights=jnp.isnan(total_weight),
        masses=inputs.balanced & jnp.any(masses - masses.T > problem.mass_slack * mass),
        cost=bad_cost,
    )
    measures = kept_positive(problem.measures, masses) / jnp.where(inputs.balanced, masses, 1)
    if inputs.power is not None:
        measures *= jnp.exp(-inputs.power * safe_log(measures, 0.0))
    return replace(inputs, measures=measures), mass, error_code


def barycenter_of(
    problem: BarycenterProblem, kernel: Kernel, bad_cost: Array | bool
) -> Finalized[Barycenter]:
    """Returns the barycenter on `kernel`, after checking the problem's values."""
    inputs, mass, error_code = inputs_of(problem, kernel, bad_cost)
    settings = problem.tol, jnp.where(error_code > 0, 0, problem.max_iter), problem.init
    answer = in_groups(_find, 8 * inputs.measures.size)(
        inputs.frozen(), *lax.stop_gradient(settings)
    )
    histogram = histogram_of(inputs, answer) * jnp.where(inputs.balanced, mass, 1)
    status = final_status(answer.status, answer.resolved, Status.APPROXIMATE)
    # The cost has been checked, so a NaN in the iteration comes from an overflow.
    status = jnp.where(status == Status.INVALID_INPUT, Status.STALLED, status)
    histogram = nan_if(histogram, error_code > 0).reshape(problem.shape)
    result = Barycenter(
        histogram, status, answer.n_iter, answer.error, problem.epsilon, None, answer.potentials
    )
    result, error_code = checks.finalize(result, error_code, ("histogram", "error"))
    # This histogram does not wait for the status, which the compiler can then often drop.
    distance = answer.error if problem.debias else None
    return Finalized(replace(result, histogram=histogram), error_code, distance)


def report(name: str, finalized: Finalized[Barycenter]) -> Barycenter:
    """Returns the barycenter for the caller, after raising or warning."""
    result, error_code, distance = finalized
    caution: str | None = checks.UNRESOLVED
    about = [Status.APPROXIMATE]
    if distance is not None and not is_traced(distance) and (off := float(distance)) > SETTLED:
        caution = _UNSETTLED.format(off) if off > 10 * SETTLED else None
        if caution:
            about.append(Status.STALLED)  # its usual cure, a higher epsilon, would make this worse
    checks.raise_or_warn(name, result.status, error_code, caution, about)
    return result
