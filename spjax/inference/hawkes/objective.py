"""The Hawkes loss, which a fit, `sp.loss`, `sp.solve` and the posterior all read here.

It is ∫ μ + Σ (an event's offspring that could be seen) - Σ log λ(event), where λ is the
background μ plus what each earlier event adds. The integral is a Poisson objective on the
quadrature's nodes.

The *shape* parameters are productivity's coefficients, and then the working parameters of the
kernels in space and in time.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from spjax._jax.arrays import AnyArray, record
from spjax._jax.backend import backend
from spjax.inference.engine.objectives import ByRow, Objective
from spjax.inference.engine.rows import EXACT, Rows
from spjax.inference.hawkes.curves import Curve

Shape = Float[Array, " k"]


@record
class Parents:
    """Some events' possible parents, in groups of one size. An empty slot has a lag of zero.

    A CPU takes one tile at a time, whose working arrays stay in its cache.

    Attributes:
        child: the row of the event that each group belongs to.
        type: each parent's, if the branching ratio depends on it.
    """

    child: Int[AnyArray, "tiles groups"]
    distance: Float[AnyArray, "tiles slots groups"]
    lag: Float[AnyArray, "tiles slots groups"]
    type: Int[AnyArray, "tiles slots groups"] | None = None


@record
class Exposure:
    """Where and for how long some events' offspring could be seen.

    Attributes:
        edge_row, lag_row: each event's entries in `edge_weights` and in `lags`.
        edge_weights, radii: as in `EdgeWeights`.
        lags: times that remain of the period, up to the reach.
    """

    edge_row: Int[AnyArray, " rows"]
    lag_row: Int[AnyArray, " rows"]
    edge_weights: Float[AnyArray, "edges radii"]
    radii: Float[AnyArray, " radii"]
    lags: Float[AnyArray, " lags"]


@record
class Productivity:
    """Its design at some parents."""

    columns: tuple[Float[AnyArray, "*parents"], ...]
    offset: Float[AnyArray, "*parents"]

    def __call__(self, coefficients: Float[Array, " columns"]) -> Float[Array, "*parents"]:
        return jnp.exp(sum(map(jnp.multiply, coefficients, self.columns), self.offset))


def triggering(
    space_density: Curve,
    time_density: Curve,
    productivity: Productivity | None,
    shape: Shape,
    distance: Float[AnyArray, "*pairs"],
    lag: Float[AnyArray, "*pairs"],
) -> Float[Array, "*pairs"]:
    """productivity × f(distance) × h(lag). An event excites only those that are strictly later."""
    coefficients, space, time = _split(shape, space_density, time_density)
    terms = space_density(space, distance) * time_density(time, lag)
    terms *= 1 if productivity is None else productivity(coefficients)
    return jnp.where(lag > 0, terms, 0)


@record
class Excitation:
    """The sum of `triggering` over each event's parents of each type."""

    space_density: Curve
    time_density: Curve
    productivity: Productivity | None
    parents: Parents
    types: int = eqx.field(static=True)
    events: int = eqx.field(static=True)

    def __call__(self, shape: Shape) -> Float[Array, "types events"]:
        curves = self.space_density, self.time_density

        def terms_of(tile: tuple[Parents, Productivity | None]) -> Array:
            """By slot; or if the parents have no types, by group."""
            parents, productivity = tile
            terms = triggering(*curves, productivity, shape, parents.distance, parents.lag)
            return terms.sum(axis=-2) if parents.type is None else terms

        child = self.parents.child
        tiles = self.parents, self.productivity
        terms = terms_of(tiles) if len(child) == 1 else backend().map(terms_of, tiles)
        if self.parents.type is None:
            return jax.ops.segment_sum(terms.ravel(), child.ravel(), self.events)[None]
        sums = jnp.zeros((self.types, self.events), terms.dtype)
        return sums.at[self.parents.type, child[:, None]].add(terms)


@record
class Offspring:
    """Each event's productivity × the share of its offspring in the window and the period."""

    space_mass: Curve
    time_mass: Curve
    productivity: Productivity | None
    exposure: Exposure

    def __call__(self, shape: Shape) -> ByRow:
        exposure = self.exposure
        coefficients, space, time = _split(shape, self.space_mass, self.time_mass)
        within = self.space_mass(space, exposure.radii)
        outside = jnp.matmul(exposure.edge_weights, within[-1] - within, precision=EXACT)
        in_window = (within[-1] - outside)[exposure.edge_row]
        in_period = self.time_mass(time, exposure.lags)[exposure.lag_row]
        share = in_window * in_period
        return share if self.productivity is None else share * self.productivity(coefficients)


def _split(shape: Shape, space: Curve, time: Curve) -> list[Array]:
    first = len(shape) - space.size - time.size
    return jnp.split(shape, [first, first + space.size])


@record
class Branching:
    """What ties some events to the earlier and the later ones.

    Attributes:
        excitation, offspring: an `Excitation` and an `Offspring`, or their Taylor polynomials.
        incoming: for each type of parent, which of the ratios joins it to each event.
        outgoing: for each type of child, which of them joins each event to it.
        ratios: how many there are.
    """

    excitation: Callable[[Shape], Float[Array, "types rows"]]
    offspring: Callable[[Shape], Float[Array, "#rows"]]
    incoming: Int[ArrayLike, "types #rows"]
    outgoing: Int[ArrayLike, "types #rows"]
    ratios: int = eqx.field(static=True)


class HawkesObjective(Objective):
    """Each event's terms, given its `Branching`. η is the log of the background there.

    The dependence parameters are the logs of the branching ratios, and then the shape parameters.
    """

    def terms(self, eta: ByRow, dependence: Float[Array, " q"], rows: Rows) -> ByRow:
        branching: Branching = rows.neighbours
        ratios = jnp.exp(dependence[: branching.ratios])
        shape = dependence[branching.ratios :]
        excitation = (ratios[branching.incoming] * branching.excitation(shape)).sum(axis=0)
        offspring = ratios[branching.outgoing].sum(axis=0) * branching.offspring(shape)
        return rows.count * (offspring - jnp.log(jnp.exp(eta) + excitation))
