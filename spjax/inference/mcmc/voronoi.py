"""Reversible jumps among Voronoi tilings (Heikkinen & Arjas 1998; Bognar 2005, §4)."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from spjax._jax.arrays import AnyArray
from spjax.errors import InputError
from spjax.geometry.window import Window
from spjax.inference.engine.objectives import poisson_terms
from spjax.inference.mcmc.algorithm import (
    Block,
    Info,
    Kernel,
    SamplingAlgorithm,
    State,
    Tuning,
    accepted,
    chosen,
)
from spjax.inference.mcmc.maps import MapGrid
from spjax.inference.priors.defaults import Specification
from spjax.inference.priors.external import adopted, is_cut_by_its_table
from spjax.inference.priors.marginals import Marginal, in_closed_form, tabulated
from spjax.models.base import Model
from spjax.models.priors import LogNormal, Prior, RandomWalk
from spjax.models.trends.latent import Voronoi, nearest

KINDS = 3  # of move
TARGETS = (np.nan, 0.3, 0.44)
MAX_TILES = 512
_ABSENT = 1e15  # the coordinate of an empty slot, which is nearest to no site
_JUMP = 0.5  # the sd of a new tile's log height, about that of the tile it splits
_LATTICE = 32


class Tiles(NamedTuple):
    """x, y and log height in padded slots. An empty slot lies too far off to be nearest."""

    cells: Float[Any, "3 capacity"]
    count: Int[Any, ""]  # pyright: ignore[reportIncompatibleMethodOverride]

    def larger(self) -> "Tiles":
        if self.cells.shape[1] >= MAX_TILES:
            raise InputError(f"The surface needs over {MAX_TILES} tiles, the limit. Use sp.LGCP.")
        return self._replace(cells=np.c_[self.cells, np.full_like(self.cells, _ABSENT)])


class VoronoiPrior(eqx.Module):
    """Nuclei are Poisson on the window's frame, with at least one.

    Log heights are independent; or, with `smoothing`, normal with precision (I + smoothing × L)
    / sd², where L is the tiles' graph Laplacian, weighted by the boundaries that they share.

    A birth adds a height, so the heights' prior must integrate to 1: any other constant would
    multiply the mean count.

    Attributes:
        ends, log_mass: the heights that `height` allows, and the log of its integral over them.
    """

    lower: Float[Any, " 2"]
    sides: Float[Any, " 2"]
    mean_count: Float[Any, ""]
    height: Any
    ends: Float[Any, " 2"]
    log_mass: Float[Any, ""]
    smoothing: Float[Any, ""] | None

    @classmethod
    def of(
        cls, trend: Voronoi, window: Window, prior: object, level: float
    ) -> tuple["VoronoiPrior", float, dict[str, str]]:
        """The prior, a log height that it allows, and the summary's lines."""
        prior = LogNormal(level, 1.0) if prior is None else prior
        smoothing = (
            float(isinstance(prior, LogNormal)) if trend.smoothing is None else trend.smoothing
        )
        if smoothing and not isinstance(prior, LogNormal):
            raise InputError("Smoothing needs an sp.LogNormal prior on height. Set smoothing=0.")
        ready, law = height_law(prior, level)
        low = law.low
        high = law.high
        start = (
            math.exp(level)
            if low < math.exp(level) < high
            else (max(low, 0) + min(high, 3 * low if low > 0 else high)) / 2
        )
        words = repr(prior) if isinstance(prior, Prior) else type(prior).__name__
        lines = {
            "tiles": f"Poisson({trend.tiles:g}), at least 1",
            "height": words + f", with smoothing {smoothing:g}" * bool(smoothing),
        }
        tile_prior = cls(
            window.lower,
            window.sides,
            np.asarray(trend.tiles, float),
            ready,
            np.array([low, high]),
            np.asarray(law.log_mass),
            np.asarray(smoothing) if smoothing else None,
        )
        return tile_prior, math.log(start), lines

    def start(self, rng: np.random.Generator, level: float) -> Tiles:
        mean = float(self.mean_count)
        cells = np.full((3, 8 * math.ceil((mean + 5 * math.sqrt(mean)) / 8)), _ABSENT)
        count = int(np.clip(rng.poisson(mean), 1, cells.shape[1]))
        cells[:, :count] = np.c_[
            self.lower + self.sides * rng.random((count, 2)), np.full(count, level)
        ].T
        return Tiles(cells, np.int32(count))

    def log_heights(self, tiles: Tiles) -> Array:
        """The log density of the log heights, given the nuclei."""
        present = jnp.arange(tiles.cells.shape[1]) < tiles.count
        logs = jnp.where(present, tiles.cells[2], tiles.cells[2, 0])
        heights = jnp.exp(logs)
        each = jax.vmap(lambda height: jnp.sum(self.height.log_prob(height)))(heights)
        allowed = (heights >= self.ends[0]) & (heights <= self.ends[1])
        each = jnp.where(allowed, each + logs - self.log_mass, -jnp.inf)
        alone = jnp.where(present, each, 0).sum()
        if self.smoothing is None:
            return alone
        middles = (np.arange(_LATTICE) + 0.5) / _LATTICE
        x, y = (self.lower[k] + self.sides[k] * middles for k in range(2))
        label = jax.vmap(jax.vmap(lambda x, y: nearest(tiles.cells, x, y), (0, None)), (None, 0))(
            x, y
        )
        lengths = self.sides / _LATTICE / jnp.sqrt(self.sides.prod() / self.mean_count)
        shared = jnp.zeros((len(logs), len(logs))).at[label[:-1], label[1:]].add(lengths[0])
        shared = shared.at[label[:, :-1], label[:, 1:]].add(lengths[1])
        graph = self.smoothing * (jnp.diag((shared + shared.T).sum(axis=1)) - shared - shared.T)
        log_root = jnp.log(jnp.diag(jnp.linalg.cholesky(jnp.eye(len(logs)) + graph))).sum()
        return alone + log_root - logs @ graph @ logs / (2 * self.height.sd**2)

    def propose(
        self, key: PRNGKeyArray, tiles: Tiles, kind: Int[Array, ""], step: Array
    ) -> tuple[Tiles, Array, Array]:
        """A birth or death, a nucleus moved, or a height changed.

        Returns:
            The tiles; the log ratio of all but `log_heights` and the likelihood; and whether a
            birth found no slot.
        """
        cells, count = tiles
        keys = jax.random.split(key)
        coin, pick, size, *place = jax.random.uniform(keys[0], (5,))
        noise = jax.random.normal(keys[1], (3,))
        birth = (kind == 0) & (coin < 0.5)
        death = (kind == 0) & (coin >= 0.5)
        slot = (pick * count).astype(jnp.int32)
        last = count - 1
        xy = self.lower + self.sides * jnp.stack(place)
        height = cells[2, nearest(cells, xy[0], xy[1])] + _JUMP * noise[2]
        with_new = cells.at[:, count].set(jnp.append(xy, height), mode="drop")
        without = cells.at[:, slot].set(cells[:, last]).at[:, last].set(_ABSENT)
        gap = cells[2, slot] - without[2, nearest(without, cells[0, slot], cells[1, slot])]
        scale = jnp.append(self.sides / jnp.sqrt(self.mean_count) * (kind == 1), kind == 2)
        shifted = cells.at[:, slot].add(step * jnp.exp(2 * size - 1) * scale * noise)
        odds = jnp.log(self.mean_count / (count + birth))
        odds -= jax.scipy.stats.norm.logpdf(jnp.where(birth, _JUMP * noise[2], gap), 0, _JUMP)
        inside = (jnp.abs(shifted[:2, slot] - self.lower - self.sides / 2) <= self.sides / 2).all()
        full = birth & (count == cells.shape[1])
        allowed = jnp.where(kind == 0, ~full & (birth | (count > 1)), inside)
        new = Tiles(
            jnp.where(birth, with_new, jnp.where(death, without, shifted)), count + birth - death
        )
        ratio = jnp.where(birth, odds, jnp.where(death, -odds, 0))
        return chosen(allowed, new, tiles), jnp.where(allowed, ratio, -jnp.inf), full


def height_law(prior: object, level: float) -> tuple[Any, Marginal]:
    """A prior on heights as compiled code can call it, and its distribution above zero.

    Args:
        level: a log height that suits the data.
    """
    if isinstance(prior, RandomWalk):
        raise InputError("sp.RandomWalk is for a pair potential. Give height an sp.LogNormal.")
    ready, low, high = adopted("height", prior, np.exp([level]), True)
    law = in_closed_form(prior, 0, math.inf)
    if law is None and high > 0:
        log_prob = jax.jit(jax.vmap(lambda height: jnp.sum(ready.log_prob(height))))
        law = tabulated(log_prob, max(low, 0), high, math.exp(level), 1e-3 * math.exp(level))
    if law is None or high <= 0 or law.log_mass == -math.inf:
        raise InputError("The prior for height has no mass above zero.")
    if not law.is_proper or is_cut_by_its_table(ready):
        raise InputError(
            "The prior for height must have a finite integral, which sets the odds of one more "
            "tile, and this one has not died away at extreme heights. Cut it off, or use sp.Gamma "
            "or sp.LogNormal."
        )
    return ready, law


def with_tessellation(model: Model, cells: Float[AnyArray, "..."]) -> Any:
    return model.with_static(trend=model.trend.with_static(cells=cells))


class TileKernel(Kernel):
    """A Poisson process whose intensity is each pixel's tile's height."""

    prior: VoronoiPrior
    counts: Float[Any, " pixels"]
    areas: Float[Any, " pixels"]
    rounds: int = eqx.field(static=True)

    def look(self, state: State) -> tuple[Array, Any]:
        return self.map_grid.trend(
            with_tessellation(self.parameters.template, state.latent.cells).trend
        ), state.latent.cells

    def step(self, key: PRNGKeyArray, state: State, tuning: Tuning) -> tuple[State, Info]:
        def height(tiles: Tiles) -> Array:
            logs = self.look(state._replace(latent=tiles))[0][0]
            return (
                self.prior.log_heights(tiles) - poisson_terms(logs, self.areas, self.counts).sum()
            )

        def update(carry: PyTree, turn: PyTree) -> Any:
            tiles, before = carry
            kind, turn_key = turn
            new, ratio, full = self.prior.propose(
                jax.random.fold_in(turn_key, 0), tiles, kind, tuning.steps[kind]
            )
            take, chance = accepted(turn_key, ratio + (after := height(new)) - before)
            return chosen(take, (new, after), carry), (chance, full)

        turns = np.tile(np.arange(KINDS), self.rounds), jax.random.split(key, KINDS * self.rounds)
        (tiles, _), (chances, full) = jax.lax.scan(
            update, (state.latent, height(state.latent)), turns
        )
        info = Info(chances.reshape(-1, KINDS).mean(axis=0), tiles.count[None], full=full.any())
        return state._replace(latent=tiles), info


class VoronoiAlgorithm(SamplingAlgorithm):
    title = "reversible jump"
    draws = 2000
    warmup = 500
    extras = ("tiles",)

    def __init__(
        self,
        spec: Specification,
        map_grid: MapGrid,
        prior: VoronoiPrior,
        level: float,
        counts: Int[np.ndarray, "..."],
        areas: Float[np.ndarray, "..."],
    ) -> None:
        kernel = TileKernel(
            spec.parameters, map_grid, prior, counts, areas, max(round(float(prior.mean_count)), 4)
        )
        super().__init__(spec, kernel, Tuning(np.full(KINDS, 0.3), np.zeros((0, 0))), TARGETS)
        self.prior = prior
        self.level = level

    def latent(self, rng: np.random.Generator) -> "Tiles":
        return self.prior.start(rng, self.level)

    def enlarge(self, states: list[State], cause: int) -> list[State]:
        return [state._replace(latent=state.latent.larger()) for state in states]

    def trimmed(self, block: Block) -> np.ndarray:
        return block.kept[:, : block.state.latent.count]
