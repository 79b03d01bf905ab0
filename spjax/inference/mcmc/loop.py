"""Warm-up, sampling and checkpoints. Every random number is set by its chain and its step."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.keys import generator, seeds
from spjax.inference.mcmc.algorithm import BLOCK, Block, SamplingAlgorithm, State, Tuning
from spjax.inference.mcmc.maps import Maps
from spjax.progress import bar

CHECKPOINT_SECONDS = 15.0  # the most work that an interruption can lose
_WARM_CALLS = 80
_WINDOW_ENDS = (0.1, 0.25, 0.45, 0.75)  # shares of the warm-up, at which the metric is updated
_EARLY_MAPS = 24
_MOST_KEPT = 256
_KEPT_VALUES = 1 << 24
_MOST_MAPS = 60_000


@dataclass
class Run:
    """All that a run has found so far.

    Attributes:
        window: the warm-up draws since the covariance was last set.
        early: the last warm-up surfaces, which set the maps' bins.
        kept: evenly spaced draws, as (u, latent part), for simulation.
    """

    states: list[State]
    tuning: Tuning
    done: int = 0
    calls: int = 0
    tuned: int = 0
    troubles: int = 0
    window: list[np.ndarray] = field(default_factory=list)
    early: list[np.ndarray] = field(default_factory=list)
    records: list[np.ndarray] = field(default_factory=list)
    chances: list[np.ndarray] = field(default_factory=list)
    kept: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    maps: Any = None


class Checkpoint(Protocol):
    """Where a run is kept as it goes."""

    def resumed(self, enlarged: Callable[[list[int]], list[State]]) -> Run | None:
        """The saved run, if any. `enlarged` takes its enlargements to states of its structure."""
        ...

    def save(self, run: Run, enlargements: list[int]) -> None: ...


@dataclass
class Loop:
    """The chains of one run.

    Attributes:
        draws, most_draws: the draws are doubled, up to the second, until `has_mixed` says so.
        mark_weight: what turns the marks' intensities into their total.
    """

    algorithm: SamplingAlgorithm
    chains: int
    warmup: int
    draws: int
    mark_weight: Float[np.ndarray, " marks"]
    typed: bool
    most_draws: int
    has_mixed: Callable[[Run], bool]

    def run(self, key: PRNGKeyArray, checkpoint: Checkpoint | None) -> Run:
        algorithm = self.algorithm
        states = algorithm.start(generator(jax.random.fold_in(key, 1)), self.chains)
        resumed = (
            None if checkpoint is None else checkpoint.resumed(partial(self._enlarged, states))
        )
        run = resumed or Run(states, algorithm.tuning)
        chain_seeds = seeds(key, self.chains)
        draws = self.draws
        while True:
            self._until(run, self.warmup + draws, chain_seeds, checkpoint)
            is_here = run.done == self.warmup + draws  # a resumed run may be further on
            if draws >= self.most_draws or (is_here and self.has_mixed(run)):
                return run
            if is_here:
                run.kept = [draws for k, draws in enumerate(run.kept) if k // self.chains % 2]
            draws = min(2 * draws, self.most_draws)

    def _until(
        self, run: Run, total: int, chain_seeds: np.ndarray, checkpoint: Checkpoint | None
    ) -> None:
        saved = time.monotonic()
        with bar(desc="Sampling", unit="draw", total=total, initial=run.done) as progress:
            while run.done < total:
                steps = self._steps(run, total)
                blocks = self._advance(run, chain_seeds, steps)
                update = self._adapt if run.done < self.warmup else self._record
                update(run, blocks, steps)
                run.done += steps
                progress.update(steps)
                is_due = time.monotonic() - saved > CHECKPOINT_SECONDS or run.done == total
                if checkpoint and is_due:
                    checkpoint.save(run, self.algorithm.growth)
                    saved = time.monotonic()

    def _steps(self, run: Run, total: int) -> int:
        if run.done < self.warmup:
            return min(math.ceil(self.warmup / _WARM_CALLS), BLOCK, self.warmup - run.done)
        return min(self._block, total - run.done)

    @property
    def _block(self) -> int:
        return int(np.clip(self.draws // self.algorithm.most_maps, 4, BLOCK))

    def _advance(self, run: Run, seeds: np.ndarray, steps: int) -> list[Block]:
        while True:
            clock = np.int32(run.done), np.int32(steps)
            items = [
                (s, run.tuning, seed, *clock) for s, seed in zip(run.states, seeds, strict=True)
            ]
            blocks = self.algorithm.blocks(items)
            cause = int(max(block.info.full.max() for block in blocks))
            if not cause:
                run.states = [block.state for block in blocks]
                return blocks
            run.states = self._enlarged(run.states, [cause])

    def _surfaces(self, blocks: list[Block]) -> list[np.ndarray]:
        """The total over the marks, then each type."""
        surfaces = []
        for surface in (block.surface for block in blocks):
            weighted = surface + np.log(self.mark_weight)[:, None]
            total = np.logaddexp.reduce(weighted, keepdims=True)
            surfaces.append(np.concatenate([total, surface]) if self.typed else total)
        return surfaces

    @staticmethod
    def _chances(blocks: list[Block], steps: int) -> np.ndarray:
        chances = np.concatenate([block.info.chances[:steps] for block in blocks])
        tried = np.isfinite(chances).sum(axis=0)
        return np.nansum(chances, axis=0) / np.where(tried, tried, np.nan)

    def _adapt(self, run: Run, blocks: list[Block], steps: int) -> None:
        gap = np.nan_to_num(self._chances(blocks, steps) - self.algorithm.targets)
        sizes = run.tuning.steps * np.exp(gap * 3 / (3 + run.tuned) ** 0.6)
        root = run.tuning.root
        run.tuned += 1
        run.window.append(np.stack([block.u[:steps] for block in blocks]))
        if self.warmup - run.done <= _EARLY_MAPS * steps:
            run.early = [*run.early, *self._surfaces(blocks)][-_EARLY_MAPS:]
        ends = [end for end in _WINDOW_ENDS if run.done < end * self.warmup <= run.done + steps]
        if ends and self.algorithm.adapts_root and len(root):
            sample = np.concatenate(run.window, axis=1).reshape(-1, len(root))
            run.window = []
            if ends[-1] > _WINDOW_ENDS[0]:
                root = _updated(root, sample)
                run.tuned = min(run.tuned, 8)
        run.tuning = Tuning(np.minimum(sizes, 20), root)

    def _record(self, run: Run, blocks: list[Block], steps: int) -> None:
        surfaces = self._surfaces(blocks)
        calls = math.ceil(self.draws / self._block)
        if run.maps is None:
            run.maps = Maps.around(np.array(run.early or surfaces))
            run.early = []
            run.window = []
        most_maps = self.chains * math.ceil(self.most_draws / self._block)
        if run.calls % math.ceil(most_maps / _MOST_MAPS) == 0:
            for surface in surfaces:
                run.maps.add(surface)
        run.records.append(np.stack([np.c_[b.u, b.info.extras][:steps] for b in blocks]))
        run.chances.append(self._chances(blocks, steps))
        run.troubles += int(sum(block.info.troubles[:steps].sum() for block in blocks))
        most = min(_MOST_KEPT, _KEPT_VALUES // max(blocks[0].kept.size, 1))
        doublings = ((run.done - self.warmup) // self.draws).bit_length()
        apart = math.ceil(calls * self.chains / max(most, 1)) << doublings
        if (calls - 1 - run.calls) % apart == 0:
            run.kept += [(block.state.u, self.algorithm.trimmed(block)) for block in blocks]
        run.calls += 1

    def _enlarged(self, states: list[State], causes: list[int]) -> list[State]:
        for cause in causes:
            states = self.algorithm.enlarge(states, cause)
            self.algorithm.growth.append(cause)
        return states


def _updated(root: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The sample's covariance, drawn a little toward the one before."""
    weight = len(sample) / (len(sample) + 30 + 5 * len(root) * (root.ndim - 1))
    if root.ndim == 1:
        return np.sqrt(sample.var(axis=0) + 1e-3 * root**2) ** weight * root ** (1 - weight)
    white = np.linalg.solve(root, sample.T)
    spectrum, vectors = np.linalg.eigh(np.atleast_2d(np.cov(white)))
    return root @ (vectors * np.maximum(spectrum, 1e-3) ** (weight / 2))
