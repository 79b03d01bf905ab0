"""What a release promises, read from whichever spjax is imported.

    python -m tests.api.snapshot tests/api/RELEASE.json

Run it once, on a checkout of the release, and name the file for its commit.
"""

import argparse
import ast
import contextlib
import dataclasses
import inspect
import json
import os
import re
import shlex
import sys
import tempfile
import textwrap
import typing
from pathlib import Path
from unittest import mock

import numpy as np

import spjax as sp
from spjax.cli import main

# Every member of these is promised. Of any other class, its fields and what the manual names.
DATA = """Window PointPattern Patterns Raster TimeSeries CaseControl PresenceBackground limits
    Band Comparison CrossK Curve Envelope HeldOut HypothesisTest LassoPath MeanIntensity
    PathIntegral RelativeRisk RescaledTimes RiskTest Roc SmoothedMarks Surface Warp"""
# Only the package builds these, so their constructors are not promised.
RESULTS = """Fit Fits Posterior Profile Bootstrap Residuals KernelIntensity PersistentChains
    Forecast BoundPattern Simulator"""
# What the guides name, on whichever class has it.
IN_MANUAL = """pair_correlation k_function reach log_factor log_prob params greatest_scale
    spectral_density offspring_density correlation profile log_conditional log_bound statistics
    coefficients hierarchy replace"""
NEIGHBOURHOOD = {"squared", "distance", "only", "first", "closest", "walls"}
OPERATORS = {"__call__", "__len__", "__iter__", "__getitem__", "__enter__", "__exit__", "__eq__"}
# The classes that are not exported: what returns each, and the members promised, if not all.
RETURNED = {
    "simulate": None,
    "Fit.summary": None,
    "Residuals.against": None,
    "log_constant_ratio": ("value", "error"),
    "distance_to": ("__call__",),
    "interpolate": ("__call__",),
    "read_regions": ("__call__",),
    "prepare": ("with_covariates", "weighted", "moved"),
    "chain": ("init", "step", "run"),
    "chain().init": ("overflow", "invalid"),
}

PLACE = "--window 0,10,0,10"
IMAGES = "--by image --types kind --distances 0.5,1"
COMMANDS = [
    "--version",
    "--help",
    "info trees.csv --json",
    "info gaps.csv --json",
    "info plot.geojson --json",
    "info elev.asc --json",
    "info soil.tif --json",
    f"info types.csv {PLACE} --json",
    f"info sizes.csv {PLACE} --json",
    f"fit trees.csv {PLACE} --covariate elev=elev.asc --trend elev --save f.spjax --json",
    "info f.spjax --json",
    "check f.spjax -n 19 --json",
    "simulate f.spjax -o drawn.csv",
    f"simulate {PLACE} --intensity 0.5 -n 2",
    f"fit trees.csv {PLACE} --trend s(x) --json",
    f"fit trees.csv {PLACE} --model strauss --r 0.5 --json",
    f"fit trees.csv {PLACE} --model strauss --r 0.4,0.6 --json",
    f"fit dated.csv {PLACE} --marks none --time t --period 0,10 --save t.spjax --json",
    "info t.spjax --json",
    "forecast t.spjax --until 12 -n 19 --json",
    "forecast t.spjax --until 5",
    "forecast f.spjax --until 12",
    f"pairs cells.csv {PLACE} {IMAGES} --json",
    f"pairs cells.csv {PLACE} {IMAGES} --group stage --model multitype-strauss --r 1 --json",
    f"pairs cells.csv {PLACE} --by absent --types kind --distances 1",
    "fit trees.csv --window 0,5,0,10 --outside drop --json",
    "fit trees.csv --window 0,5,0,10",
    "fit trees.csv",
    f"fit absent.csv {PLACE}",
    f"fit trees.csv {PLACE} --model absent",
    f"fit trees.csv {PLACE} --absent",
    "absent",
]


def resolve(path):
    """The object at `sp.PATH`. In a path, `f()` is the unexported class that `f` returns."""
    found = sp
    for name in path.split("."):
        found = getattr(found, name.removesuffix("()"))
        if name.endswith("()"):
            returned = inspect.signature(found).return_annotation
            options = typing.get_args(returned) or [returned]
            (found,) = [own for own in options if own.__name__ not in sp.__all__]
    return found


def arguments_of(function):
    """Each argument's name, kind and default."""
    found = []
    for own in inspect.signature(function).parameters.values():
        if own.name not in ("self", "cls") and not own.name.startswith("_"):
            default = "" if own.default is own.empty else f"={_shown(own.default)}"
            found.append(f"{own.kind.name.lower()} {own.name}{default}")
    return found


def _shown(default):
    if dataclasses.is_dataclass(default):
        return f"{type(default).__name__}()"
    return getattr(default, "__name__", None) or repr(default)


def members_of(cls):
    """Each public member: a method's arguments, or None for an attribute."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("spjax"):
            names = [*vars(base), *vars(base).get("__annotations__", ()), *_assigned(base)]
            public = [name for name in names if not name.startswith("_") or name in OPERATORS]
            found |= {name: _member(cls, name) for name in public}
    return dict(sorted(found.items()))


def _member(cls, name):
    is_field = name in getattr(cls, "__dataclass_fields__", ())
    own = None if is_field else getattr(cls, name, None)
    if not (inspect.isfunction(own) or inspect.ismethod(own)):
        return None
    return [] if name in OPERATORS else arguments_of(own)


def _assigned(cls):
    """The attributes that a class's methods give to `self`."""
    methods = [own for own in vars(cls).values() if inspect.isfunction(own)]
    for method in methods:
        if Path(method.__code__.co_filename).is_relative_to(Path(sp.__file__).parent):
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(method)))):
                is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if is_set and ast.unparse(node.value) == "self":
                    yield node.attr


def _promise(path, wanted=None):
    own = resolve(path)
    if inspect.ismodule(own):
        return {}
    if not isinstance(own, type):
        return {"arguments": arguments_of(own)}
    if issubclass(own, BaseException):
        return {"base": own.__base__.__name__}
    members = members_of(own)
    is_result = path in RESULTS.split() or path.endswith("()")
    if not (is_result or path in DATA.split() or path.startswith("datasets.")):
        wanted = set(getattr(own, "__dataclass_fields__", ())) | _in_manual(own)
        wanted |= NEIGHBOURHOOD if path == "Neighbourhood" else set()
        wanted |= {"__call__"} if path in ("Ridge", "Lasso", "Roughness") else set()
    if wanted is not None:
        members = {name: own for name, own in members.items() if name in wanted}
    return ({} if is_result else {"arguments": arguments_of(own.__init__)}) | {"members": members}


def _in_manual(cls):
    """The names in the guides, and those in the docstring that the reference shows for `cls`."""
    quoted, listed = r"`(\w+)[`(]", r"(?m)^ +(\w+):"
    docstring = cls.__doc__ or ""
    return {*IN_MANUAL.split(), *re.findall(quoted, docstring), *re.findall(listed, docstring)}


def library():
    paths = [*sp.__all__, *(f"datasets.{name}" for name in sp.datasets.__all__)]
    found = {path: _promise(path) for path in paths}
    return found | {f"{path}()": _promise(f"{path}()", own) for path, own in RETURNED.items()}


def flags():
    """For each command, what each flag and positional argument takes."""
    parsers = []

    def caught(parser, *_):
        parsers.append(parser)
        raise KeyboardInterrupt

    with mock.patch.object(argparse.ArgumentParser, "parse_args", caught):
        main([])
    (commands,) = [own.choices for own in parsers[0]._actions if isinstance(own.choices, dict)]
    return {
        name: {
            flag: _takes(action)
            for place, action in enumerate(sorted(parser._actions, key=_is_flag))
            for flag in action.option_strings or [f"argument {place + 1}"]
        }
        for name, parser in commands.items()
    }


def _is_flag(action):
    return bool(action.option_strings)


def _takes(action):
    return {
        "values": 1 if action.nargs is None else action.nargs,
        "type": getattr(action.type, "__name__", None),
        "repeats": isinstance(action, argparse._AppendAction),
        "required": action.required,
        "default": str(action.default),
        "choices": action.choices and list(action.choices),
    }


def catalogue():
    """The names that --model and --method take, and the class behind each."""
    from spjax.cli.catalogue import METHODS, MODELS

    return {
        flag: {name: getattr(cls, "__name__", None) for name, cls in table.items()}
        for flag, table in (("--model", MODELS), ("--method", METHODS))
    }


def outcomes(commands):
    """Each command's exit status, and the keys and types of any JSON. They are run in turn."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.dict(os.environ),
    ):
        _write_inputs()
        return {command: _outcome(command) for command in commands}


def _outcome(command):
    words = shlex.split(command)
    failures = {"interrupted": KeyboardInterrupt, "closed-pipe": BrokenPipeError}
    with contextlib.ExitStack() as stack:
        if words[0] in failures:
            stack.enter_context(mock.patch.object(sp, "load", side_effect=failures[words.pop(0)]))
        words += ["--no-cache"] * (words[0] in ("fit", "check", "simulate", "pairs", "forecast"))
        stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open("out", "w"))))
        stack.enter_context(contextlib.redirect_stderr(stack.enter_context(open("err", "w"))))
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
    printed = json.loads(Path("out").read_text()) if "--json" in words and not status else {}
    return {"status": status, "json": {key: type(own).__name__ for key, own in printed.items()}}


def _write_inputs():
    rng, window = np.random.default_rng(0), sp.Window.rectangle(0, 10, 0, 10)
    xy, centres = rng.uniform(0, 10, (40, 2)), np.arange(0.5, 10)
    marks = {"trees": None, "types": np.resize(["a", "b"], 40), "sizes": rng.random(40)}
    for name, own in marks.items():
        sp.write_points(f"{name}.csv", sp.PointPattern(xy, window, own))
    values = np.add.outer(centres, centres)
    sp.write_raster("elev.asc", sp.Raster(values, x=centres, y=centres))
    sp.write_raster("soil.tif", sp.Raster(values > 9, x=centres, y=centres, levels=["a", "b"]))
    dated = [f"{x},{y},{t}" for x, y, t in rng.uniform(0, 10, (40, 3))]
    Path("dated.csv").write_text("\n".join(["x,y,t", *dated]))
    cells = [
        f"{x},{y},{k % 6},{'ab'[k // 6 % 2]},{('early', 'late')[k % 2]}"
        for k, (x, y) in enumerate(rng.uniform(0, 10, (360, 2)))
    ]
    Path("cells.csv").write_text("\n".join(["x,y,image,kind,stage", *cells]))
    Path("gaps.csv").write_text("x,y\n1,2\n3,\n4,5\n")
    ring = [[9, 56], [9.1, 56], [9.1, 56.1], [9, 56]]
    Path("plot.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))


if __name__ == "__main__":
    stopped = ["interrupted info f.spjax", "closed-pipe info f.spjax"]
    parts = {
        "library": library(),
        "flags": flags(),
        "catalogue": catalogue(),
        "outcomes": outcomes([*COMMANDS, *stopped]),
    }
    sections = []
    for part, entries in parts.items():
        lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        sections.append(f' "{part}": {{\n{lines}\n }}')
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(sections) + "\n}\n")
