"""Every public docstring gives its arguments and its result, and an example that runs."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import spjax as sp
from spjax.geometry.pattern import PatternStack
from spjax.inference.first_order.data.prepared import Prepared
from spjax.results.checks.residuals import Lurking
from spjax.simulation.chains.chain import Chain
from tools.reference import MEMBERS, is_built_by_users, members

# Their members are written by users or called from such code, and the class's example shows them.
INTERFACES = {sp.Domain, sp.Simulator, sp.BoundPattern, *MEMBERS} - {Prepared, Chain, PatternStack}

TOP = {name: getattr(sp, name) for name in sp.__all__ if name != "datasets"}
TOP |= {f"datasets.{name}": getattr(sp.datasets, name) for name in ("load", "names")}
CLASSES = [own for own in TOP.values() if isinstance(own, type)]
PUBLIC = {name: (None, own) for name, own in TOP.items()} | {
    f"{cls.__name__}.{name}": (cls, getattr(cls, name))
    for cls in (*CLASSES, Prepared, Chain, PatternStack, Lurking)
    for name in members(cls)
}


def section(text, title):
    found = re.search(rf"^{title}:\n((?:(?:    .*)?\n)*)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


def arguments(own):
    if isinstance(own, type):
        if not is_built_by_users(own):
            return []
        own = own if issubclass(own, tuple) else own.__init__
    names = inspect.signature(own).parameters if callable(own) else ()
    return [name for name in names if name != "self" and not name.startswith("_")]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_whole(name):
    cls, own = PUBLIC[name]
    text = inspect.cleandoc(own.__doc__ or "")
    assert text
    assert not (dataclasses.is_dataclass(own) and text.startswith(f"{name}("))
    listed = re.findall(r"^    \**(\w+):", section(text, "Args"), re.MULTILINE)
    assert sorted(listed) == sorted(arguments(own))
    if (
        callable(own)
        and inspect.isroutine(own)
        and inspect.signature(own).return_annotation is not None
    ):
        assert section(text, "Returns")
    if callable(own) and cls not in INTERFACES:
        assert ">>> " in section(text, "Example")


@pytest.fixture(scope="module")
def given():
    """The names that the reference says every example may use."""
    page = Path(__file__).parent.parent / "docs" / "reference.md"
    names = {"__name__": "example"}
    exec(page.read_text("utf-8").split("```")[1].removeprefix("python"), names)
    return names


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [k for k, (_, own) in PUBLIC.items() if ">>>" in (own.__doc__ or "")]
)
def test_an_example_runs(name, given, tmp_path, monkeypatch, request):
    text = PUBLIC[name][1].__doc__
    if "datasets.load" in text:
        request.getfixturevalue("data_folder")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, given, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    result = runner.run(example, out=report.append)
    plt.close("all")
    assert not result.failed, "".join(report)
