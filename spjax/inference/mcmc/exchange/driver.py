"""The host's side of the exchange algorithm: its inner chain's length, and perfect draws."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from spjax._jax.backend import cores
from spjax._jax.devices import Program, on_device
from spjax._jax.keys import key_at
from spjax._jax.threads import in_threads
from spjax.errors import InputError
from spjax.inference.first_order.normalising import NormalisingConstant
from spjax.inference.mcmc import voronoi as tiling
from spjax.inference.mcmc.algorithm import Block, Info, SamplingAlgorithm, State, Tuning, root_of
from spjax.inference.mcmc.exchange.kernel import CROWDED, TILES_FULL, ExchangeKernel, Hidden, Seen
from spjax.inference.mcmc.exchange.leaps import Surrogate
from spjax.inference.mcmc.maps import MapGrid
from spjax.inference.mcmc.samplers import Exchange
from spjax.inference.monte_carlo.gibbs import GibbsIntegral
from spjax.inference.monte_carlo.integrals import Budget, Series
from spjax.inference.priors.defaults import Specification
from spjax.inference.priors.parameters import prior_shape, working_jacobian
from spjax.simulation.chains.ensemble import Runaway
from spjax.simulation.chains.perfect import Coupler, NotCoalesced, Perfect
from spjax.simulation.chains.samplers import BirthDeath
from spjax.simulation.chains.target import larger_crowd

# The births that perfect simulation may look back over: for each draw if it is to be the
# default, and for one pattern before an inner chain stands in.
_QUICK_EVENTS = 6_000
_MOST_EVENTS = 150_000
_MOST_LEAPING = 2000  # points: a leap needs a chain in one list
_RUNAWAY = (
    "The simulated points multiply without bound under parameters that the priors allow. Add a "
    "hard core, or give the factors priors that keep them lower."
)


def _propose(kernel: ExchangeKernel, item: PyTree) -> Any:
    seed, clock, state, tuning, kind = item
    return kernel.propose(key_at(seed, clock, kind, 0), state, tuning, kind)


def _gain(shared: tuple[ExchangeKernel, int], item: PyTree) -> Array:
    return shared[0].gain(shared[0].seen[shared[1]].chain, *item)


def _by_chain(shared: tuple[ExchangeKernel, int], item: PyTree) -> Any:
    kernel, number = shared
    seed, row, *ends = item
    seen = kernel.seen[number]
    return kernel.by_chain(key_at(seed), seen, jax.tree.map(lambda a: a[row], seen.states), *ends)


def _decide(kernel: ExchangeKernel, item: PyTree) -> Any:
    return kernel.decide(key_at(*item[:3], 1), *item[3:])


def _log_density(kernel: ExchangeKernel, state: State) -> Array:
    return kernel.height(state)


def _look(kernel: ExchangeKernel, state: State) -> Any:
    return kernel.look(state)


class ExchangeAlgorithm(SamplingAlgorithm):
    draws = 2000
    warmup = 500

    def __init__(
        self,
        spec: Specification,
        map_grid: MapGrid,
        constants: Sequence[NormalisingConstant],
        sampler: Exchange,
        tiles: tuple[tiling.VoronoiPrior, float] | None,
        *,
        first_moves: bool,
    ) -> None:
        parameters = spec.parameters
        self.constants = constants
        self.tiles = tiles
        self.sampler = sampler
        if sampler.ratio == "auxiliary" and (tiles or parameters.radii):
            raise InputError(
                'ratio="auxiliary" needs fixed radii and no sp.Voronoi trend. Leave it out.'
            )
        hierarchical = bool(constants and constants[0].target.model.interaction.hierarchy)
        leaps = bool(tiles) and len(constants) == 1 and not (first_moves or hierarchical)
        leaps = leaps and sampler.ratio == "exchange" and sampler.inner != "perfect"
        leaps = leaps and len(constants[0].start[0]) <= _MOST_LEAPING
        renews = sampler.ratio == "auxiliary" and not first_moves
        self.has_later_moves = leaps or renews
        moves = BirthDeath(cells=False if parameters.radii or hierarchical or leaps else None)
        information, memory, count = self._pilot(spec, moves)
        self.sweeps = sampler.sweeps or math.ceil(3 * memory)
        samples = (sampler.samples or 16) * (sampler.ratio == "importance")
        anchor = spec.start if sampler.ratio == "auxiliary" else None
        kernel = ExchangeKernel(
            parameters=parameters,
            map_grid=map_grid,
            seen=(),
            tile_prior=tiles and tiles[0],
            anchor=anchor,
            sweeps=np.int32(self.sweeps),
            samples=samples,
            surrogate=Surrogate.of(constants[0], count) if leaps else None,
            renews=renews,
        )
        entries = kernel.masks.sum(axis=1)
        steps = np.where(entries > 0, 1.5 / np.sqrt(np.maximum(entries, 1)), 0.3)
        targets = np.where(entries > 1, 0.25, 0.35)
        if tiles:
            targets[-tiling.KINDS :] = np.minimum(tiling.TARGETS, 0.35)
            self.extras = ("tiles",)
        if leaps:
            steps = np.append(steps, 4.0)
            targets = np.append(targets, 0.3)
        if anchor is not None:  # the auxiliary pattern's own noise caps the rate of acceptance
            targets[:] = np.nan
            steps *= 1.6 if renews else 1
        root = root_of(information - np.asarray(prior_shape(parameters, spec.start)[2]))
        self.couplers = self._couplers(spec, root, len(entries))
        moves = BirthDeath(cells=False) if self.couplers else moves
        self.chains = [
            moves.build(replace(constant.target, precise=True)) for constant in constants
        ]
        super().__init__(spec, kernel, Tuning(steps, root), targets)
        self._hold()
        names = {"exchange": "the exchange algorithm", "auxiliary": "the auxiliary-variable method"}
        self.title = names.get(
            sampler.ratio, "importance-sampled ratios"
        ) + ", with reversible jump" * bool(tiles)
        self.draws, self.warmup = (
            (1500, 300) if self.couplers else (2000, 500) if tiles else (4000, 800)
        )
        self.facts["Edge correction"] = sampler.edge
        self.facts["Inner draws"] = (
            "perfect" if self.couplers else f"a chain of {self.sweeps} sweeps from the data"
        )

    def _pilot(self, spec: Specification, moves: BirthDeath) -> tuple[np.ndarray, float, float]:
        """At the start: the information about `u`, the inner chain's memory, and its count."""
        size = len(spec.start)
        information = np.zeros((len(spec.start),) * 2)
        memory = 1.0
        count = 0.0
        jacobian = np.asarray(working_jacobian(spec.parameters, spec.start))
        for constant in self.constants:
            integral = GibbsIntegral(constant, moves, jax.random.key(0), 2)
            series = Series(integral, integral.counted_scores, Budget(20_000), 1 + len(jacobian))
            try:
                series.grow(100)
            except Runaway:
                raise InputError(_RUNAWAY) from None
            scores = series.kept.reshape(-1, series.kept.shape[-1])[:, 1:] @ jacobian
            scores -= scores.mean(axis=0)
            information -= constant.weight * scores.T @ scores / len(scores)
            memory = max(memory, integral.memory)
            count += series.kept[..., 0].mean()
        radii = np.arange(size) >= size - len(spec.parameters.radii)
        return information + np.diag(100.0 * radii * bool(self.constants)), memory, count

    def _couplers(self, spec: Specification, root: np.ndarray, kinds: int) -> list[Coupler]:
        """One for each piece, if perfect simulation is to be used."""
        wanted = self.sampler.inner
        if wanted == "chain" or self.sampler.ratio == "importance" or not self.constants:
            return []
        if wanted is None and (self.sampler.sweeps or self.tiles):
            return []
        rng = np.random.default_rng(0)
        draws = kinds * sum(len(constant.seen) for constant in self.constants)
        budget = Perfect(max_events=_MOST_EVENTS if wanted else max(_QUICK_EVENTS // draws, 1))
        try:
            couplers = [Coupler(constant.target, budget, rng) for constant in self.constants]
            for coupler in couplers * 3:
                coupler.draw(0)
            for white in rng.standard_normal((0 if wanted else 8, len(root))):
                model = spec.parameters.model(spec.start + root @ white, smooth=False)
                couplers[0].under(model, rng, Perfect(max_events=4 * budget.max_events)).draw(0)
        except InputError as error:
            if wanted:
                raise InputError(
                    f'{str(error).split(". ")[0]}. Use sp.Exchange(inner="chain").'
                ) from None
            return []
        return couplers

    def _hold(self) -> None:
        seen = []
        for k, constant in enumerate(self.constants):
            for points in constant.seen:
                self.chains[k] = self.chains[k].fitting(*points)[0]
            states = [self.chains[k].fitting(*points)[1] for points in constant.seen]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
            seen.append(Seen(self.chains[k].bare(), stacked, constant.target.dtype))
        self.kernel = replace(self.kernel, seen=on_device(tuple(seen)))

    def latent(self, rng: np.random.Generator) -> Hidden:
        return Hidden(self.tiles and self.tiles[0].start(rng, self.tiles[1]), np.array(-np.inf))

    def allows(self, u: np.ndarray) -> bool:
        if not self.spec.parameters.radii:
            return super().allows(u)
        state = State(u, self.latent(np.random.default_rng(0)))
        log_density = float(Program(_log_density, self.kernel)(state))
        return math.isfinite(log_density) or (
            self.kernel.is_crowded(log_density) and super().allows(u)
        )

    def start(self, rng: np.random.Generator, chains: int) -> list[State]:
        if not self.allows(self.centre):
            raise InputError("The points break every hard core near the start. Lower its prior.")
        return super().start(rng, chains)

    def enlarge(self, states: list[State], cause: int) -> list[State]:
        if cause == TILES_FULL:
            return [
                s._replace(latent=s.latent._replace(tiles=s.latent.tiles.larger())) for s in states
            ]
        if cause == CROWDED:
            self.chains = [replace(chain, crowd=larger_crowd(chain.crowd)) for chain in self.chains]
        elif self.growth.count(cause) > 7:
            raise InputError(_RUNAWAY)
        else:
            self.chains = [chain.larger(chain.start)[0] for chain in self.chains]
        self._hold()
        return states

    def trimmed(self, block: Block) -> np.ndarray:
        return block.kept[:, : block.state.latent.tiles.count] if self.tiles else block.kept

    def blocks(self, items: list[Any]) -> list[Block]:
        return in_threads(self._exactly, items, cores()) if self.couplers else super().blocks(items)

    def _exactly(self, item: PyTree) -> Block:
        """`kernel.step`, with its inner draws made on the host."""
        state, tuning, seed, first, steps = item
        kernel = self.kernel
        rows = []
        propose = Program(_propose, kernel)
        decide = Program(_decide, kernel)
        for clock in np.arange(first, first + steps, dtype=np.int32):
            chances = []
            troubles = 0
            causes = [0]
            for kind in np.arange(len(tuning.steps), dtype=np.int32):
                new, ratio, early = jax.tree.map(
                    np.asarray, propose((seed, clock, state, tuning, kind))
                )
                rng = np.random.default_rng([*seed, clock, kind])
                gain = 0.0
                causes.append(int(early))
                if kernel.renews:
                    balance, stood_in, cause = self._gains(rng, state, state, kernel.anchor)
                    state = state._replace(latent=state.latent._replace(balance=np.array(balance)))
                    troubles = troubles + stood_in
                    causes.append(cause)
                if ratio > -np.inf:
                    gain, stood_in, cause = self._gains(rng, state, new)
                    troubles = troubles + stood_in
                    causes = [*causes, cause]
                verdict = decide((seed, clock, kind, state, new, ratio, np.float64(gain)))
                state, chance = jax.tree.map(np.asarray, verdict)
                chances.append(chance)
            rows.append((state.u, chances, kernel.extras(state), troubles, max(causes)))
        u, *info = map(np.array, zip(*rows, strict=True))
        return Block(state, u, Info(*info), *map(np.asarray, Program(_look, kernel)(state)))

    def _gains(
        self, rng: np.random.Generator, state: State, new: State, under: Any = None
    ) -> tuple[float, int, int]:
        under = under if under is None else np.asarray(under)
        model = self.spec.parameters.model(new.u if under is None else under, smooth=False)
        total = 0.0
        stood_in = 0
        cause = 0
        model = tiling.with_tessellation(model, new.latent.tiles.cells) if self.tiles else model
        for number, constant in enumerate(self.constants):
            coupler = self.couplers[number].under(model, rng, Perfect(max_events=_MOST_EVENTS))
            for row in range(len(constant.seen)):
                try:
                    xy, _, mark = coupler.draw(0)
                    drawn = self.chains[number].fitting(xy, mark)[1]
                    total += float(Program(_gain, (self.kernel, number))((drawn, state, new)))
                except NotCoalesced:
                    item = (
                        rng.integers(1 << 32, size=2, dtype=np.uint32),
                        np.int32(row),
                        state,
                        new,
                        under,
                    )
                    gain, trouble = Program(_by_chain, (self.kernel, number))(item)
                    total = total + float(gain)
                    stood_in = stood_in + 1
                    cause = max(cause, int(trouble))
        return total, stood_in, CROWDED if self.kernel.is_crowded(total) else cause

    def approximate(self, troubles: int) -> str:
        if self.couplers or not self.constants:
            return f"{troubles:,} inner draws did not coalesce, and came from a chain" * bool(
                troubles
            )
        if self.sampler.ratio == "importance":
            return "each ratio of constants is an estimate"
        return "a finite inner chain stands in for perfect simulation"
