"""The `spjax` command: argument parsing and printing."""

import os
import sys
import warnings
from collections.abc import Sequence

from spjax._jax.devices import cache_compilations
from spjax.bounds import limits
from spjax.cli.arguments import parsed, settings
from spjax.cli.wording import in_shell_terms
from spjax.errors import FitWarning, InputError


def main(argv: Sequence[str] | None = None) -> int:
    notes: list[str] = []
    try:
        arguments = parsed(sys.argv[1:] if argv is None else argv)
        from spjax.cli import commands

        os.environ["MPLBACKEND"] = "agg"
        with limits(**settings(arguments.limit, "--limit", whole=True)), warnings.catch_warnings():
            show = warnings.showwarning
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, kind, *rest: (
                notes.append(in_shell_terms(str(message)))
                if kind is FitWarning
                else show(message, kind, *rest)
            )
            if not arguments.no_cache and arguments.command != "info":
                try:
                    cache_compilations()
                except InputError as error:
                    notes.append(f"{str(error).removesuffix(' Name another.')} Set SPJAX_CACHE.")
            getattr(commands, arguments.command)(arguments, notes)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError) as error:
        print(f"spjax: {in_shell_terms(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    for note in dict.fromkeys(notes):
        print(f"spjax: warning: {note}", file=sys.stderr)
    return 0
