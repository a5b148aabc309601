"""The tests marked `quick`, which are those of `make test`, call every public function."""

import ast
import inspect
from pathlib import Path

import pytest

import jaxscreen as js
from tests.invariances import test_contract


def names_in_quick_tests():
    """Returns dotted names such as `js.pad` and `apps.mds`, from their code and parameters."""
    modules = (ast.parse(x.read_text("utf-8")) for x in Path(__file__).parent.rglob("test_*.py"))
    functions = (x for module in modules for x in module.body if isinstance(x, ast.FunctionDef))
    quick = (x for x in functions if "pytest.mark.quick" in map(ast.unparse, x.decorator_list))
    return {
        ast.unparse(x) for test in quick for x in ast.walk(test) if isinstance(x, ast.Attribute)
    }


@pytest.mark.quick
def test_every_public_function_has_a_quick_test():
    assert pytest.mark.quick.mark in test_contract.test_a_disguise_changes_no_answer.pytestmark
    contracts = {x if x.startswith("apps.") else f"js.{x}" for x in test_contract.CONTRACTS}
    modules = {"js": js, "apps": js.apps}
    modules |= {f"js.{name}": getattr(js, name) for name in ("costs", "gaussians", "soft")}
    public = {
        f"{prefix}.{name}"
        for prefix, module in modules.items()
        for name in module.__all__
        if callable(member := getattr(module, name)) and not inspect.isclass(member)
    }
    assert not public - contracts - names_in_quick_tests()
