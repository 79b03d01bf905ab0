"""Pair sums in compiled code, for the many pairs of a large pattern or a long batch.

Points are sorted into strips and cut into chunks of 16. The host lists the pairs of chunks that are
within reach, and a kernel bins all 256 distances of each, without ever listing a pair of points.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from spjax._jax.arrays import namespace
from spjax._jax.backend import backend, cores
from spjax._jax.loops import as_one_kernel, at, put
from spjax._jax.threads import in_threads
from spjax.geometry.pairs.corrections import LARGEST_WEIGHT
from spjax.geometry.pairs.neighbours import TIE
from spjax.numerics.ragged import bucket, expand_ranges, positions

_CHUNK = 16
_MOST_COUNTERS = 1 << 20  # a histogram's cells × its lanes, beyond the least lanes
_LEAST_LANES = 4
_LEAST_PAIRS = 1 << 14  # of chunks, that a call is padded to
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

    @property
    def reach(self) -> float:
        return (self.first + self.step * (self.bins - 1)) ** (1 + self.rooted) * (1 + 2 * TIE)


@jax.jit(static_argnames=("shape", "rooted"))
def bin_chunks(
    chunks: Float[Array, "4 chunks 16"],
    owner: Int[Array, " chunks"],
    pairs: Int[Array, "pairs 2"],
    count: Int[Array, ""],
    scales: Float[Array, " 4"],
    shape: tuple[int, int, int, int],
    rooted: bool,
) -> Array:
    """The histogram of the first `count` pairs of chunks, with each pair of points in one order.

    A chunk's rows are x, y, the weight and the type. The `shape` is (patterns, types, types, bins),
    of which the last bin takes the far-off, and is left out of the result.
    """
    _, types, _, bins = shape
    first, step, per_width, per_height = scales
    # Neighbouring distances often share a bin. In lanes, one addition need not wait for another.
    cells = math.prod(shape)
    lanes = max(min(backend().lanes, _MOST_COUNTERS // bucket(cells)), _LEAST_LANES)

    def terms(pair: Array) -> tuple[Array, Array]:
        a, b = pair
        xa, ya, wa, type_a = at(chunks, a, 1)[..., None]
        xb, yb, wb, type_b = at(chunks, b, 1)[:, None]
        dx = jnp.abs(xa - xb)
        dy = jnp.abs(ya - yb)
        ring = Spacing(first, step, bins - 1, rooted).ring(jnp.sqrt(dx * dx + dy * dy))
        room = jnp.maximum((1 - dx * per_width) * (1 - dy * per_height), 1 / LARGEST_WEIGHT)
        weight = jnp.where((a != b) | np.tri(_CHUNK, k=-1, dtype=bool), wa * wb / room, 0)
        both = (type_a * types + type_b).astype(jnp.int32) if types > 1 else 0
        cell = (at(owner, a) * types**2 + both) * bins + ring
        return cell.ravel() * lanes + np.arange(_CHUNK**2, dtype=np.int32) % lanes, weight.ravel()

    def add(k: Array, total: Array) -> Array:
        keys, weights = terms(at(pairs, k, 0))

        def one(i: Array, total: Array) -> Array:
            return put(total, at(keys, i), at(total, at(keys, i)) + at(weights, i))

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(_CHUNK**2), one, total)

    total = jnp.zeros(cells * lanes)
    if not backend().is_wide:
        total = as_one_kernel(lambda total: jax.lax.fori_loop(jnp.int32(0), count, add, total))(
            total
        )
    else:
        keys, weights = jax.vmap(terms)(pairs)
        # Padding and far pairs are dropped, or all would wait on the same few counters.
        is_wanted = (weights != 0) & (keys // lanes % bins < bins - 1)
        total = total.at[jnp.where(is_wanted, keys, total.size)].add(weights, mode="drop")
    return total.reshape(*shape, lanes)[..., :-1, :].sum(axis=-1)


def block_sums(
    points: Float[np.ndarray, "4 n"],
    owner: Int[np.ndarray, " n"],
    patterns: int,
    types: int,
    area: float,
    sides: Float[np.ndarray, " 2"],
    spacing: Spacing,
) -> Float[np.ndarray, "patterns types types bins"]:
    """Translation-corrected sums on a rectangle with these `sides`; plain ones if infinite.

    The `points` have x and y from its corner, a weight and a type. Each pair counts in one order.
    """
    ends = np.searchsorted(owner, np.arange(patterns + 1))
    most = max(_PATTERNS_AT_ONCE // types**2, 1)
    step = int(np.clip(_POINTS_AT_ONCE * patterns // len(owner), 1, most))
    shape = (bucket(min(step, patterns)), types, types, spacing.bins + 1)
    groups = range(0, patterns, step)
    scales = np.r_[spacing.first, spacing.step, 1 / sides]
    threads = cores()
    at_once = backend().chunk_pairs

    def group(first: int) -> np.ndarray:
        last = min(first + step, patterns)
        rows = slice(ends[first], ends[last])
        if rows.start == rows.stop:
            return np.zeros((last - first, types, types, spacing.bins))
        height = math.sqrt(_CHUNK * area * (last - first) / len(owner[rows]))
        chunks, owners, runs = _chunks(points[:, rows], owner[rows] - first, height, spacing.reach)
        chunks = jax.device_put(chunks)
        running = np.cumsum(runs[2] - runs[1])

        def some(span: tuple[int, int]) -> np.ndarray:
            chunk, start, stop = runs[:, span[0] : span[1]]
            run, b = expand_ranges(start, stop)
            pairs = np.full((bucket(len(b), _LEAST_PAIRS), 2), len(owners) - 1, np.int32)
            pairs[: len(b)] = np.c_[chunk[run], b]
            arrays = chunks, owners, pairs, np.int32(len(b)), scales
            return np.asarray(bin_chunks(*arrays, shape, spacing.rooted))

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
