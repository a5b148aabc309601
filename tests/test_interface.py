"""Released names and keywords stay, and imports point one way."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest

import jaxscreen as js
from jaxscreen.core.kernel import Kernel
from jaxscreen.scale.search import Searching

pytestmark = pytest.mark.quick

SOLVER = "cost a b * epsilon tol max_iter"
BARYCENTER = "cost measures weights * epsilon rho tol max_iter"
VIDEO = "eta epsilon rho solver pool stride progress"

# Positional arguments in their order, then keywords.
RELEASED = {
    js.sinkhorn: f"{SOLVER} rho regularizer init",
    js.screenkhorn: f"{SOLVER} budget method repair",
    js.spar_sink: f"{SOLVER} key samples sampling rho regularizer",
    js.nys_sink: f"{SOLVER} key rank rho regularizer robust",
    js.greenkhorn: SOLVER,
    js.low_rank: f"{SOLVER} key rank inner min_inner init",
    js.PointCloud: "x y cost chunk *",
    js.Grid: "shape spacing cost *",
    js.Factored: "left right *",
    js.factorize: "cost * rank key samples",
    js.costs.wfr: "eta scale *",
    js.divergence: "cost a b * epsilon rho solver tol return_solutions",
    js.wfr_distance: "cost a b * epsilon rho solver tol",
    js.pairwise: "cost measures others * solver batch_size progress options",
    js.pad: "clouds weights *",
    js.barycenter: f"{BARYCENTER} debias",
    js.spar_barycenter: f"{BARYCENTER} key samples sampling",
    js.nys_barycenter: f"{BARYCENTER} key rank",
    js.free_barycenter: "clouds masses weights * init epsilon tol max_iter",
    js.certify: "solution *",
    js.wasserstein: "cost a b * rtol max_iter",
    js.memory_limit: "gib *",
    js.apps.wda: "x labels * dimension epsilon solver init tol max_iter progress",
    js.apps.adapt: "x labels y a b * epsilon strength steps cost solver progress",
    js.apps.transfer_colors: "source target * key pixels epsilon solver",
    js.apps.frame_distances: f"video * {VIDEO}",
    js.apps.end_diastole: f"video systole * period {VIDEO}",
    js.apps.mds: "distances dimension *",
    js.apps.plot_plan: "solution axes *",
    js.apps.plot_matching: "solution x y axes * lines",
    js.apps.plot_barycenters: "barycenters axes * titles",
    js.apps.plot_cycle: "distances axes *",
}

# Lowest first. Any other module is built on solvers, and comes between them and the `TOP`.
LAYERS = "device numerics", "geometry", "costs core", "scale", "validation", "eager", "solvers"
TOP = "apps", "bench", "__init__"


@pytest.mark.parametrize("function", RELEASED, ids=lambda function: function.__name__)
def test_released_arguments_stay(function):
    positional, keywords = (part.split() for part in RELEASED[function].split("*"))
    names = list(inspect.signature(function).parameters)
    assert names[: len(positional)] == positional and set(keywords) <= set(names)


def test_every_kernel_with_a_search_of_its_own_is_asked_for_it():
    def family(kind):
        return [kind, *(x for child in kind.__subclasses__() for x in family(child))]

    searching = {kind for kind in family(Kernel) if hasattr(kind, "search")}
    assert searching == set(family(Searching))


def imports():
    """The modules of the package, each with those of them that it imports."""
    package = Path(js.__file__).parent
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {x if x in paths else node.module for x in inner}
    return graph


def test_imports_point_down():
    def layer(module):
        folder = f"{module}.__init__".split(".")[1]
        lower = (k for k, names in enumerate(LAYERS) if folder in names.split())
        return next(lower, len(LAYERS) + (folder in TOP))

    for module, imported in imports().items():
        assert not [x for x in imported if layer(x) > layer(module)], module


def test_imports_have_no_cycle():
    order = list(graphlib.TopologicalSorter(imports()).static_order())
    assert order.index("jaxscreen.core.sweep") < order.index("jaxscreen.core.sinkhorn")
