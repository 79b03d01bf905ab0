"""Padded events in order of time, where compiled code finds their parents with no search.

An event's possible parents are the rows just before its own. They are read in *bands*: band b holds
those from 4b + 1 to 4b + 4 rows earlier. A sum takes only the bands that its lags can reach, so its
cost is the events × the most events in such a lag, and no list of parents can be outgrown.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from spjax._jax import carries
from spjax._jax.arrays import record
from spjax.inference.engine.taylor import Taylor, derivatives_of
from spjax.inference.hawkes.curves import KernelCurve
from spjax.inference.hawkes.objective import Productivity, Shape, triggering
from spjax.models.gibbs.interactions.neighbourhood import within

Band = Int[Array, ""]

_SLOTS = 4  # in a band. With more, XLA splits each step among a CPU's threads, at a loss.


@record
class Timeline:
    """The events come first, and each row of padding repeats the last.

    Attributes:
        xyt: measured from the domain's lower corner.
        lineage: if events excite only their own type, that.
        least_lag: in each band.
    """

    xyt: Float[Array, "3 n"]
    mask: Bool[Array, " n"]
    lineage: Int[Array, " n"] | None
    least_lag: Float[Array, " bands"]

    @classmethod
    def of(
        cls, xyt: Float[Array, "3 n"], mask: Bool[Array, " n"], lineage: Int[Array, " n"] | None
    ) -> "Timeline":
        """Of events that are already `in_order`."""
        times = xyt[2]
        parent = jnp.arange(len(times)) - jnp.arange(1, len(times) + 1, _SLOTS)[:, None]
        lag = jnp.where(mask & (parent >= 0), times - times[parent], jnp.inf)
        return cls(xyt, mask, lineage, lag.min(axis=1))

    def pairs(self) -> "Pairs":
        own = *self.xyt, self.mask, self.lineage
        return jax.lax.stop_gradient(Pairs(own, staggered(own)))


def in_order(times: Float[Array, " n"], mask: Bool[Array, " n"]) -> tuple[Array, Array]:
    """The rows of a `Timeline`, and its mask."""
    order = jnp.argsort(jnp.where(mask, times, jnp.inf))
    rows = jnp.arange(len(order))
    return order[jnp.minimum(rows, mask.sum() - 1)], rows < mask.sum()


def staggered(values: PyTree) -> Any:
    """The events' values, laid out so that each band of their parents' is one slice."""

    def stagger(array: Shaped[Array, " n"]) -> Shaped[Array, "slots 2n"]:
        padded = jnp.pad(array, (len(array) + _SLOTS, 0))
        return jnp.stack([padded[_SLOTS - k : -k] for k in range(1, _SLOTS + 1)])

    return jax.tree.map(stagger, values)


def in_band(values: PyTree, band: Band) -> Any:
    """From `staggered` values, each event's parents'. They are zero before the first event."""

    def cut(array: Shaped[Array, "slots 2n"]) -> Shaped[Array, "slots n"]:
        events = array.shape[1] // 2
        first = events - _SLOTS * band
        return jax.lax.dynamic_slice_in_dim(array, first, events, 1, allow_negative_indices=False)

    return jax.tree.map(cut, values)


@record
class Pairs:
    """The x, y, t, mask and lineage of the events; and the same, `staggered`."""

    children: tuple[Array | None, ...]
    parents: tuple[Array | None, ...]

    def __call__(self, band: Band) -> tuple[Float[Array, "slots n"], Float[Array, "slots n"]]:
        """Each pair's squared distance, and its lag. With no parent, the lag is zero."""
        x, y, t, _, lineage = self.children
        x0, y0, t0, is_parent, lineage0 = in_band(self.parents, band)
        is_parent &= True if lineage is None else lineage == lineage0
        return (x - x0) ** 2 + (y - y0) ** 2, jnp.where(is_parent, t - t0, 0)


def tied_with(at: Float[Array, "*n"], limit: Float[Any, ""] | None) -> Float[Array, "*n"]:
    """A distance or a lag that ties with a limit counts as within it."""
    return at if limit is None else jnp.where(within(at, limit), jnp.minimum(at, limit), at)


def summed(term: Callable[[Band], Array], is_wanted: Bool[Array, " bands"]) -> Array:
    """Σ term(band), over the wanted bands, which come first. The loop ends with them."""
    blank = jnp.zeros_like(jax.eval_shape(term, 0))
    return carries.fori_loop(0, is_wanted.sum(), lambda band, total: total + term(band), blank)


# The same for a `Partial`, in whose arguments it is differentiable.
sum_over = jax.custom_jvp(summed)


@sum_over.defjvp
def _sum_over_jvp(primals: tuple[Partial, Array], tangents: tuple[Partial, Any]) -> Any:
    """Reverse mode cannot pass a loop of unknown length, so this one visits every band."""
    term, is_wanted = primals

    def whole(term: Partial) -> Array:
        blank = jnp.zeros_like(jax.eval_shape(term, 0))

        def add(band: Band, total: Array) -> Array:
            return total + jax.checkpoint(part)(band)

        def part(band: Band) -> Array:
            return jnp.where(is_wanted[band], term(band), 0)

        return carries.fori_loop(0, len(is_wanted), add, blank)

    return jax.jvp(whole, (term,), tangents[:1])


@record
class TimelineExcitation:
    """`Excitation`, for the events of a `Timeline`.

    Attributes:
        productivity, code: the parents', `staggered`. The code is None if there is one type.
        is_reached: the bands in which the kernel in time has yet to fade.
    """

    space_density: KernelCurve
    time_density: KernelCurve
    productivity: Productivity | None
    code: Int[Array, "slots 2n"] | None
    pairs: Pairs
    is_reached: Bool[Array, " bands"]
    types: int = eqx.field(static=True)

    def __call__(self, shape: Shape) -> Float[Array, "types events"]:
        return sum_over(Partial(TimelineExcitation.in_band, self, shape), self.is_reached)

    def about(self, shape: Shape) -> Taylor:
        term = Partial(TimelineExcitation.derivatives_in_band, self, shape)
        return Taylor(shape, sum_over(term, self.is_reached))

    def in_band(self, shape: Shape, band: Band) -> Float[Array, "types events"]:
        space, time = self.space_density, self.time_density
        squared, lag = jax.lax.stop_gradient(self.pairs)(band)
        distance, lag = tied_with(jnp.sqrt(squared), space.cutoff), tied_with(lag, time.cutoff)
        productivity, code = in_band((self.productivity, self.code), band)
        terms = triggering(space, time, productivity, shape, distance, lag)[None]
        if code is not None:
            terms = jnp.where(code == jnp.arange(self.types)[:, None, None], terms, 0)
        return terms.sum(axis=1)

    def derivatives_in_band(self, shape: Shape, band: Band) -> Float[Array, "_ types events"]:
        return derivatives_of(lambda shape: self.in_band(shape, band), shape)
