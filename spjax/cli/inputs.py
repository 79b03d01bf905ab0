"""From flags to windows, patterns, covariates and models."""

import inspect
import re
import zipfile
from argparse import Namespace
from typing import Any

import jax

import spjax as sp
from spjax.cli import covariates
from spjax.cli.arguments import rows_of, settings, value_of
from spjax.cli.catalogue import MODELS, listed
from spjax.cli.wording import remedies
from spjax.errors import InputError
from spjax.geometry.systems import as_system
from spjax.io import files
from spjax.io.windows import settled, window_for_points

READING = "x", "y", "marks", "types", "count", "layer", "encoding", "decimal", "outside"
READING += "where", "spellings", "centroids", "time", "date_format"
_WINDOW_FILE = "x", "y", "layer", "where", "encoding", "decimal", "nodata"
_WINDOW_FLAGS = tuple(f"window_{name}" for name in _WINDOW_FILE)
PLACE = "window", "hull", *_WINDOW_FLAGS, "window_crs", "pixel_size", "y_axis", "crs", "to_crs"
PLACE += *covariates.FLAGS, "distance_where", "nodata", "levels", "period"
MODEL = "model", "trend", "r", "hard_core", "set"


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(arguments, name, None) for name in names}
    return {k: v for k, v in values.items() if v is not None and v is not False and v != []}


def refuse(arguments: Namespace, why: str, *names: str) -> None:
    for name in given(arguments, *names):
        raise InputError(f"--{name.replace('_', '-')} has no meaning {why}. Leave it out.")


def key_of(arguments: Namespace) -> Any:
    if not 0 <= arguments.seed < 2**31:
        raise InputError(f"--seed must lie between 0 and {2**31 - 1}; got {arguments.seed}.")
    return jax.random.key(arguments.seed)


def is_saved(name: str) -> bool:
    path = files.located(name)
    if path.suffix == ".spjax" or not zipfile.is_zipfile(path):
        return path.suffix == ".spjax"
    return any(member.filename == "content.json" for member in files.members(path))


def window_of(arguments: Namespace, *, alone: bool = False) -> Any:
    """If it is `alone`, no points follow, so the flags of the coordinate system are its own."""
    text = arguments.window
    systems = given(arguments, "crs", "to_crs") if alone else {}
    is_drawn = text in ("hull", "frame") or (text == "outline" and arguments.command == "pairs")
    is_file = text is not None and not (is_drawn or re.fullmatch(r"[-+\d.,eE\s]+", text))
    paths = [source.path for source in covariates.sources_of(arguments)] + [text] * is_file
    if not any(covariates.image_options(arguments, path) for path in paths):
        refuse(arguments, "without an image that has no coordinates", "pixel_size", "y_axis")
    if arguments.window_crs is not None:
        if alone:
            refuse(arguments, "with --window-crs and no points", "crs")
        systems = given(arguments, "to_crs") | {"crs": arguments.window_crs}
    if is_file:
        return _window_from_file(arguments, systems, alone=alone)
    refuse(arguments, "without a file for --window", "hull", *_WINDOW_FLAGS)
    if text is None or (is_drawn and not alone):
        refuse(arguments, "without limits or a file for --window", "window_crs")
        return text
    try:
        limits = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        limits = []
    if len(limits) not in (2, 4, 6):
        raise InputError(f"--window takes XMIN,XMAX,YMIN,YMAX, or a file; got {text!r}.")
    window = sp.Window.box(*limits)
    if not systems:
        return window
    return settled(window, as_system(systems.get("crs")), systems.get("to_crs"))


def _window_from_file(arguments: Namespace, systems: dict[str, Any], *, alone: bool) -> sp.Window:
    path = arguments.window
    options = {name: getattr(arguments, f"window_{name}") for name in _WINDOW_FILE}
    options["where"] = rows_of(options["where"], "--window-where")
    options |= given(arguments, "hull") | covariates.image_options(arguments, path)
    flags = {name: f"--window-{name} " for name in (*_WINDOW_FILE, "crs")}
    if alone:
        del flags["crs"]
    with remedies(band="--window-layer ", **flags):
        if alone or systems:
            return sp.read_window(path, **options, **systems)
        return window_for_points(path, arguments.crs, arguments.to_crs, **options)


def period_of(arguments: Namespace) -> Any:
    text = arguments.period
    if text is None or text == "frame":
        return text
    if text.count(",") != 1:
        raise InputError(
            f"--period takes START,END, as in 0,365 or 2024-01-01,2024-12-31; got {text!r}."
        )
    return tuple(value_of(end.strip()) for end in text.split(","))


def points_of(arguments: Namespace) -> sp.PointPattern:
    options = _reading(arguments)
    return sp.read_points(arguments.file, window_of(arguments), **options)


def images_of(arguments: Namespace) -> sp.Patterns:
    options = _reading(arguments) | given(arguments, "by", "gap")
    return sp.read_patterns(arguments.file, window_of(arguments), **options)


def _reading(arguments: Namespace) -> dict[str, Any]:
    files.located(arguments.file)
    options = given(arguments, *READING, "crs", "to_crs")
    options |= {name: False for name in ("marks", "count") if options.get(name) == "none"}
    options |= {"period": period_of(arguments)}
    return options | {"where": rows_of(arguments.where, "--where")}


def model_arguments(arguments: Namespace) -> tuple[str, dict[str, Any]]:
    name = listed("model", arguments.model or "poisson", MODELS)
    values = settings(arguments.set, "--set")
    for flag, text in given(arguments, "r", "hard_core").items():
        plural = flag == "r" and "radii" in inspect.signature(MODELS[name]).parameters
        flag = "radii" if plural else flag
        if flag in values:
            raise InputError(f"{flag} is given twice. Give it once.")
        values[flag] = value_of(text)
    return name, values
