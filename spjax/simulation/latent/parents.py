"""A cluster process's parents, given its points (Møller 2008, §4.3).

Parents lie in the window's frame with a margin around it. Offspring that fall further than the
margin from their parent are taken as a Poisson background, so the intensity is exact for any
kernel, and only that share of the clustering is lost. So are those of parents too faint to hold.
Offspring of several types share their parents.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from spjax._jax.loops import as_one_kernel, at, put, uniforms
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.predictors import Predictors
from spjax.models.cox.cluster import HELD_TAILS, Cluster
from spjax.models.layout import Layout
from spjax.numerics.axis import Axis
from spjax.numerics.fft import host_fft
from spjax.numerics.ragged import bucket
from spjax.simulation.latent.exposure import Exposure

MAX_PAIRS = 1 << 25
_CELLS_IN_WIDTH = 2.5
_FEWEST_CELLS = 32
_MOST_CELLS = 192


class ParentState(NamedTuple):
    """Parents in padded slots: x, y and weight. An empty slot has no weight."""

    slots: Float[Any, "3 capacity"]
    count: Int[Any, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    overflow: Bool[Any, ""]

    @staticmethod
    def alike(states: list["ParentState"]) -> list["ParentState"]:
        """The same parents, all with as many slots as the roomiest."""
        most = max(state.slots.shape[1] for state in states)
        gaps = ((b, ((0, 0), (0, most - b.slots.shape[1]))) for b in states)
        return [state._replace(slots=np.pad(state.slots, gap)) for state, gap in gaps]

    def larger(self) -> "ParentState":
        return self._replace(slots=np.pad(self.slots, ((0, 0), (0, self.slots.shape[1] // 2))))


class Parents(eqx.Module):
    """The joint density of points and parents, and a birth–death chain on the parents.

    `strength` leads from a Poisson process at 0 to the model at 1, for path sampling. Locations
    are measured from `corner`.
    """

    points: Float[Any, "2 n"]
    present: Bool[Any, " n"]
    exposure: Exposure
    corner: Float[Any, " 2"]
    sides: Float[Any, " 2"]
    margin: Float[Any, ""]
    parents_in_kappa: Float[Any, ""]
    weight_law: Float[Any, " 2"] | None
    share: Float[Any, ""]
    log_weights: Float[Any, " tails"] | None
    proposals: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Cluster, predictors: Predictors, sites: Sites, margin: float | None
    ) -> "Parents":
        window = predictors.window
        width = float(model.width)
        model.offspring_density(np.ones(1))
        layout = Layout(model)
        shapes = set(np.array(layout.names)[~layout.in_trend].tolist()) - {
            "kappa",
            model.width_name,
        }
        if shapes:
            raise InputError(
                f"A chain on the parents cannot vary {min(shapes)}. Use a family that fixes it, "
                "or fit by sp.MinimumContrast."
            )
        held = model.held_parents
        if margin is None:
            reach = 1.5 * width * float(model.radius_at(np.array([0.999]))[0])
            margin = min(reach, max(10 * width, window.sides.max() / 4), window.sides.max())
        frame = window.frame(margin)
        expected = held.in_kappa * float(model.kappa) * frame.area
        n = len(sites.xy)
        check_pairs(n, expected)
        cells = np.clip(frame.sides * _CELLS_IN_WIDTH / width, _FEWEST_CELLS, _MOST_CELLS)
        x, y = (
            Axis.regular(low, high, host_fft().next_fast_len(16 * math.ceil(size / 16), True))
            for low, high, size in zip(frame.lower, frame.upper, cells, strict=True)
        )
        size = 64 * math.ceil(bucket(n, 64) / 64) if n <= 256 else 128 * math.ceil(n / 128)
        law = model.weight_law if held.log_weights is None else None
        code = sites.values.get(MARKS)
        return cls(
            points=np.pad(
                sites.xy + (sites.origin - frame.lower), ((0, size - n), (0, 0))
            ).T.copy(),
            present=np.arange(size) < n,
            exposure=Exposure.of(model.trend, predictors, (x, y), sites, code),
            corner=frame.lower,
            sides=frame.sides,
            margin=np.asarray(margin, float),
            parents_in_kappa=np.asarray(held.in_kappa),
            share=np.asarray(held.share),
            log_weights=held.log_weights,
            weight_law=None if law is None else np.array(law),
            proposals=bucket(int(6 * expected), 128),
        )

    def start(self, rng: np.random.Generator, model: Cluster) -> ParentState:
        """Parents at points that lie far apart, and more until every point has one near."""
        xy = self.points.T[self.present]
        width = float(model.width)
        rate = float(self.parents_in_kappa * model.kappa)
        expected = rate * np.prod(self.sides)
        size = float(self.exposure.cells(model.trend).sum()) / rate
        covered = (self.exposure.area.sum(axis=0) > 0).mean() * np.prod(self.sides)
        wanted = len(xy) * covered / (size or 1) * rng.uniform(0.7, 1.3)
        far = min(width * float(model.radius_at(np.array([0.9999]))[0]), float(self.margin))
        chosen = []
        gap = np.full(len(xy), 1e6 * far)
        while len(xy) and (gap.max() >= 0.99 * far or (len(chosen) < wanted and gap.any())):
            chosen.append(xy[rng.choice(len(xy), p=gap**2 / (gap**2).sum())] + 1e-3 * width)
            gap = np.minimum(gap, np.hypot(*(xy - chosen[-1] + 1e-3 * width).T))
        room = max(1.3 * expected + 5 * math.sqrt(expected), 1.5 * len(chosen))
        slots = np.zeros((3, bucket(int(room), 32)))
        slots[:2, : len(chosen)] = np.reshape(chosen, (-1, 2)).T
        slots[2, : len(chosen)] = 1 if self.weight_law is None else np.prod(self.weight_law)
        return ParentState(slots, np.int32(len(chosen)), np.array(False))

    def background(self, model: Cluster) -> Float[Any, ""]:
        """The share of offspring that fall beyond the margin, or have too faint a parent."""
        return 1 - self.share * model.offspring_within(self.margin / model.width)

    def kernel(self, model: Cluster, squared: Array, width: Float[Array, ""]) -> Array:
        density = model.offspring_density(squared / width**2) / width**2
        return jnp.where(squared <= self.margin**2, density, 0)

    def shots(self, model: Cluster, state: ParentState, width: Any, xy: Any = None) -> Array:
        """Σ weight × kernel over the parents, at each point or at `xy`."""
        xy = self.points if xy is None else xy

        def add(k: Array, total: Array) -> Array:
            x, y, weight = at(state.slots, k)
            return total + weight * self.kernel(model, (xy[0] - x) ** 2 + (xy[1] - y) ** 2, width)

        return jax.lax.fori_loop(0, state.count, add, jnp.zeros(xy.shape[1]))

    def masses(self, model: Cluster) -> tuple[Float[Array, "ny nx"], Float[Array, ""]]:
        """∫ trend × kernel over the window for a parent at each cell's centre; and ∫ trend."""
        cells = self.exposure.cells(model.trend).sum(axis=0)
        steps = self.sides[::-1] / np.array(cells.shape)
        rows, columns = (np.minimum(np.arange(n), n - np.arange(n)) for n in cells.shape)
        squared = (rows[:, None] * steps[0]) ** 2 + (columns * steps[1]) ** 2
        # At lag 0 a kernel may be infinite, so its mean over the cell is taken.
        centre = model.offspring_within(jnp.sqrt(steps.prod() / math.pi) / model.width)
        kernel = self.kernel(model, squared + (squared == 0) * steps.prod(), model.width)
        kernel = jnp.where(squared == 0, centre / steps.prod(), kernel)
        kernel *= (1 - self.background(model)) / self.share / (kernel.sum() * steps.prod())
        spread = jnp.fft.irfft2(jnp.fft.rfft2(cells) * jnp.fft.rfft2(kernel), cells.shape)
        return spread, cells.sum()

    def look_up(self, table: Float[Array, "... ny nx"], xy: Array) -> Float[Array, "..."]:
        """`table` between its cells' centres, at one location."""
        shape = np.array(table.shape[:-3:-1])
        position = jnp.clip(xy / self.sides * shape - 0.5, 0, shape - 1.000001)
        column, row = position.astype(jnp.int32)
        s, t = position % 1
        first = *[jnp.int32(0)] * (table.ndim - 2), row, column
        near = jax.lax.dynamic_slice(table, first, (*table.shape[:-2], 2, 2))
        lower, upper = ((1 - s) * near[..., k, 0] + s * near[..., k, 1] for k in range(2))
        return (1 - t) * lower + t * upper

    def total(self, table: Float[Array, "... ny nx"], state: ParentState) -> Float[Array, "..."]:
        """Σ weight × `table` over the parents."""
        return state.slots[2] @ jax.vmap(lambda xy: self.look_up(table, xy))(
            state.slots[:2].T
        ).reshape(state.slots.shape[1], -1)

    def log_prior(self, model: Cluster, count: Int[Array, ""]) -> Float[Array, ""]:
        rate = model.kappa * self.parents_in_kappa
        return count * jnp.log(rate) - rate * self.sides.prod()

    def log_likelihood(
        self,
        model: Cluster,
        shots: Array,
        mass: Array,
        whole: Array,
        strength: Float[Array, ""] | float = 1.0,
    ) -> Float[Array, ""]:
        """Of the points given the parents, less Σ trend; from `shots`, their mass and ∫ trend."""
        floor, scale = self._levels(model, strength)
        logs = jnp.log(jnp.where(self.present, floor + scale * shots, 1))
        return logs.sum() - floor * whole - scale * mass

    def _levels(self, model: Cluster, strength: Float[Array, ""] | float) -> tuple[Array, Array]:
        return 1 - strength + strength * self.background(model) + 1e-30, strength / model.kappa

    def sweep(
        self,
        key: PRNGKeyArray,
        model: Cluster,
        state: ParentState,
        table: Array,
        strength: Float[Array, ""] | float = 1.0,
    ) -> ParentState:
        """Births, deaths and moves. `table` is the first of `masses`."""
        keys = jax.random.split(key, 3)
        capacity = state.slots.shape[1]
        floor, scale = self._levels(model, strength)
        width = jnp.asarray(model.width)
        log_expected = jnp.log(model.kappa * self.parents_in_kappa * self.sides.prod())
        kind, pick, accept, size, *place = uniforms(keys[0], (6, self.proposals), table.dtype)
        shift = jax.random.normal(keys[1], (2, self.proposals)) * width * 2 * 0.05**size
        weight = jnp.ones(self.proposals)
        if self.weight_law is not None:
            weight = self.weight_law[1] * jax.random.gamma(keys[2], self.weight_law[0], kind.shape)
        if self.log_weights is not None:
            tails = jax.random.exponential(keys[2], kind.shape)
            weight = jnp.exp(jnp.interp(tails, HELD_TAILS, self.log_weights))
        born = jnp.stack([place[0] * self.sides[0], place[1] * self.sides[1], weight], axis=1)

        def shot(parent: Array) -> Array:
            squared = (self.points[0] - parent[0]) ** 2 + (self.points[1] - parent[1]) ** 2
            return scale * parent[2] * self.kernel(model, squared, width)

        def propose(
            carry: tuple[ParentState, Array], draw: Any
        ) -> tuple[tuple[ParentState, Array], None]:
            ((slots, count, overflow), level) = carry
            kind, pick, log_uniform, shift, born = draw
            birth = kind < 0.3
            death = kind > 0.7
            slot = jnp.minimum(jnp.where(birth, count, pick * count), capacity - 1).astype(
                jnp.int32
            )
            old = at(slots, slot) * ~birth
            moved = jnp.append(old[:2] + shift, jnp.where(kind < 0.4, born[2], old[2]))
            new = jnp.where(birth, born, moved) * ~death
            after = level + shot(new) - shot(old)
            # What rounding leaves of a parent's share is no reason to let it go.
            gain = jnp.where(after > 1e-13 * level, jnp.log(after / level), -jnp.inf)
            mass = new[2] * self.look_up(table, new[:2]) - old[2] * self.look_up(table, old[:2])
            odds = log_expected - jnp.log(count + birth)
            ratio = jnp.where(self.present, gain, 0).sum() - scale * mass
            ratio += jnp.where(birth, odds, jnp.where(death, -odds, 0))
            inside = ((new[:2] >= 0) & (new[:2] <= self.sides)).all()
            wanted = (log_uniform < ratio) & inside & (birth | (count > 0))
            done = wanted & ~(birth & (count == capacity))
            last = jnp.maximum(count - 1, 0)
            final = at(slots, last)
            entry = jnp.where(done, jnp.where(death, final, new), at(slots, slot))
            slots = put(slots, slot, entry)
            slots = put(slots, last, at(slots, last) * ~(done & death))
            count += done * (birth.astype(jnp.int32) - death)
            state = ParentState(slots, count, overflow | (wanted & ~done))
            return (state, jnp.where(done, after, level)), None

        level = floor + scale * self.shots(model, state, width)
        loop = as_one_kernel(lambda carry, draws: jax.lax.scan(propose, carry, draws)[0])
        return loop((state, level), (kind, pick, jnp.log(accept), shift.T, born))[0]


def check_pairs(points: int, parents: float) -> None:
    if points * parents > MAX_PAIRS:
        raise InputError(
            f"A chain on about {parents:,.0f} parents of {points:,} points weighs more than the "
            f"limit of {MAX_PAIRS:,} pairs. Crop the pattern, lower margin=, or use "
            "sp.MinimumContrast."
        )
