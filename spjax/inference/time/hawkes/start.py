"""Where a Hawkes fit starts. The likelihood has many local maxima, so the scales are searched."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from spjax.geometry.time.pairs import TimedPairs, pairs_between
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.time.hawkes.history import lineages, whole_reach
from spjax.models.time.hawkes import Hawkes

_EVENTS = 1000  # whose parents are looked for
_NEIGHBOURS = 20  # that a uniform pattern would have in each cylinder
_MOST_PAIRS = 50_000
_RATIOS = np.array([0.03, 0.1, 0.3, 0.6, 0.85])
_SHARES_OF_R = 1 / 3, 1 / 8, 1 / 24, 1 / 72
_SHARES_OF_LAG = 1 / 4, 1 / 16, 1 / 64


def _cylinders(model: Hawkes, quad: QuadScheme) -> Iterator[tuple[float, float]]:
    """Of equal volume, from wide and brief to narrow and long."""
    whole = whole_reach([quad])
    volume = _NEIGHBOURS * quad.patterns.window.area / max(quad.counts.max(), 1)
    longest = min(model.time.cutoff or np.inf, whole[1])
    lags = [longest] if model.time.scale_name == "cutoff" else longest / 8.0 ** np.arange(12)
    for lag in lags:
        r = math.sqrt(volume / (math.pi * lag))
        widest = min(model.space.cutoff or np.inf, whole[0] / 2)
        yield min(r, widest), lag
        if r > widest:
            return


def searched(model: Hawkes, quad: QuadScheme, intensity: Float[np.ndarray, " n"]) -> Hawkes:
    """`model` with the values left out chosen, by the likelihood of a sample of events.

    The edges are ignored, and so are pairs that share a place.

    Args:
        intensity: a Poisson fit's, at each event.
    """
    order = np.lexsort(quad.xy.T)
    events = order[:: len(order) // _EVENTS + 1]
    lineage = lineages(model, quad)
    types = len(model.ratios) if model.branching is not None else len(model.types or " ")
    best = -np.inf, model.space, model.time, 0.5
    for r, lag in _cylinders(model, quad):
        pairs = TimedPairs.join(pairs_between(quad.xy[events], quad.xy, r, lag))
        is_kept = (
            (pairs.lag < 0) & (pairs.distance > 0) & (lineage[events[pairs.i]] == lineage[pairs.j])
        )
        kept = np.flatnonzero(is_kept)
        stride = len(kept) // _MOST_PAIRS + 1
        kept = kept[pairs.i[kept] % stride == 0]
        spaces = [model.space.with_scale(r * share) for share in _SHARES_OF_R]
        times = [model.time.with_scale(lag * share) for share in _SHARES_OF_LAG]
        in_space = [np.asarray(own.density(pairs.distance[kept])) for own in spaces]
        in_time = [np.asarray(own.density(-pairs.lag[kept])) for own in times]
        for a, b in itertools.product(range(len(spaces)), range(len(times))):
            excited = np.bincount(pairs.i[kept], in_space[a] * in_time[b], len(events))[::stride]
            relative = excited / (types * intensity[events[::stride]])
            gains = np.log1p(np.outer(_RATIOS, relative - 1)).mean(axis=1)
            if gains.max() > best[0]:
                best = gains.max(), spaces[a], times[b], _RATIOS[np.argmax(gains)]
    branching = best[3] / types if model.branching is None else model.branching
    return model.replace(space=best[1], time=best[2], branching=branching)


def busiest(quads: Sequence[QuadScheme]) -> tuple[QuadScheme, slice]:
    """The scheme with the most events, and their rows among all the events."""
    sizes = [len(quad.xy) for quad in quads]
    k = int(np.argmax(sizes))
    return quads[k], slice(sum(sizes[:k]), sum(sizes[: k + 1]))
