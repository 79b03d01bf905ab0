"""The tables of docs/format.md, read as a schema."""

import inspect
import json
import re
import zipfile
from pathlib import Path

import spjax as sp

PAGE = Path(__file__).parents[3] / "docs" / "format.md"


def _records():
    """For each record, each key's type and whether it may be left out."""
    found = {}
    for section in PAGE.read_text("utf-8").split("\n### ")[1:]:
        rows = re.findall(r"^\| `([a-z_]+)`(\??) \| (.*?) \|", section, re.MULTILINE)
        found[section.split()[0].lower()] = {key: (kind, bool(mark)) for key, mark, kind in rows}
    return found


RECORDS = _records()


def check_file(path):
    """Check a file against the schema. Returns the (record, key) pairs that it has."""
    with zipfile.ZipFile(path) as file:
        header = json.loads(file.read("content.json"), parse_constant=_refuse)
    assert header.keys() == RECORDS["header"].keys()
    seen = {("header", key) for key in header}
    _check_record(header["content"], header["kind"], seen)
    return seen


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def _is_atom(value):
    return not isinstance(value, dict | list) or (
        isinstance(value, dict) and value.keys() <= {"$array", "$number"}
    )


def _check_record(value, name, seen):
    if name == "value" and isinstance(value, list):
        return _check(value, "list of [value]", seen)
    if name in ("value", "matrix") and _is_atom(value):
        return None
    if name == "value" and value.keys() & {"class", "own"}:
        name = "component"
    keys = RECORDS[name]
    assert value.keys() <= keys.keys(), f"a {name} has undocumented keys"
    assert {key for key, (_, optional) in keys.items() if not optional} <= value.keys()
    if "class" in value:
        assert value["class"] in sp.__all__
        arguments = inspect.signature(getattr(sp, value["class"]).__init__).parameters
        assert value["arguments"].keys() <= arguments.keys()
        named = {*value.get("parameters", ()), *value.get("draws", ())}
        assert named <= {*arguments, "coefficients"}
    for key, own in value.items():
        seen.add((name, key))
        _check(own, keys[key][0], seen)
    return None


def _check(value, kind, seen):
    if value is None:
        return
    if kind.startswith(("list", "map")):
        assert isinstance(value, list if kind.startswith("list") else dict), kind
        inner = kind.partition(" of ")[2]
        for item in value if isinstance(value, list) else value.values():
            _check(item, inner, seen)
    elif kind.startswith("["):
        _check_record(value, kind[1:].partition("]")[0], seen)
    elif isinstance(value, list):
        assert kind in ("", "pairs of arrays")
        for item in value:
            _check(item, "", seen)
    else:
        assert _is_atom(value), f"{value} is not {kind}"
        assert kind not in ("array", "arrays") or "$array" in value
        assert kind != "text" or isinstance(value, str)
