"""Reading the static fields of an export, which format 1 holds as pickles.

A pickle can call any function that it names. This reader builds only the few types that static
fields hold. The one other thing that they name is a cost function, which is looked up and not run.
"""

import io
import pickle
import pkgutil
import sys
from typing import Any

# Each name that a pickle may call, with what is called in its place.
_CONSTRUCTORS = {
    "numpy:dtype": "numpy:dtype",
    "jaxscreen.scale.grids.tiling:Tiling": "jaxscreen.scale.grids.tiling:Tiling",
    "jaxscreen.geometry.costs:_Function": "jaxscreen.geometry.costs:_Function",
    "jaxscreen.geometry.custom:_formula_of": "jaxscreen.geometry.custom:_StoredFormula",
}


class _Inert:
    """Stands for a function. A pickle can neither call it nor set its attributes."""

    __slots__ = ()

    def __call__(self, *_: object) -> None:
        raise TypeError


class _Rehearsal(pickle.Unpickler):
    """Reads a pickle with an inert object in place of each function."""

    def function(self, module: str, name: str) -> object:
        return _Inert()

    def find_class(self, module: str, name: str) -> object:
        if (path := _CONSTRUCTORS.get(f"{module}:{name}")) is None:
            return self.function(module, name)
        # A pickle can also set attributes, so it gets a class of its own.
        return type(name, (), {"__new__": lambda _, *x: pkgutil.resolve_name(path)(*x)})


class _Reader(_Rehearsal):
    """Reads a pickle that `_Rehearsal` has passed, with functions from imported modules."""

    def function(self, module: str, name: str) -> object:
        if module not in sys.modules:  # importing a module would run it
            raise ValueError(f"the export's cost is `{name}`; import `{module}` before loading it")
        return pkgutil.resolve_name(f"{module}:{name}")


def read_static(data: bytes) -> Any:
    """Returns the static fields of one node of an export."""
    try:
        _Rehearsal(io.BytesIO(data)).load()
    except (TypeError, AttributeError, pickle.UnpicklingError) as error:
        raise ValueError("the export holds an object that jaxscreen does not store") from error
    return _Reader(io.BytesIO(data)).load()
