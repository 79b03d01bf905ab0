"""A run's checkpoint: its record (docs/format.md), and what ties it to that one run."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.errors import InputError
from spjax.geometry.window import Window
from spjax.inference.mcmc.algorithm import State, Tuning
from spjax.inference.mcmc.loop import Run
from spjax.io import archive
from spjax.io.saved.components import Writer
from spjax.io.saved.geometry import Record, window_record
from spjax.io.saved.results import maps_from, maps_record
from spjax.io.saved.version1_runs import arrays_of, text_of


@dataclass(frozen=True)
class CheckpointFile:
    """It resumes if it has any of the `fingerprints`, and is saved with the first."""

    path: Path
    fingerprints: Sequence[str]

    def is_anothers(self) -> bool:
        """Whether the file exists, and has none of the fingerprints."""
        return self.path.exists() and archive.read(
            self.path, checkpoint=lambda record: record["fingerprint"] not in self.fingerprints
        )

    def resumed(self, enlarged: Callable[[list[int]], list[State]]) -> Run | None:
        def run(record: Record) -> Run:
            if record["fingerprint"] not in self.fingerprints:
                raise InputError(
                    f"{self.path} is the checkpoint of another run: its key, data, model, priors "
                    "or options differ, or this spjax samples the model in another way. Name "
                    "another file, or delete that one."
                )
            return run_from(record, enlarged(record["enlargements"]))

        return archive.read(self.path, checkpoint=run) if self.path.exists() else None

    def save(self, run: Run, enlargements: list[int]) -> None:
        archive.write(self.path, "checkpoint", run_record(run, enlargements, self.fingerprints[0]))


def run_record(run: Run, enlargements: list[int], fingerprint: str) -> Record:
    return {
        "fingerprint": fingerprint,
        "steps": run.done,
        "state": jax.tree.leaves(run.states),
        "enlargements": enlargements,
        "step_sizes": run.tuning.steps,
        "covariance_root": run.tuning.root,
        "adaptations": run.tuned,
        "warmup_draws": run.window,
        "warmup_surfaces": run.early,
        "blocks": run.calls,
        "draws": run.records,
        "acceptance": run.chances,
        "failures": run.troubles,
        "full_draws": run.kept,
        "maps": run.maps and maps_record(run.maps),
    }


def run_from(record: Record, states: list[State]) -> Run:
    """The saved run. `states` are any of the same structure."""
    return Run(
        states=jax.tree.unflatten(jax.tree.structure(states), record["state"]),
        tuning=Tuning(record["step_sizes"], record["covariance_root"]),
        done=record["steps"],
        calls=record["blocks"],
        tuned=record["adaptations"],
        troubles=record["failures"],
        window=record["warmup_draws"],
        early=record["warmup_surfaces"],
        records=record["draws"],
        chances=record["acceptance"],
        kept=[(u, latent) for u, latent in record["full_draws"]],
        maps=record["maps"] and maps_from(record["maps"]),
    )


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """All that sets a run's draws.

    Attributes:
        sizes: the numbers of chains, of warm-up steps and of draws.
        windows: the region or None, and each pattern's window.
        data: the points, their marks, and the covariates and weights of the quadrature.
        revisions: a word for each way in which this run's sampler differs from the first
            release's, so that a checkpoint from before the change is refused.
    """

    key: PRNGKeyArray
    sizes: tuple[int, ...]
    model: Any
    priors: Mapping[str, Any]
    sampler: Any
    grid: Any
    prior_only: bool
    windows: list[Window | None]
    data: Any
    revisions: Sequence[Any]

    def fingerprints(self) -> tuple[str, str]:
        """The digest that a checkpoint is saved with, and that which version 1 gave it."""
        return self._of_records(), self._of_version_1()

    def _of_records(self) -> str:
        priors = dict(sorted(self._priors().items()))
        records = [_record(part) for part in (self.model, self.sampler, *priors.values())]
        windows = [window and window_record(window) for window in self.windows]
        shapes = [
            record and [record["lower"], record["upper"], record["polygon"]] for record in windows
        ]
        options = [self.sizes, list(priors), self.grid, self.prior_only, self.revisions]
        words = list(_flattened([records, shapes, options]))
        text = [np.shape(word) if eqx.is_array(word) else word for word in words]
        return _digest(repr(text), (jax.random.key_data(self.key), self.data, words))

    def _of_version_1(self) -> str:
        priors = self._priors()
        words = [repr("0.1.0"), repr(self.sizes), text_of(self.model), repr(priors)]
        words.append(text_of(self.sampler))
        words += map(repr, (self.grid, self.prior_only, self.windows, *self.revisions))
        arrays = jax.random.key_data(self.key), self.data, arrays_of(self.model), [*priors.values()]
        return _digest(f"({', '.join(words)})", arrays)

    def _priors(self) -> dict[str, Any]:
        given = {name: prior for name, prior in self.priors.items() if prior is not None}
        return {
            name: prior if hasattr(prior, "low") else vars(prior) for name, prior in given.items()
        }


def _record(value: Any) -> Any:
    """The record of `value`; and its repr, if it has parts that a record does not spell out."""
    record = Writer().record(value)
    is_partial = any(isinstance(word, str) and word == "leaves" for word in _flattened(record))
    return [record, repr(value)] if is_partial else record


def _flattened(record: Any) -> Iterator[Any]:
    """A record's keys and values. Those that are None are left out, as a new option will be."""
    if isinstance(record, dict):
        record = [item for item in sorted(record.items()) if item[1] is not None]
    if isinstance(record, list | tuple):
        yield len(record)
        for item in record:
            yield from _flattened(item)
    else:
        yield record.item() if isinstance(record, np.generic) else record


def _digest(text: str, arrays: Any) -> str:
    digest = hashlib.sha256(text.encode())
    for leaf in filter(eqx.is_array, jax.tree.leaves(arrays)):
        digest.update(np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()
