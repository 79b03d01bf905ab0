"""Where a Hawkes fit starts. The likelihood has many local maxima, so the scales are searched."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spjax._jax import carries
from spjax._jax.arrays import AnyArray, as_constants, namespace, unshared
from spjax.geometry.pairs.neighbours import Pairs
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.hawkes.history import lineages, whole_reach
from spjax.inference.hawkes.timeline import Timeline, summed, tied_with
from spjax.models.gibbs.interactions.neighbourhood import within
from spjax.models.time.hawkes import Hawkes
from spjax.models.time.kernels import Kernel

_EVENTS = 1000  # whose parents are looked for
_BAND = 10_000  # the most events that those are taken from, so that few need be searched
_NEIGHBOURS = 20  # that a uniform pattern would have in each cylinder
_MOST_PAIRS = 50_000
_FAR = 1e7  # radii of a cylinder, where any kernel that has an integral is nothing
_RATIOS = np.array([0.03, 0.1, 0.3, 0.6, 0.85])
_SHARES_OF_R = 1 / np.array([3, 8, 24, 72])
_SHARES_OF_LAG = 1 / np.array([4, 16, 64])


def _cylinders(
    model: Hawkes, whole: Float[AnyArray, " 2"], intensity: Float[Any, ""]
) -> tuple[Float[Any, " k"], Float[Any, " k"], Int[Any, ""]]:
    """Radii and lags for one volume, from narrow and long to wide and brief; and how many to try.

    Args:
        whole: a distance and a lag that no pair passes.
    """
    xp = namespace(whole, intensity)
    longest = xp.minimum(model.time.cutoff or np.inf, whole[1])
    lag = longest / 8.0 ** np.arange(1 if model.time.scale_name == "cutoff" else 12)
    r = xp.sqrt(_NEIGHBOURS / (intensity * math.pi * lag))
    widest = xp.minimum(model.space.cutoff or np.inf, whole[0] / 2)
    return xp.minimum(r, widest), lag, xp.minimum((r <= widest).sum() + 1, len(lag))


def _gains(model: Hawkes, relative: Float[Any, "*trials n"]) -> Float[Any, "ratios *trials n"]:
    """Each event's log likelihood ratio to the Poisson fit, whose intensity `relative` is over."""
    ratios = _RATIOS.astype(relative.dtype).reshape(-1, *[1] * relative.ndim)
    return namespace(relative).log1p(ratios * (relative / _types(model) - 1))


def _types(model: Hawkes) -> int:
    return len(model.types or " ")


def with_values(model: Hawkes, sigma: Any, delay: Any, ratio: Any) -> Hawkes:
    """`model`, with these in place of any that it left out."""
    shared = ratio / _types(model) * np.ones(model.shape_of("branching"))
    branching = shared if model.branching is None else model.branching
    space, time = model.space.with_scale(sigma), model.time.with_scale(delay)
    return model.replace(space=space, time=time, branching=branching)


def background_share(model: Hawkes) -> Float[Any, ""]:
    """Of the events, roughly. A Poisson fit's trend is lowered by this."""
    return namespace(model.ratios).clip(1 - model.ratios.sum(axis=1).mean(), 0.1, 1)


def with_best_scales(model: Hawkes, quad: QuadScheme, intensity: Float[np.ndarray, " n"]) -> Hawkes:
    """`model` with the values left out chosen, by the likelihood of a sample of events.

    The edges are ignored, and so are pairs that share a place.

    Args:
        intensity: a Poisson fit's, at each event.
    """
    events = _sample(quad.xy)
    x = quad.xy[:, 0]
    lineage = lineages(model, quad)
    mean = max(quad.counts.max(), 1) / quad.patterns.window.area
    radii, lags, cylinders = _cylinders(model, whole_reach([quad]), mean)
    best = -np.inf, 1.0, 1.0, 0.5
    for r, lag in zip(radii[:cylinders], lags, strict=False):
        pool = np.flatnonzero((x >= x[events].min() - r) & (x <= x[events].max() + r))
        pairs = Pairs.join(
            quad.patterns.window.pairs(quad.xy[pool], (r, lag), sites=quad.xy[events])
        )
        is_related = lineage[events[pairs.i]] == lineage[pool[pairs.j]]
        kept = np.flatnonzero((pairs.lag < 0) & (pairs.distance > 0) & is_related)
        stride = len(kept) // _MOST_PAIRS + 1
        kept = kept[pairs.i[kept] % stride == 0]
        in_space = _densities(model.space, r * _SHARES_OF_R, pairs.distance[kept])
        in_time = _densities(model.time, lag * _SHARES_OF_LAG, -pairs.lag[kept])
        for (sigma, spread), (delay, wait) in itertools.product(in_space, in_time):
            excited = np.bincount(pairs.i[kept], spread * wait, len(events))[::stride]
            gains = _gains(model, excited / intensity[events[::stride]]).mean(axis=1)
            if gains.max() > best[0]:
                best = gains.max(), sigma, delay, _RATIOS[np.argmax(gains)]
    return with_values(model, *best[1:])


def _scales(kernel: Kernel, trials: Float[Any, " k"]) -> Float[Any, " _"]:
    """The trials; or its own scale, if the user gave one."""
    is_open = kernel.scale_name in kernel.unset()
    return trials if is_open else kernel.scale + 0 * trials[:1]


def _density(started: Kernel, at: Float[Any, "*pairs"], scale: Any) -> Float[Any, "*pairs"]:
    """The scale is set without the checks that a new kernel would repeat."""
    is_fixed = started.scale_name == "cutoff"
    trial = started if is_fixed else started.with_static(**{started.scale_name: scale})
    return namespace(at).asarray(trial.density(at), at.dtype)


def _densities(
    kernel: Kernel, trials: Float[np.ndarray, " k"], at: Float[np.ndarray, " pairs"]
) -> list[tuple[float, Float[np.ndarray, " pairs"]]]:
    started = kernel.with_scale(1.0)
    return [(scale, _density(started, at, scale)) for scale in _scales(kernel, trials)]


def with_best_scales_on(
    model: Hawkes,
    timeline: Timeline,
    whole: Float[AnyArray, " 2"],
    measure: Float[AnyArray, ""],
    intensity: Float[Array, " #n"],
) -> Hawkes:
    """`with_best_scales` in compiled code. It only picks from a grid, so float32 serves."""
    radii, lags, cylinders = _cylinders(model, whole, timeline.mask.sum() / measure)
    pairs = timeline.pairs()
    ratios = as_constants(_RATIOS)

    def better(k: Array, best: Float[Array, " 4"]) -> Float[Array, " 4"]:
        r, lag = radii[k], lags[k]
        sigmas, delays = r * unshared(_SHARES_OF_R), lag * unshared(_SHARES_OF_LAG)

        def excited(band: Array) -> Float[Array, "sigmas delays slots n"]:
            squared, wait = pairs(band)
            is_pair = (wait > 0) & (squared > 0) & within(squared, r, 2) & within(wait, lag)
            # Other pairs are moved far away, which spares a test at each of the trials.
            relative = jnp.where(is_pair, squared * r**-2, _FAR**2).astype(jnp.float32)
            distance = jnp.sqrt(relative) * r.astype(jnp.float32)
            in_space = _narrow_densities(model.space, sigmas, distance)
            in_time = _narrow_densities(model.time, delays, jnp.where(wait > 0, wait, lag))
            return in_space[:, None] * in_time

        total = summed(excited, within(timeline.least_lag, lag)).sum(axis=2)
        gains = _gains(model, (total / intensity).astype(jnp.float32))
        gains = jnp.where(timeline.mask, gains, 0).sum(axis=-1)
        ratio, sigma, delay = jnp.unravel_index(jnp.argmax(gains), gains.shape)
        trial = jnp.array([gains.max(), sigmas[sigma], delays[delay], ratios[ratio]])
        return jnp.where(trial[0] > best[0], trial, best)

    best = carries.fori_loop(0, cylinders, better, jnp.array([-jnp.inf, 1.0, 1.0, 0.5]))
    return with_values(model, *best[1:])


def _narrow_densities(
    kernel: Kernel, scales: Float[Array, " k"], at: Float[Array, "*pairs"]
) -> Float[Array, "trials *pairs"]:
    at = tied_with(at, kernel.cutoff).astype(jnp.float32)
    scales = _scales(kernel, scales).astype(jnp.float32)
    return jax.vmap(partial(_density, kernel.with_scale(1.0), at))(scales)


def _sample(xyt: Float[np.ndarray, "n 3"]) -> Int[np.ndarray, " m"]:
    """Events evenly through time, whatever their order. Of very many, only a middle band in x."""
    x = xyt[:, 0]
    band = np.arange(len(x))
    if len(x) > _BAND:
        ranks = [(len(x) - _BAND) // 2, (len(x) + _BAND) // 2]
        low, high = np.partition(x, ranks)[ranks]
        band = np.flatnonzero((x >= low) & (x <= high))
    return band[np.lexsort(xyt[band].T)][:: len(band) // _EVENTS + 1]


def busiest(quads: Sequence[QuadScheme]) -> tuple[QuadScheme, slice]:
    """The scheme with the most events, and their rows among all the events."""
    sizes = [len(quad.xy) for quad in quads]
    k = int(np.argmax(sizes))
    return quads[k], slice(sum(sizes[:k]), sum(sizes[: k + 1]))
