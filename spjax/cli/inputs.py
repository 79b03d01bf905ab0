"""From flags to windows, patterns, covariates and models."""

import inspect
import os
import re
import zipfile
from argparse import Namespace
from typing import Any

import jax

import spjax as sp
from spjax.cli.arguments import pairs, settings, value_of
from spjax.cli.catalogue import MODELS, listed
from spjax.errors import InputError
from spjax.io import files, spatstat
from spjax.io.windows import window_for_points

READING = "x", "y", "marks", "types", "count", "layer", "encoding", "decimal", "outside"
PLACE = "window", "hull", "window_layer", "pixel_size", "crs", "to_crs", "covariate", "factor"
MODEL = "model", "trend", "r", "hard_core", "set"


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    found = {name: getattr(arguments, name, None) for name in names}
    return {k: v for k, v in found.items() if v is not None and v is not False and v != []}


def refuse(arguments: Namespace, why: str, *names: str) -> None:
    for name in given(arguments, *names):
        raise InputError(f"--{name.replace('_', '-')} has no meaning {why}. Leave it out.")


def key_of(arguments: Namespace) -> Any:
    if not 0 <= arguments.seed < 2**31:
        raise InputError(f"--seed must lie between 0 and {2**31 - 1}; got {arguments.seed}.")
    return jax.random.key(arguments.seed)


def is_saved(name: str) -> bool:
    if (path := files.located(name)).suffix == ".spjax" or not zipfile.is_zipfile(path):
        return path.suffix == ".spjax"
    return any(member.filename == "content.json" for member in files.members(path))


def window_of(arguments: Namespace, *, alone: bool = False) -> Any:
    """If it is `alone`, no points follow, so the flags of the coordinate system are its own."""
    text, systems = arguments.window, given(arguments, "crs", "to_crs") if alone else {}
    if text is not None and not (text in ("hull", "frame") or re.fullmatch(r"[-+\d.,eE\s]+", text)):
        options = given(arguments, "hull", "pixel_size") | {"layer": arguments.window_layer}
        if alone:
            return sp.read_window(text, **options, **systems)
        return window_for_points(text, arguments.crs, arguments.to_crs, **options)
    refuse(arguments, "without a file for --window", "hull", "pixel_size", "window_layer")
    if text is None or (text in ("hull", "frame") and not alone):
        return text
    try:
        limits = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        limits = []
    if len(limits) not in (2, 4, 6):
        raise InputError(f"--window takes XMIN,XMAX,YMIN,YMAX, or a file; got {text!r}.")
    window = sp.Window.box(*limits)
    return sp.read_window(window.to_shapely(), **systems) if systems else window


def points_of(arguments: Namespace) -> sp.PointPattern:
    files.located(arguments.file)
    options = given(arguments, *READING, "crs", "to_crs")
    options |= {name: False for name in ("marks", "count") if options.get(name) == "none"}
    return sp.read_points(arguments.file, window_of(arguments), **options)


def is_raster(path: Any, layer: Any = None) -> bool:
    ending = files.suffix_of(path := files.located(path))
    if ending in files.R_DATA:
        others = layer is None and spatstat.holds(path, None, ("ppp",))
        return spatstat.holds(path, layer, ("im",)) and not others
    with path.open("rb") as file:
        return ending in files.RASTERS or file.read(5).lower() == b"ncols"


def covariates_of(arguments: Namespace) -> dict[str, Any]:
    found: dict[str, Any] = {}
    crs = "none" if arguments.crs == "none" else None
    for flag in ("covariate", "factor"):
        for name, path in pairs(getattr(arguments, flag), f"--{flag}").items():
            if name in found:
                raise InputError(f"{name} is both a covariate and a factor. Give it once.")
            band = None
            if not os.path.exists(path) and os.path.exists(path.rpartition(":")[0]):
                path, _, band = path.rpartition(":")
            if flag == "factor" or is_raster(path, band):
                found[name] = sp.read_raster(
                    path, band=band, levels=flag == "factor" or None, crs=crs
                )
            else:
                found[name] = sp.distance_to(path, layer=band, crs=crs)
    return found


def model_arguments(arguments: Namespace) -> tuple[str, dict[str, Any]]:
    name, values = (
        listed("model", arguments.model or "poisson", MODELS),
        settings(arguments.set, "--set"),
    )
    for flag, text in given(arguments, "r", "hard_core").items():
        plural = flag == "r" and "radii" in inspect.signature(MODELS[name]).parameters
        if (flag := "radii" if plural else flag) in values:
            raise InputError(f"{flag} is given twice. Give it once.")
        values[flag] = value_of(text)
    return name, values
