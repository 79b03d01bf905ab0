"""The rules of docs/architecture.md that a program can hold."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
# A module may import from its own line, and from those below it.
LAYERS = [
    {"__main__"},
    {"cli"},
    {""},  # the package's own exports
    {"api", "datasets"},
    {"results"},
    {"io", "plot"},
    {"diagnostics"},
    {"inference"},
    {"simulation"},
    {"models"},
    {"geometry"},
    {"numerics"},
    {"_jax"},
    {"bounds", "display", "errors", "progress", "version"},
]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "spjax").rglob("*.py")
}


def layer(module):
    package = [*module.split("."), ""][1]
    return next(k for k, names in enumerate(LAYERS) if package in names)


def imported(node, *, for_types):
    """The modules that a tree imports, inside functions too."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        for alias in node.names:
            inner = f"{node.module}.{alias.name}"
            yield inner if inner in TREES else node.module
    elif for_types or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child, for_types=for_types)


def test_imports_run_one_way():
    upward = [
        (module, other)
        for module, tree in TREES.items()
        for other in imported(tree, for_types=True)
        if other in TREES and layer(other) < layer(module)
    ]
    assert not upward


def test_no_modules_import_each_other():
    graph = {name: set(imported(tree, for_types=False)) - {name} for name, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(TREES)


def test_unstable_jax_names_are_in_one_module():
    unstable = re.compile(
        r"jax\.(_src|core|experimental|extend|custom_batching|enable_x64|shard_map)\b"
    )
    found = [name for name, tree in TREES.items() if unstable.search(ast.unparse(tree))]
    assert found == ["spjax._jax.compat"]


def test_covariates_are_bound_at_the_public_call():
    binders = {"spjax.geometry.observations", "spjax.geometry.covariates"}
    binders |= {"spjax.geometry.features.tables"}
    for name, tree in TREES.items():
        if layer(name) > layer("spjax.io") and name not in binders:
            arguments = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
            assert "covariates" not in arguments, name


def test_the_engine_asks_for_no_family_by_its_class():
    families = {"Poisson", "Gibbs", "LGCP", "MultivariateLGCP", "MixedPoisson", "Thomas"}
    families |= {"Strauss", "MultitypeStrauss", "SplinePotential", "InfluenceZones", "Hybrid"}
    for name, tree in TREES.items():
        if re.match(r"spjax\.(api|results|plot|diagnostics|inference|simulation)", name):
            for node in ast.walk(tree):
                if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                    assert not families & set(re.findall(r"\w+", ast.unparse(node.args[1]))), name
