"""The statistics of an interaction that is not a sum over pairs, at many sites."""

import jax
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.calls import filter_jit
from spjax.errors import InputError
from spjax.geometry.pairs.neighbours import Pairs
from spjax.models.gibbs.interactions.base import LogLinearInteraction
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood, within

MAX_CROWD = 512
_VALUES_AT_ONCE = 1 << 16  # pairs of neighbours, few enough to stay in cache
_COMPILED_ROOMS = np.array([24, 32, 48, 64, 128, 256, MAX_CROWD])


def site_statistics(
    part: LogLinearInteraction, pairs: Pairs, mark: np.ndarray, marks: np.ndarray, walls: np.ndarray
) -> Float[np.ndarray, "sites q"]:
    """Sites go in groups that have as many neighbours, or about as many if compiled.

    Args:
        mark, marks: the sites' own, and those of the points that `pairs.j` numbers.
    """
    near = np.flatnonzero(within(pairs.distance, part.reach))
    near = near[np.argsort(pairs.i[near], kind="stable")]
    count = np.bincount(pairs.i[near], minlength=len(mark))
    most = count.max(initial=0)
    if most > MAX_CROWD:
        raise InputError(
            f"{most:,} points lie within the reach of one site, and {part.title} serves up to "
            f"{MAX_CROWD}. Check the radius and its units."
        )
    first = np.cumsum(count) - count
    values = np.zeros((pairs.offset.shape[1] + 1, len(near) + 1))  # the last is for empty slots
    values[:-1, :-1] = pairs.offset.take(near, axis=0).T
    values[-1, :-1] = marks[pairs.j[near]]
    rooms = count if part.on_host else _COMPILED_ROOMS[np.searchsorted(_COMPILED_ROOMS, count)]
    result = np.zeros((len(mark), len(part.coefficients)))
    for room in np.flatnonzero(np.bincount(rooms)[1:]) + 1:
        rows = np.flatnonzero(rooms == room)
        slot = np.arange(room)[:, None]
        step = max(_VALUES_AT_ONCE // room**2, 1)
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            sites = some if part.on_host else np.resize(some, step)
            present = slot < count[sites]
            *offset, others = values.take(np.where(present, first[sites] + slot, -1), axis=1)
            context = mark[sites], others, walls.take(sites, axis=0).T
            around = Neighbourhood(tuple(offset), present, *context)
            statistics = part.statistics(around) if part.on_host else _compiled(part, around)
            result[some] = np.asarray(statistics).T[: len(some)]
    return result.astype(int) if (result == np.round(result)).all() else result


@filter_jit
def _compiled(part: LogLinearInteraction, near: Neighbourhood) -> Float[Array, "q sites"]:
    return jax.vmap(part.statistics, in_axes=-1, out_axes=-1)(near)
