"""Where a Hawkes fit starts. The likelihood has many local maxima, so the scales are searched."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from spjax.geometry.pairs.neighbours import Pairs
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.hawkes.history import lineages, whole_reach
from spjax.models.time.hawkes import Hawkes
from spjax.models.time.kernels import Kernel

_EVENTS = 1000  # whose parents are looked for
_BAND = 10_000  # the most events that those are taken from, so that few need be searched
_NEIGHBOURS = 20  # that a uniform pattern would have in each cylinder
_MOST_PAIRS = 50_000
_RATIOS = np.array([0.03, 0.1, 0.3, 0.6, 0.85])
_SHARES_OF_R = 1 / np.array([3, 8, 24, 72])
_SHARES_OF_LAG = 1 / np.array([4, 16, 64])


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


def with_best_scales(model: Hawkes, quad: QuadScheme, intensity: Float[np.ndarray, " n"]) -> Hawkes:
    """`model` with the values left out chosen, by the likelihood of a sample of events.

    The edges are ignored, and so are pairs that share a place.

    Args:
        intensity: a Poisson fit's, at each event.
    """
    events = _sample(quad.xy)
    x = quad.xy[:, 0]
    lineage = lineages(model, quad)
    types = len(model.ratios) if model.branching is not None else len(model.types or " ")
    # Their scales are set for each trial, without the checks that a new kernel would repeat.
    kernels = model.space.with_scale(1.0), model.time.with_scale(1.0)
    best = -np.inf, 1.0, 1.0, 0.5
    for r, lag in _cylinders(model, quad):
        pool = np.flatnonzero((x >= x[events].min() - r) & (x <= x[events].max() + r))
        pairs = Pairs.join(
            quad.patterns.window.pairs(quad.xy[pool], (r, lag), sites=quad.xy[events])
        )
        is_related = lineage[events[pairs.i]] == lineage[pool[pairs.j]]
        kept = np.flatnonzero((pairs.lag < 0) & (pairs.distance > 0) & is_related)
        stride = len(kept) // _MOST_PAIRS + 1
        kept = kept[pairs.i[kept] % stride == 0]
        in_space = _densities(model.space, kernels[0], r * _SHARES_OF_R, pairs.distance[kept])
        in_time = _densities(model.time, kernels[1], lag * _SHARES_OF_LAG, -pairs.lag[kept])
        for (sigma, spread), (delay, wait) in itertools.product(in_space, in_time):
            excited = np.bincount(pairs.i[kept], spread * wait, len(events))[::stride]
            relative = excited / (types * intensity[events[::stride]])
            gains = np.log1p(np.outer(_RATIOS, relative - 1)).mean(axis=1)
            if gains.max() > best[0]:
                best = gains.max(), sigma, delay, _RATIOS[np.argmax(gains)]
    _, sigma, delay, ratio = best
    branching = ratio / types if model.branching is None else model.branching
    space, time = model.space.with_scale(sigma), model.time.with_scale(delay)
    return model.replace(space=space, time=time, branching=branching)


def _sample(xyt: Float[np.ndarray, "n 3"]) -> Int[np.ndarray, " m"]:
    """Events evenly through time, whatever their order. Of very many, only a middle band in x."""
    x = xyt[:, 0]
    band = np.arange(len(x))
    if len(x) > _BAND:
        ranks = [(len(x) - _BAND) // 2, (len(x) + _BAND) // 2]
        low, high = np.partition(x, ranks)[ranks]
        band = np.flatnonzero((x >= low) & (x <= high))
    return band[np.lexsort(xyt[band].T)][:: len(band) // _EVENTS + 1]


def _densities(
    given: Kernel, started: Kernel, scales: Float[np.ndarray, " k"], at: Float[np.ndarray, " pairs"]
) -> list[tuple[float, Float[np.ndarray, " pairs"]]]:
    """For each of the scales; or for the kernel's own, if the user gave one."""
    if given.scale_name not in given.unset():
        return [(1.0, np.asarray(started.density(at)))]
    trials = (started.with_static(**{given.scale_name: scale}) for scale in scales)
    return [(float(trial.scale), np.asarray(trial.density(at))) for trial in trials]


def busiest(quads: Sequence[QuadScheme]) -> tuple[QuadScheme, slice]:
    """The scheme with the most events, and their rows among all the events."""
    sizes = [len(quad.xy) for quad in quads]
    k = int(np.argmax(sizes))
    return quads[k], slice(sum(sizes[:k]), sum(sizes[: k + 1]))
