"""The `spjax` command: argument parsing and printing."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from spjax import __version__
from spjax.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="spjax", description="Inference for spatial point processes."
    )
    parser.add_argument("--version", action="version", version=f"spjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser(
        "demo", help="simulate a clustered forest, fit it and save a picture"
    )
    demo.add_argument(
        "--output",
        type=Path,
        default=Path("spjax-demo.png"),
        help="the picture (default: %(default)s)",
    )
    demo.add_argument(
        "--seed", type=int, default=0, help="which forest to grow (default: %(default)s)"
    )
    arguments = parser.parse_args(argv)

    from spjax.cli.demo import run

    try:
        run(arguments.output, arguments.seed)
    except (InputError, OSError) as error:
        print(f"spjax: {error}", file=sys.stderr)
        return 2
    return 0
