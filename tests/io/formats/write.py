"""Write sample files in the format of whichever spjax is imported, with what it reads from them.

    python -m tests.io.formats.write [CASE ...]

A file that exists is never written again. Those in `1/` are release 6d3a57a's: copy this folder
into a checkout of it to add one.
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import spjax as sp
from spjax.inference.mcmc import loop
from spjax.io import archive
from tests.io.formats.cases import FITS, POSTERIORS
from tests.io.formats.readings import readings, simulation

FOLDER = Path(__file__).parent


def with_checkpoints(run, stem):
    """The posterior. Its checkpoints from mid-warm-up and from mid-sampling are kept."""
    write, written = archive.write, []

    def keeping(path, *arguments, **options):
        write(path, *arguments, **options)
        written.append(shutil.copy(path, f"{path}.{len(written)}"))

    with (
        tempfile.TemporaryDirectory() as scratch,
        mock.patch.object(loop, "CHECKPOINT_SECONDS", -1),
        mock.patch.object(archive, "write", keeping),
    ):
        result = run(checkpoint=Path(scratch) / "run")
        shutil.copy(written[-2], f"{stem}.sampling.checkpoint")
        if len(written) > 4:
            shutil.copy(written[4], f"{stem}.warmup.checkpoint")
    return result


def write_case(name, folder):
    stem = folder / name
    result = FITS[name]() if name in FITS else with_checkpoints(POSTERIORS[name], stem)
    expected = {"readings": readings(result), "simulation": simulation(result)}
    stem.with_suffix(".json").write_text(json.dumps(expected) + "\n")
    result.save(stem.with_suffix(".spjax"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.FitWarning)
    folder = FOLDER / str(archive.VERSION)
    folder.mkdir(exist_ok=True)
    if archive.VERSION == 1:  # whose checkpoints knew their runs by these
        runs = {
            name: (run.args[1], run.keywords.get("sampler")) for name, run in POSTERIORS.items()
        }
        reprs = {name: list(map(repr, own)) for name, own in runs.items()}
        (folder / "reprs.json").write_text(json.dumps(reprs, indent=1) + "\n")
    for name in sys.argv[1:] or [*FITS, *POSTERIORS]:
        if not (folder / f"{name}.spjax").exists():
            write_case(name, folder)
