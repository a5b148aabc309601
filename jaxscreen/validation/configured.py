"""A solver with its options, as an argument of a jitted function."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxscreen.numerics.trees import pytree, static

# Options that are numbers to compute with. Any other that is not an array sets up the program.
_TRACED = ("epsilon", "rho", "tol", "max_iter", "min_inner", "inner", "init")


@pytree
class Configured:
    """`functools.partial`, split so that new values of its numbers do not recompile."""

    values: dict[str, Any]
    function: Callable[..., Any] = static()
    choices: tuple[tuple[str, Any], ...] = static()

    @classmethod
    def of(cls, solver: Any, **options: Any) -> "Configured":
        if isinstance(solver, Configured) or (
            isinstance(solver, functools.partial) and not solver.args
        ):
            options = solver.keywords | options
            solver = solver.function if isinstance(solver, Configured) else solver.func
        if not callable(solver):
            raise ValueError(f"`solver` must be a function such as js.sinkhorn; got {solver!r}")
        values = {}
        choices = {}
        for name, value in sorted(options.items()):
            if name in _TRACED or isinstance(value, (jax.Array, np.ndarray)):
                values[name] = float(value) if type(value) is int else value
            else:
                choices[name] = tuple(value) if isinstance(value, list) else value
        # The text keeps a count of 1 apart from a fraction of 1.0, which compare equal.
        return cls(values, solver, tuple((k, (v, repr(v))) for k, v in choices.items()))

    @property
    def keywords(self) -> dict[str, Any]:
        return {name: value for name, (value, _) in self.choices} | self.values

    def takes(self, keyword: str) -> bool:
        return keyword in inspect.signature(self.function).parameters

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **(self.keywords | options))


def given(**options: Any) -> dict[str, Any]:
    """Returns the options that are not None, so that a solver keeps its defaults for the rest."""
    return {name: value for name, value in options.items() if value is not None}
