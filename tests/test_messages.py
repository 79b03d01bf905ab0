"""Every message names only calls, options and flags that exist."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import spjax as sp
from spjax.bounds import _LIMITS

PACKAGE = Path(sp.__file__).parent
TREES = {path: ast.parse(path.read_text("utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}


def texts(tree):
    """Each string that is no docstring, with a brace for whatever is put into it."""
    skipped = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            skipped |= set(map(id, node.values))
            yield "".join(
                getattr(part, "value", "") if isinstance(part, ast.Constant) else "{}"
                for part in node.values
            )
        elif (
            isinstance(node, ast.Constant)
            and isinstance(node.value, str)
            and id(node) not in skipped
        ):
            yield node.value


# A message has several words. A repr or a pattern has few.
MESSAGES = [
    (path.name, text)
    for path, tree in TREES.items()
    for text in texts(tree)
    if text.count(" ") > 3 and not text.startswith("<")
]


def arguments_of(call):
    names = set(inspect.signature(call).parameters)
    return names | (
        {field.name for field in dataclasses.fields(call)}
        if dataclasses.is_dataclass(call)
        else set()
    )


def public_arguments():
    names = set(_LIMITS)
    for public in (getattr(sp, name) for name in sp.__all__):
        members = vars(public).values() if inspect.ismodule(public) else [public]
        if inspect.isclass(public):
            members = [
                public,
                *(getattr(public, name, None) for name in dir(public) if name[0] != "_"),
            ]
        for member in filter(callable, members):
            try:
                names |= arguments_of(member)
            except ValueError:  # a built-in with no signature
                continue
    return names


def test_each_call_that_a_message_names_exists():
    def exists(path):
        try:
            return eval(path, {"sp": sp}) is not None
        except AttributeError:
            return False

    named = {
        (file, path)
        for file, text in MESSAGES
        for path in re.findall(r"\bsp(?:\.[A-Za-z_]\w*)+", text)
    }
    assert len(named) > 100
    assert not [(file, path) for file, path in named if not exists(path)]


def test_each_option_that_a_message_names_exists():
    known = public_arguments() | {"base", "axis"}  # of C() in a formula, and of NumPy
    named = {
        (file, name)
        for file, text in MESSAGES
        for name in re.findall(r"(?<![\w+])(?<!--set )([a-z_]+)=(?!=)", text)
    }
    assert len(named) > 100
    assert not sorted((file, name) for file, name in named if name not in known)


def test_an_option_that_a_message_shows_in_a_call_is_that_calls():
    shown = {
        (file, call, option)
        for file, text in MESSAGES
        for call, inside in re.findall(r"\bsp\.([\w.]+)\(([^()]*)", text)
        for option in re.findall(r"(?:^|, )([a-z_]+)=", inside)
    }
    assert len(shown) > 10

    def takes(call, option):
        function = eval(f"sp.{call}", {"sp": sp})
        kinds = [argument.kind for argument in inspect.signature(function).parameters.values()]
        return option in arguments_of(function) or inspect.Parameter.VAR_KEYWORD in kinds

    assert not [entry for entry in shown if not takes(*entry[1:])]


@pytest.mark.parametrize("method", [sp.Laplace, sp.MonteCarloMLE])
def test_a_limit_that_cannot_be_raised_is_not_said_to_be(method):
    with pytest.raises(sp.InputError, match=r"Use a smaller grid=; a cell"):
        method(grid=3000)


def test_too_many_splines_along_a_coordinate_blame_the_quadrature():
    pattern = sp.PointPattern([(0.2, 0.3), (0.6, 0.1)], sp.Window.rectangle(0, 1, 0, 1))
    with pytest.raises(sp.InputError, match="finer than the quadrature"):
        sp.fit(sp.Poisson("s(x, k=300)"), pattern)
