"""Every public name is used by a test in this folder, so a new function cannot go unchecked."""

import ast
import inspect
from pathlib import Path

import jaxscreen as js
from jaxscreen.core.plan import Plan

# These draw on the host and need matplotlib, which is not a core dependency.
PLOTS = {f"js.apps.plot_{name}" for name in ("barycenters", "cycle", "matching", "plan")}


def attributes_in_use():
    """Returns every dotted name in the code of the other files, such as `js.apps.mds`."""
    paths = set(Path(__file__).parent.glob("*.py")) - {Path(__file__)}
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_text())))
    return {ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)}


def public_callables():
    """Returns the dotted names of the public functions and classes."""
    inner = "apps", "costs", "gaussians", "soft"
    modules = {"js": js} | {f"js.{name}": getattr(js, name) for name in inner}
    return {
        f"{prefix}.{name}"
        for prefix, module in modules.items()
        for name in module.__all__
        if callable(getattr(module, name))
    }


def methods_for_users(kind):
    """Returns the methods of a kind of plan, or of a subclass, that start a compiled program."""
    methods = inspect.getmembers(kind, inspect.isfunction)
    sources = {name: inspect.getsource(f) for name, f in methods if not name.startswith("_")}
    own = {name for name, source in sources.items() if "._call(" in source or " _run(" in source}
    return own.union(*map(methods_for_users, kind.__subclasses__()))


def test_every_public_function_is_checked():
    assert public_callables() - attributes_in_use() == PLOTS


def test_every_method_of_a_plan_is_checked():
    methods = methods_for_users(Plan)
    used = {name.rpartition("plan.")[2] for name in attributes_in_use() if "plan." in name}
    assert {"dense", "top_k", "bcoo"} <= methods
    assert not methods - used
