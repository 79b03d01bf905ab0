"""The command's flags."""

import argparse
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import spjax as sp
from spjax.cli.catalogue import FUNCTIONS, METHODS, MODELS
from spjax.errors import InputError
from spjax.io.selection import ANY

_SIGNED = ["--window"], ["--trend"], ["--period"], ["--until"], ["--nodata"], ["--window-nodata"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def value_of(text: str) -> Any:
    """A number, a list of numbers, JSON, true or false; or else the text itself."""
    for form in (text, text.lower(), f"[{text}]"):
        try:
            return json.loads(re.sub(r"(?<![\w.])\.(?=\d)", "0.", form))
        except (ValueError, RecursionError):
            continue
    return text


def pairs(items: Sequence[str], flag: str) -> dict[str, str]:
    named = {}
    for item in items:
        name, equals, value = (
            item.rpartition("=") if flag == "--coefficient" else item.partition("=")
        )
        if not (equals and name and value):
            raise InputError(f"{flag} takes NAME=VALUE; got {item!r}.")
        if name in named:
            raise InputError(f"{flag} gives {name} twice. Give it once.")
        named[name] = value
    return named


def rows_of(items: list[str], flag: str) -> dict[str, Any] | None:
    """`where`, from each COLUMN=VALUE. A column that is named again takes more values."""
    wanted: dict[str, Any] = {}
    for item in items:
        for name, value in pairs([item], flag).items():
            wanted.setdefault(name, []).append(value)
    return {name: ANY if ANY in values else values for name, values in wanted.items()} or None


def settings(items: Sequence[str], flag: str, *, whole: bool = False) -> dict[str, Any]:
    values = {name.replace("-", "_"): value_of(text) for name, text in pairs(items, flag).items()}
    return {
        k: int(v) if whole and isinstance(v, float) and v.is_integer() else v
        for k, v in values.items()
    }


def _repeated(group: Any, flag: str, metavar: str, text: str) -> None:
    group.add_argument(flag, action="append", default=[], metavar=metavar, help=text)


def _place(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the place")
    group.add_argument(
        "--window",
        help="XMIN,XMAX,YMIN,YMAX; a boundary or mask file; or the points' own hull or frame",
    )
    group.add_argument(
        "--period", metavar="START,END", help="numbers or dates; or frame, for the times' own"
    )
    group.add_argument(
        "--hull", action="store_true", help="take the convex hull of the window's file"
    )
    group.add_argument("--window-layer", metavar="NAME", help="the layer of the window's file")
    for name in ("x", "y", "crs", "encoding", "decimal", "nodata"):
        group.add_argument(
            f"--window-{name}", metavar=name.upper(), help=f"as --{name}, for the window"
        )
    _repeated(group, "--window-where", "COLUMN=VALUE", "as --where, for the window")
    group.add_argument(
        "--pixel-size", type=float, metavar="SIZE", help="for masks and images with no coordinates"
    )
    group.add_argument(
        "--y-axis", choices=("up", "down"), help="for those too: down from the top, as in ImageJ"
    )
    group.add_argument(
        "--crs", help="the system of the coordinates, such as 4326; none for lengths"
    )
    group.add_argument("--to-crs", metavar="CRS", help="the system to work in, or local for metres")
    _repeated(
        group,
        "--covariate",
        "NAME=FILE",
        "a raster or a gridded table, with :BAND or :COLUMN if it has several; or points, lines "
        "or polygons to measure the distance to",
    )
    _repeated(group, "--factor", "NAME=FILE", "a raster of categories")
    _repeated(group, "--regions", "NAME=FILE[:COLUMN]", "polygons' values; or 1 inside, 0 outside")
    _repeated(group, "--samples", "NAME=FILE:COLUMN", "measurements at sites, to interpolate")
    _repeated(group, "--series", "NAME=FILE[:COLUMN]", "values in time, with a column of times")
    _repeated(group, "--distance", "NAME=FILE", "features to measure the distance to")
    _repeated(group, "--distance-where", "NAME:COLUMN=VALUE", "as --where, for those features")
    _repeated(group, "--nodata", "[NAME=]CODE", "a raster's number for missing, as it is stored")
    _repeated(
        group,
        "--levels",
        "[NAME=]COLUMN",
        "what names a raster's categories: a column of its attribute table, a list, or none",
    )


def _points(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the points' file")
    for flag, text in {
        "--x": "the column of x, by name or by place from 0",
        "--y": "the column of y",
        "--marks": "the column of marks, or none",
        "--types": "a column of marks that are labels, even if written as numbers",
        "--count": "a column with the number of points at each row, or none",
    }.items():
        group.add_argument(flag, metavar="COLUMN", help=text)
    text = "the column of times, as numbers or dates; repeat it for one with the time of day"
    group.add_argument("--time", metavar="COLUMN", action="append", help=text)
    _repeated(
        group, "--where", "COLUMN=VALUE", "the rows to read; repeat it for more, or give * for all"
    )
    group.add_argument(
        "--spellings", choices=("merge", "keep"), help="for types such as oak and Oak"
    )
    group.add_argument(
        "--centroids", action="store_true", help="take each polygon as the point at its centroid"
    )
    group.add_argument("--layer", metavar="NAME", help="the layer, sheet or R object")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark, if it is in doubt")
    group.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, if in doubt")
    group.add_argument("--outside", choices=("error", "drop"), help="for points beyond the window")


def _model(
    parser: argparse.ArgumentParser, *, fitted: bool, defaults: Sequence[str] = ("poisson", "1")
) -> None:
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--model", metavar="NAME", help=f"{', '.join(MODELS)} (default: {defaults[0]})"
    )
    group.add_argument(
        "--trend", metavar="FORMULA", help=f'such as "a + b" (default: {defaults[1]})'
    )
    group.add_argument(
        "--r",
        "--radius",
        metavar="R",
        help="the interaction's radius" + "; a list is profiled" * fitted,
    )
    group.add_argument("--hard-core", metavar="R", help="its hard core")
    _repeated(group, "--set", "NAME=VALUE", "another of the model's arguments, such as gamma=0.2")
    group.add_argument("--edge", metavar="NAME", help="a Gibbs model's edge correction")
    if not fitted:
        group.add_argument(
            "--intensity", type=float, metavar="VALUE", help="a constant intensity or activity"
        )
        _repeated(group, "--coefficient", "NAME=VALUE", "one of the trend's coefficients")
        return
    group.add_argument(
        "--method", metavar="NAME", help=f"{', '.join(METHODS)} (default: as suits the model)"
    )
    group.add_argument("--grid", metavar="N", help="dummy points or cells a side, or NX,NY")
    group.add_argument("--r-max", metavar="R", help="the furthest pair, for a cluster model")
    _repeated(
        group, "--option", "NAME=VALUE", "another of the method's arguments, such as draws=500"
    )


def _results(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("results")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument(
        "--report", metavar="FILE.html", help="write a page with estimates, maps and envelope"
    )
    group.add_argument(
        "--save", metavar="FILE.spjax", help="save the fit, for simulate, check and info"
    )
    group.add_argument("--table", metavar="FILE.csv", help="write the estimates")
    group.add_argument("--map", metavar="FILE.tif", help="write the fitted intensity or activity")
    group.add_argument(
        "--function",
        choices=FUNCTIONS,
        help="the envelope's summary function (default: L; with times, Kt)",
    )
    group.add_argument(
        "-n",
        "--simulations",
        type=int,
        metavar="N",
        help="the envelope's simulations (default: 99)",
    )


def _images(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the images")
    _repeated(group, "--by", "COLUMN", "what names the images; repeat it if several columns do")
    group.add_argument("--gap", type=float, help="the smallest hole, for --window outline")
    group.add_argument("--distances", metavar="R,R,...", required=True, help="for the K functions")
    group.add_argument("--correction", metavar="NAME", help="theirs (default: translation)")
    group.add_argument("--inhomogeneous", action="store_true", help="allow for each type's trend")
    group.add_argument("--group", metavar="COLUMN", help="compare these groups with the first")
    group.add_argument("--subject", metavar="COLUMN", help="who each image is from")
    group.add_argument("--reference", metavar="VALUE", help="the group to compare with")
    group.add_argument("--strength", metavar="FORMULA", help="for the model's log gamma")
    group = parser.add_argument_group("results")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument("--report", metavar="FILE.html", help="write a page with heat maps")
    group.add_argument("--table", metavar="FILE.csv", help="write the comparison, or else each K")
    group.add_argument("--save", metavar="FILE.spjax", help="save the fit")


def parsed(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="spjax", description="Inference for spatial point processes.")
    parser.add_argument("--version", action="version", version=f"spjax {sp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, parser_class=_Parser)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        _repeated(subparser, "--limit", "NAME=N", f"raise a limit: {', '.join(sp.limits())}")
        subparser.set_defaults(no_cache=False)
        if name != "info":
            subparser.add_argument(
                "--seed", type=int, default=0, help="for random numbers (default: 0)"
            )
            subparser.add_argument(
                "--no-cache", action="store_true", help="keep no compiled code on disk"
            )
        return subparser

    for name, text in (("fit", "fit a model to points"), ("check", "test a fit with an envelope")):
        subparser = command(name, text)
        subparser.add_argument("file", help="the points" + ", or a saved fit" * (name == "check"))
        _place(subparser)
        _points(subparser)
        _model(subparser, fitted=True)
        _results(subparser)
    subparser = command("pairs", "summarise, compare and model the pairs of types in many images")
    subparser.add_argument("file", help="the points of every image")
    _place(subparser)
    _points(subparser)
    _model(subparser, fitted=True, defaults=("no fit", "0 + marks"))
    _images(subparser)
    subparser = command("simulate", "draw patterns from a saved fit, or from a model")
    subparser.add_argument("file", nargs="?", help="a saved fit")
    _place(subparser)
    _model(subparser, fitted=False)
    subparser.add_argument("-n", type=int, help="how many patterns; a column numbers them")
    subparser.add_argument(
        "-o", "--output", metavar="FILE", help="a table or GIS file (default: print CSV)"
    )
    subparser = command("forecast", "simulate what follows the data of a saved fit with times")
    subparser.add_argument("file", help="a saved fit")
    subparser.add_argument("--until", required=True, metavar="TIME", help="a number or a date")
    subparser.add_argument("-n", type=int, default=999, help="how many futures (default: 999)")
    subparser.add_argument("--level", type=float, default=0.95, help="the interval's coverage")
    _repeated(
        subparser,
        "--series",
        "NAME=FILE[:COLUMN]",
        "a covariate's values, until the forecast's end",
    )
    subparser.add_argument(
        "--map", metavar="FILE.tif", help="write the expected events per unit area"
    )
    subparser.add_argument(
        "--report", metavar="FILE.html", help="write a page with the map and the count"
    )
    subparser.add_argument("--json", action="store_true", help="print one JSON object")
    subparser = command("info", "describe points, a window, a raster or a saved fit")
    subparser.add_argument("file")
    subparser.add_argument("--json", action="store_true", help="print one JSON object")
    _place(subparser)
    _points(subparser)
    subparser = command("demo", "simulate a clustered forest, fit it and save a picture")
    subparser.add_argument(
        "--output",
        type=Path,
        default=Path("spjax-demo.png"),
        help="the picture (default: %(default)s)",
    )

    joined: list[str] = []
    for word in argv:  # argparse would take -5,5,-8,2 or "-1 + x" for a flag
        if joined[-1:] in _SIGNED and re.match(r"-([\d. ]|inf)", word):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return parser.parse_args(joined)
