"""Today's package accepts all that each release promised. It may add to that."""

import builtins
import json
from pathlib import Path

import pytest

import spjax as sp
from tests.api import snapshot
from tests.io.formats.write import FOLDER

RELEASES = {own.stem: json.loads(own.read_text()) for own in Path(__file__).parent.glob("*.json")}
FIRST_RELEASE = "6d3a57a"
NAMES = [(release, path) for release, own in RELEASES.items() for path in own["library"]]


def parsed(argument):
    kind, _, rest = argument.partition(" ")
    name, _, default = rest.partition("=")
    return kind, name, default


def breaks(old, new):
    """How a call that suited the `old` arguments could fail, or mean something else, with `new`."""
    old, new = [parsed(own) for own in old], [parsed(own) for own in new]
    today = {name: (place, kind, default) for place, (kind, name, default) in enumerate(new)}
    found = []
    for place, (kind, name, default) in enumerate(old):
        if kind.startswith("var_"):
            kinds = [own for own, _, _ in new]
            is_kept = kind in kinds and (kind == "var_keyword" or kinds.index(kind) == place)
            found += [] if is_kept else [f"*{name} has gone or moved"]
        elif name not in today:
            found.append(f"{name} has gone")
        elif today[name][1] not in (kind, "positional_or_keyword"):
            found.append(f"{name} is now {today[name][1]}")
        elif kind != "keyword_only" and today[name][0] != place:
            found.append(f"{name} has moved")
        elif default and today[name][2] != default:
            found.append(f"{name} has another default")
    known = {name for _, name, _ in old}
    for kind, name, default in new:
        if not (name in known or default or kind.startswith("var_")):
            found.append(f"{name} is new, and has no default")
    return found


@pytest.mark.parametrize(("release", "path"), NAMES)
def test_a_name_keeps_its_arguments_and_members(release, path):
    promised, own = RELEASES[release]["library"][path], snapshot.resolve(path)
    assert path.split(".")[0].removesuffix("()") in sp.__all__
    if "base" in promised:
        assert issubclass(own, getattr(builtins, promised["base"]))
    if "arguments" in promised:
        function = own.__init__ if isinstance(own, type) else own
        assert not breaks(promised["arguments"], snapshot.arguments_of(function))
    members = snapshot.members_of(own) if "members" in promised else {}
    for name, arguments in promised.get("members", {}).items():
        assert name in members, f"{path}.{name} has gone"
        assert (members[name] is None) == (arguments is None), f"{path}.{name} changed its kind"
        assert not breaks(arguments or [], members[name] or []), f"{path}.{name}"


@pytest.mark.parametrize("release", RELEASES)
def test_loaded_results_have_their_members(release):
    fit = sp.load(FOLDER / "1" / "degrees.spjax")
    posterior = sp.load(FOLDER / "1" / "posterior-poisson.spjax")
    pattern = fit.patterns[0]
    for own in (fit, posterior, pattern, pattern.window, posterior.predict()):
        promised = RELEASES[release]["library"][type(own).__name__]["members"]
        assert set(promised) <= set(dir(own))


@pytest.mark.parametrize("release", RELEASES)
def test_the_shell_keeps_its_commands_and_flags(release):
    today = snapshot.flags()
    for command, flags in RELEASES[release]["flags"].items():
        for flag, promised in flags.items():
            own, where = today[command][flag], f"{command} {flag}"
            assert (own["values"], own["default"]) == (promised["values"], promised["default"]), (
                where
            )
            assert own["type"] in (promised["type"], None), where
            assert own["repeats"] >= promised["repeats"], where
            assert own["required"] <= promised["required"], where
            if own["choices"] is not None:
                assert set(promised["choices"]) <= set(own["choices"]), where
        assert not [k for k, own in today[command].items() if own["required"] and k not in flags]
    for flag, names in snapshot.catalogue().items():
        assert RELEASES[release]["catalogue"][flag].items() <= names.items()


@pytest.mark.parametrize(
    "release",
    [
        pytest.param(release, marks=() if release == FIRST_RELEASE else pytest.mark.slow)
        for release in RELEASES
    ],
)
def test_the_shell_keeps_its_exit_statuses_and_json_keys(release):
    promised = RELEASES[release]["outcomes"]
    for command, outcome in snapshot.outcomes(promised).items():
        assert outcome["status"] == promised[command]["status"], command
        assert promised[command]["json"].items() <= outcome["json"].items(), command


@pytest.mark.parametrize(
    ("new", "is_break"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, False),
        (lambda a=0, b=1, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, /, b=1, *, c=2: 0, True),
        (lambda a, b=1, *, c=3: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
        (lambda z, b=1, *, c=2: 0, True),
    ],
)
def test_a_break_is_told_from_an_addition(new, is_break):
    old = snapshot.arguments_of(lambda a, b=1, *, c=2: 0)
    assert bool(breaks(old, snapshot.arguments_of(new))) == is_break
