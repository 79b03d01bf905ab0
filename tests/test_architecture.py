"""The rules of docs/architecture.md that a program can hold."""

import ast
import graphlib
import importlib
import re
from pathlib import Path

import spjax as sp
from spjax.models.parameters import Parametrised
from spjax.models.trends.base import Trend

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
    {"arguments", "bounds", "display", "errors", "progress", "version"},
]
METHODS = (
    "engine",
    "priors",
    "first_order",
    "second_order",
    "latent",
    "hawkes",
    "monte_carlo",
    "mcmc",
)
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "spjax").rglob("*.py")
}


def layer(module):
    package = [*module.split("."), ""][1]
    return next(k for k, names in enumerate(LAYERS) if package in names)


def imported(tree):
    """The package's modules that a tree imports, inside functions and for types too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom) and node.module in TREES:
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in inner)


def test_imports_run_one_way():
    upward = [
        (module, other)
        for module, tree in TREES.items()
        for other in imported(tree)
        if layer(other) < layer(module)
    ]
    assert not upward


def test_each_package_of_methods_imports_only_from_those_before_it():
    def place(module):
        package = re.match(r"spjax\.inference\.(\w+)", module)
        return METHODS.index(package[1]) if package and package[1] in METHODS else None

    forward = [
        (module, other)
        for module, tree in TREES.items()
        for other in imported(tree)
        if None not in (place(module), place(other)) and place(other) > place(module)
    ]
    assert not forward


def test_no_modules_import_each_other():
    graph = {name: set(imported(tree)) - {name} for name, tree in TREES.items()}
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


def test_neighbours_come_through_the_domain():
    """A trend's list of nearby plants is no pattern's, and has no domain."""
    searches = re.compile(r"\b(close_pairs|cross_pairs|pairs_in_cylinder)\(")
    found = {name for name, tree in TREES.items() if searches.search(ast.unparse(tree))}
    outside = {name for name in found if not name.startswith("spjax.geometry.")}
    assert outside == {"spjax.models.trends.latent"}


# The bases that state a capability or a fast path. Any module may ask for one.
CAPABILITIES = {"Model", "Cluster", "Covariance", "Formula", "Trend"}
CAPABILITIES |= {"LogLinearInteraction", "LinearPair", "StepInteraction"}
CAPABILITIES |= {name for name in sp.__all__ if name.startswith("Has")}
# The families that have a method, a sampler or results of their own, and who may ask for them.
FAMILIES = {
    "Hawkes": (
        "api.checks.comparison",
        "api.posterior",
        "inference.matching",
        "inference.mcmc.job",
        "inference.hawkes.",
        "plot.time",
        "results.methods.",
        "results.time.",
        "simulation.padded.simulator",
        "simulation.setup",
    ),
    "MultitypeGeyer": ("inference.first_order.many_types.",),
    "Separable": ("inference.second_order.space_time.method", "simulation.direct.fields"),
    "SpaceTimeStrauss": ("inference.first_order.space_time", "simulation.setup"),
    "Voronoi": ("api.posterior", "inference.mcmc.job", "inference.mcmc.sample"),
}


def test_the_engine_asks_for_no_other_family_by_its_class():
    asked = set()
    for name, tree in TREES.items():
        if re.match(r"spjax\.(api|results|plot|diagnostics|inference|simulation)", name):
            scope = vars(importlib.import_module(name))
            for word in classes_tested(tree):
                is_class = isinstance(scope.get(word), type)
                if is_class and issubclass(scope[word], Parametrised | Trend):
                    asked.add((word, name.removeprefix("spjax.")))
    asked = {(word, name) for word, name in asked if word not in CAPABILITIES | {"Parametrised"}}
    assert not {(word, name) for word, name in asked if not name.startswith(FAMILIES.get(word, ()))}
    assert {word for word, _ in asked} == set(FAMILIES)


def classes_tested(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            yield from re.findall(r"\w+", ast.unparse(node.args[1]))
