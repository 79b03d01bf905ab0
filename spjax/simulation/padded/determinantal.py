"""A determinantal process, by the spectral method of `direct/determinantal.py`, in fixed shapes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spjax._jax import carries
from spjax._jax.arrays import as_constants
from spjax.errors import InputError
from spjax.models.capabilities import HasDeterminantalKernel
from spjax.simulation.direct.determinantal import NEGLIGIBLE, SLACK
from spjax.simulation.direct.intensity import Intensity
from spjax.simulation.padded.gathering import (
    Gathered,
    Kernel,
    Proposals,
    Rasters,
    appended,
    gathered,
)
from spjax.simulation.padded.thinning import Thinning

_MOST_WAVES = 4096  # the time of a draw grows as their cube
_FREQUENCIES = np.geomspace(1e-5, 1e8, 1 << 14)  # in cycles a scale, where the spectrum is read
# Each is twice as wide as the last. Any wave beyond them repels nothing that a pattern could show,
# so it is given a frequency in the last, where float32 still resolves its phase.
_SHELLS = 7
_BLOCK = 16  # proposals for one point, of which the first to pass is taken
_MOST_BLOCKS = 64  # for each wave, in a draw that has not stalled

Table = tuple[Float[Array, " k"], Float[Array, " k"], Float[Array, " k"]]


def by_waves(model: HasDeterminantalKernel, trend: Intensity, capacity: int) -> Kernel:
    """A stationary process on a torus round the window, thinned to the trend."""
    kernel = model.kernel
    margin = kernel.range_at(NEGLIGIBLE)
    area = float(np.prod(trend.window.sides + float(kernel.scale) * margin))
    room = math.ceil(capacity * area * trend.peak / trend.total)
    if room > _MOST_WAVES:
        raise InputError(
            f"A capacity of {capacity:,} needs room for {room:,} points before thinning, and the "
            f"limit is {_MOST_WAVES:,}. Lower the capacity, or use sp.simulate."
        )
    density = np.asarray(kernel.spectral_density(_FREQUENCIES))
    rings = math.tau * density * _FREQUENCIES**2 * math.log(_FREQUENCIES[1] / _FREQUENCIES[0])
    beyond = (1 - np.cumsum(rings) + rings / 2).clip(0)
    tables = Thinning.of(trend)

    def draw(key: PRNGKeyArray, model: HasDeterminantalKernel, rasters: Rasters) -> Gathered:
        waves_key, points_key, keep_key = jax.random.split(key, 3)
        space, sites, headroom = tables.on_device(rasters)
        scale = model.kernel.scale
        allowed = 1 / (scale**2 * float(density[0]))
        greatest = jnp.exp(model.log_trend(sites)).reshape(len(space.marks), -1).sum(axis=0).max()
        peak = jnp.minimum(headroom * greatest, allowed)
        torus = space.sides + scale * margin
        table = as_constants((_FREQUENCIES, density, beyond))
        waves = _frequencies(waves_key, table, peak * scale**2, torus / scale, room)
        on_torus = _projection_points(points_key, waves)

        xy = on_torus.xy * torus
        each = (space.log_activity(model.trend, xy.T, jnp.full(room, m)) for m in space.marks)
        running = jnp.cumsum(jnp.exp(jnp.stack(list(each))), axis=0) / peak
        code = (jax.random.uniform(keep_key, (room,)) >= running).sum(axis=0)
        is_point = jnp.arange(room) < on_torus.filled
        keep = is_point & (code < len(space.marks))
        points = appended(Gathered.empty(capacity, 2), xy, code.astype(float), keep)
        exists = (greatest <= allowed * (1 + SLACK)) & ~(is_point & (running[-1] > 1 + SLACK)).any()
        return points.unless(on_torus.overflow | ~exists)

    return draw


def _frequencies(
    key: PRNGKeyArray,
    table: Table,
    intensity: Float[Array, ""],
    torus: Float[Array, " 2"],
    room: int,
) -> Gathered:
    """Each whole frequency is in with chance intensity × the spectral density, in units of scale.

    The low ones are listed. Each of the rest is in if a Poisson count of mean -log(1 - chance) is
    not zero, and those counts are thinned from the greatest in their shell.
    """
    low_key, high_key = jax.random.split(key)
    frequencies, density, beyond = table

    def chance(length: Array) -> Array:
        return intensity * jnp.interp(length, frequencies, density)

    # On a square torus the listed disc holds thrice the room, so few waves are left to the shells.
    limit = math.isqrt(room) + 1
    low = jnp.indices((2 * limit + 1,) * 2, float).reshape(2, -1).T - limit
    radii = limit / torus.max() * 2.0 ** jnp.arange(_SHELLS + 1)
    length = jnp.linalg.norm(low / torus, axis=1)
    is_in = (length < radii[0]) & (jax.random.uniform(low_key, length.shape) < chance(length))
    waves = appended(Gathered.empty(room, 2), low, 0 * length, is_in)

    limits = jnp.ceil(radii[1:, None] * torus)
    rates = -jnp.log1p(-chance(radii[:-1]))
    unresolved = intensity * torus.prod() * jnp.interp(radii[-1], frequencies, beyond)
    running = jnp.cumsum(jnp.append(rates * (2 * limits + 1).prod(axis=1), unresolved))

    def propose(key: PRNGKeyArray, _: Array) -> Proposals:
        pick, *place = jax.random.uniform(key, (3, room))
        shell = (pick[:, None] * running[-1] >= running[:-1]).sum(axis=1)
        own = jnp.minimum(shell, _SHELLS - 1)
        high = jnp.floor(jnp.stack(place, axis=1) * (2 * limits[own] + 1)) - limits[own]
        length = jnp.linalg.norm(high / torus, axis=1)
        is_in_shell = (length >= radii[own]) & (length < radii[own + 1])
        share = jnp.where(is_in_shell, -jnp.log1p(-chance(length)) / rates[own], 0)
        return Proposals(high, 0 * length, jnp.where(shell == _SHELLS, 1, share))

    waves, _ = gathered(high_key, running[-1], propose, waves)
    is_repeat = jnp.tril((waves.xy[:, None] == waves.xy).all(axis=-1), -1).any(axis=1)
    is_wave = (jnp.arange(room) < waves.filled) & ~is_repeat
    return appended(Gathered.empty(room, 2), waves.xy, waves.marks, is_wave).unless(waves.overflow)


def _projection_points(key: PRNGKeyArray, waves: Gathered) -> Gathered:
    """One point on the unit torus for each wave (Lavancier, Møller & Rubak 2015, algorithm 1)."""
    room = len(waves.xy)
    is_wave = jnp.arange(room) < waves.filled
    wanted = jnp.where(waves.overflow, 0, waves.filled)

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        blocks, count, xy, basis = state
        uniform = jax.random.uniform(jax.random.fold_in(key, blocks), (_BLOCK, 3))
        turns = (uniform[:, None, :2] * waves.xy).sum(axis=-1)
        # Hartley's waves, (cos + sin) / √2, whose squares sum to at most their number.
        features = jnp.cos(math.tau * (turns - jnp.round(turns) - 1 / 8)) * is_wave
        along = features @ basis.T
        passes = (features**2 - along**2).sum(axis=1) > uniform[:, 2] * wanted
        first = jnp.argmax(passes)
        # Gram and Schmidt's step is made twice, which keeps the basis orthogonal in float32.
        residual = features[first] - along[first] @ basis
        residual -= (basis @ residual) @ basis
        direction = jnp.where(passes[first], residual / jnp.linalg.norm(residual), 0)
        xy, basis = xy.at[count].set(uniform[first, :2]), basis.at[count].set(direction)
        return blocks + 1, count + passes[first], xy, basis

    def is_unfinished(state: tuple[Array, Array, Array, Array]) -> Bool[Array, ""]:
        return (state[1] < wanted) & (state[0] < _MOST_BLOCKS * room)

    start = jnp.int32(0), jnp.int32(0), jnp.zeros((room, 2)), jnp.zeros((room, room))
    _, count, xy, _ = carries.while_loop(is_unfinished, advance, start)
    return waves._replace(xy=xy).unless(count < wanted)
