"""Pair sums in compiled code, for the many pairs of a large pattern or a long batch.

Points are sorted into strips and cut into chunks of 16. The host lists the pairs of chunks that are
within reach, and a kernel bins all 256 distances of each, without ever listing a pair of points.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from spjax._jax.arrays import namespace
from spjax._jax.backend import backend, cores, vectorised
from spjax._jax.threads import in_threads
from spjax.geometry.pairs.corrections import LARGEST_WEIGHT
from spjax.geometry.pairs.neighbours import TIE
from spjax.numerics.ragged import bucket, expand_ranges, positions

_CHUNK = 16
_BLOCK = 128  # pairs of chunks, whose terms stay in a CPU's cache
_FEW_RADII = 16
_MOST_COUNTERS = 1 << 20  # a histogram's cells × its lanes
_LEAST_PAIRS = 1 << 14  # of chunks, that a call is padded to
_ONE_CALL = 1 << 12  # pairs of chunks, which take less time than starting threads does
_POINTS_AT_ONCE = 1 << 15
_PATTERNS_AT_ONCE = 16


class Spacing(NamedTuple):
    """Radii that are evenly spaced, or whose square roots are if `rooted`."""

    first: float
    step: float
    bins: int
    rooted: bool

    @classmethod
    def of(cls, radii: np.ndarray) -> "Spacing | None":
        for rooted, values in ((False, radii), (True, np.sqrt(radii))):
            even = np.linspace(values[0], values[-1], len(radii))
            if len(radii) > 1 and np.abs(values - even).max() <= 1e-12 * values[-1]:
                return cls(even[0], (even[-1] - even[0]) / (len(even) - 1), len(even), rooted)
        return None

    def ring(self, distance: Float[ArrayLike, "*n"]) -> Int[Array, "*n"]:
        """The first radius that each distance is within, or one past the last."""
        xp = namespace(distance)
        distance = distance * (1 / (1 + TIE))
        position = ((xp.sqrt(distance) if self.rooted else distance) - self.first) * (1 / self.step)
        return xp.clip(xp.ceil(position), 0, self.bins).astype(np.int32)


class _Tiles(NamedTuple):
    """Some pairs of chunks: the rows of each one's first and second chunk, and its pattern."""

    first: list[Float[Array, "m 16"]]
    second: list[Float[Array, "m 16"]]
    owner: Int[Array, " m"]
    diagonal: Int[Array, " m"]


def serves(radii: Float[np.ndarray, " r"]) -> bool:
    """Whether the kernel can find a distance's ring: by arithmetic, or by a few comparisons."""
    return len(radii) <= _FEW_RADII or Spacing.of(radii) is not None


def bin_chunks(
    chunks: Float[Array, "4 chunks 16"],
    owner: Int[Array, " chunks"],
    pairs: Int[Array, "pairs 2"],
    count: Int[Array, ""],
    per_side: Float[Array, " 2"],
    radii: Float[Array, " r"],
    shape: tuple[int, int],
    rooted: bool | None,
) -> Float[Array, "patterns types types r"]:
    """The histogram of the first `count` pairs of chunks, with each pair of points in one order.

    Args:
        chunks: their rows are x, y, the weight and the type.
        per_side: one over the rectangle's sides, for the translation weight.
        shape: the numbers of patterns and of types.
        rooted: as in the radii's `Spacing`; or None, if they have none.
    """
    patterns, types = shape
    bins = len(radii) + 1  # the last takes the far-off
    cells = patterns * types**2 * bins
    # Neighbours of one type often share a bin. In lanes, one addition need not wait for another.
    lanes = max(min(backend().lanes // types, _MOST_COUNTERS // bucket(cells)), 1)
    slot = jnp.arange(_CHUNK, dtype=jnp.int32)

    def ring_of(distance: Array) -> Array:
        if rooted is None:
            return jnp.asarray(sum(distance > radius * (1 + TIE) for radius in radii), jnp.int32)
        ends = jnp.sqrt(radii) if rooted else radii
        step = (ends[-1] - ends[0]) / (len(radii) - 1)
        return Spacing(ends[0], step, len(radii), rooted).ring(distance)  # pyright: ignore

    def loaded(pairs: Int[Array, "m 2"]) -> _Tiles:
        first, second = (
            [row.at[chunk].get(mode="promise_in_bounds") for row in chunks[: 3 + (types > 1)]]
            for chunk in pairs.T
        )
        # A chunk's pairs with itself are those under the diagonal.
        diagonal = jnp.where(pairs[:, 0] == pairs[:, 1], 0, _CHUNK).astype(jnp.int32)
        return _Tiles(first, second, owner[pairs[:, 0]], diagonal)

    def terms(tiles: _Tiles) -> tuple[Array, Array]:
        xa, ya, wa, *type_a = (row[:, :, None] for row in tiles.first)
        xb, yb, wb, *type_b = (row[:, None] for row in tiles.second)
        dx = jnp.abs(xa - xb)
        dy = jnp.abs(ya - yb)
        room = jnp.maximum((1 - dx * per_side[0]) * (1 - dy * per_side[1]), 1 / LARGEST_WEIGHT)
        is_wanted = slot[:, None] + tiles.diagonal[:, None, None] > slot
        both = (type_a[0] * types + type_b[0]).astype(jnp.int32) if types > 1 else 0
        cell = (tiles.owner[:, None, None] * types**2 + both) * bins
        cell += ring_of(jnp.sqrt(dx * dx + dy * dy))
        lane = (slot[:, None] * _CHUNK + slot) % lanes if lanes > _CHUNK else slot % lanes
        return cell * lanes + lane, jnp.where(is_wanted, wa * wb / room, 0)

    def advance(block: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Three stages, each a block behind the last. Fused into one, XLA would not vectorise."""
        total, (keys, weights), tiles = state
        total = total.at[keys.ravel()].add(
            weights.ravel(), mode="promise_in_bounds", wrap_negative_indices=False
        )
        following = jax.lax.dynamic_slice_in_dim(pairs, block * _BLOCK, _BLOCK)
        return total, terms(tiles), loaded(following)

    total = jnp.zeros(cells * lanes)
    if backend().is_wide:
        keys, weights = terms(loaded(pairs))
        # Padding and far pairs are dropped, or all would wait on the same few counters.
        is_wanted = (weights != 0) & (keys // lanes % bins < bins - 1)
        total = total.at[jnp.where(is_wanted, keys, total.size)].add(weights, mode="drop")
    else:
        tiles = jax.eval_shape(loaded, pairs[:_BLOCK])
        blank = jax.tree.map(jnp.zeros_like, (jax.eval_shape(terms, tiles), tiles))
        total = jax.lax.fori_loop(0, -(-count // _BLOCK) + 2, advance, (total, *blank))[0]
    return total.reshape(patterns, types, types, bins, lanes)[..., :-1, :].sum(axis=-1)


def block_sums(
    points: Float[np.ndarray, "4 n"],
    owner: Int[np.ndarray, " n"],
    patterns: int,
    types: int,
    area: float,
    sides: Float[np.ndarray, " 2"],
    radii: Float[np.ndarray, " r"],
) -> Float[np.ndarray, "patterns types types bins"]:
    """Translation-corrected sums on a rectangle with these `sides`; plain ones if infinite.

    The `points` have x and y from its corner, a weight and a type. Each pair counts in one order.
    """
    ends = np.searchsorted(owner, np.arange(patterns + 1))
    most = max(_PATTERNS_AT_ONCE // types**2, 1)
    step = int(np.clip(_POINTS_AT_ONCE * patterns // len(owner), 1, most))
    shape = bucket(min(step, patterns)), types
    groups = range(0, patterns, step)
    spacing = Spacing.of(radii)
    kernel = vectorised(bin_chunks, "shape", "rooted")
    reach = radii[-1] * (1 + 2 * TIE)
    threads = cores()
    at_once = backend().chunk_pairs

    def group(first: int) -> np.ndarray:
        last = min(first + step, patterns)
        rows = slice(ends[first], ends[last])
        if rows.start == rows.stop:
            return np.zeros((last - first, types, types, len(radii)))
        height = math.sqrt(_CHUNK * area * (last - first) / len(owner[rows]))
        chunks, owners, runs = _chunks(points[:, rows], owner[rows] - first, height, reach)
        running = np.cumsum(runs[2] - runs[1])

        def some(span: tuple[int, int]) -> np.ndarray:
            chunk, start, stop = runs[:, span[0] : span[1]]
            run, b = expand_ranges(start, stop)
            pairs = np.full((bucket(len(b), _LEAST_PAIRS), 2), len(owners) - 1, np.int32)
            pairs[: len(b)] = np.c_[chunk[run], b]
            arrays = chunks, owners, pairs, np.int32(len(b)), 1 / sides, radii
            return np.asarray(kernel(*arrays, shape, spacing and spacing.rooted))

        if running[-1] <= _ONE_CALL:
            return some((0, len(running)))[: last - first]
        chunks = jax.device_put(chunks)
        calls = threads * -(-running[-1] // (threads * at_once))
        cuts = np.searchsorted(running, np.linspace(0, running[-1], calls + 1)[1:-1]).tolist()
        spans = list(zip([0, *cuts], [*cuts, len(running)], strict=True))
        sums = in_threads(some, spans, threads) if len(groups) == 1 else list(map(some, spans))
        return np.sum(sums, axis=0)[: last - first]

    return np.concatenate(in_threads(group, groups, threads))


def _chunks(
    points: Float[np.ndarray, "4 n"], owner: np.ndarray, height: float, reach: float
) -> tuple[Float[np.ndarray, "4 chunks 16"], np.ndarray, Int[np.ndarray, "3 runs"]]:
    """The chunks, the last one empty; their owners; and each chunk with each run of partners."""
    x, y = points[:2]
    height = max(height, reach / 16)
    above = math.ceil(reach / height)
    strip = (y / height).astype(np.int64)
    strip += owner * (strip.max() + above + 2)
    length = x.max() + 2 * reach + height
    order = np.argsort(strip * length + x)
    strip = strip[order]
    slot = positions(strip, strip[-1] + 1)[0] % _CHUNK
    (first,) = np.nonzero(slot == 0)
    chunks = np.zeros((4, bucket(len(first) + 1, 256), _CHUNK))
    chunks[:, np.cumsum(slot == 0) - 1, slot] = points.take(order, axis=1)
    owners = np.zeros(chunks.shape[1], np.int32)
    owners[: len(first)] = owner[order[first]]

    key = strip * length + x[order]
    chunk = np.arange(len(first))
    low = key[first]
    high = key[np.r_[first[1:], len(key)] - 1]
    runs = []
    slack = 4 * np.spacing(key[-1] + above * length)
    for k in range(above + 1):
        across = math.sqrt(max(reach**2 - (max(k - 1, 0) * height) ** 2, 0)) + slack
        start = np.searchsorted(high, low + (k * length - across)) if k else chunk
        stop = np.searchsorted(low, high + (k * length + across), side="right")
        runs.append([chunk, start, np.maximum(stop, start)])
    return chunks, owners, np.concatenate(runs, axis=1)
