"""The events of a Hawkes fit, and each one's possible parents."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax._jax.arrays import namespace, record
from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.time.edges import EdgeWeights, edge_weights
from spjax.geometry.time.pairs import pairs_within
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.first_order.trend_rows import point_sites
from spjax.models.time.hawkes import Hawkes
from spjax.models.time.kernels import Kernel
from spjax.models.time.productivity import event_sites

Reach = Float[np.ndarray, " 2"]  # a distance and a lag


def check_complete(quads: Sequence[QuadScheme]) -> None:
    if quads[0].quadrature.predictors.reference is not None:
        raise InputError("A Hawkes background takes no numeric marks. Put them in productivity=.")
    missing = omissions(quads)
    if missing.covariates:
        raise InputError(
            f"Values of {', '.join(missing.covariates)} are missing in "
            f"{missing.area / missing.whole:.2%} of the window and the period, and at "
            f"{missing.points:,} events. Offspring fall there too, so a Hawkes process needs them "
            "everywhere. Fill the gaps, or crop the pattern with .within(...) or .during(...)."
        )


def attributes_of(patterns: Any) -> dict[str, Any]:
    """The columns and the marks, as productivity reads them."""
    import pandas as pd

    marks = pd.Categorical(patterns.marks, patterns.levels) if patterns.levels else patterns.marks
    return {**patterns.columns, **({} if marks is None else {MARKS: marks})}


def parent_sites(model: Hawkes, quads: Sequence[QuadScheme]) -> Sites:
    """Of all the events, with what productivity reads."""
    import pandas as pd

    assert model.productivity is not None
    sites = point_sites(quads[0])
    attributes = attributes_of(quads[0].patterns)
    for quad in quads[1:]:
        sites = sites.then(point_sites(quad))
        more = attributes_of(quad.patterns)
        attributes = {
            name: pd.concat([pd.Series(own), pd.Series(more[name])], ignore_index=True)
            for name, own in attributes.items()
            if name in more
        }
    return event_sites(model.productivity, sites, attributes)


def whole_reach(quads: Sequence[QuadScheme]) -> Reach:
    """One that holds every pair."""
    sides = np.max([quad.patterns.window.sides for quad in quads], axis=0)
    return np.array([math.hypot(*sides[:2]), sides[2]])


def reach_of(model: Hawkes, quads: Sequence[QuadScheme], lost: float, margin: float = 1.0) -> Reach:
    """Beyond which each kernel has the share `lost` of its mass, or no pair could lie."""
    kernels = model.space, model.time
    reach = margin * np.array([float(own.quantile(np.array(1 - lost))) for own in kernels])
    return np.minimum(
        np.minimum(reach, [own.cutoff or np.inf for own in kernels]), whole_reach(quads)
    )


@record
class History:
    """The pairs within a reach, in the order of their children. The kernels are cut off there.

    Attributes:
        cell: each pair's place in the matrix of branching ratios.
        code: each event's row of that matrix.
        matrix, offset: productivity's design.
        remaining: for each event, the time in which its offspring could be seen.
        edges: for the mass of each event's kernel that lies outside its window.
    """

    child: Int[Any, " pairs"]
    parent: Int[Any, " pairs"]
    distance: Float[Any, " pairs"]
    lag: Float[Any, " pairs"]
    cell: Int[Any, " pairs"]
    code: Int[Any, " n"]
    matrix: Float[Any, "n q"]
    offset: Float[Any, " n"]
    remaining: Float[Any, " n"]
    edges: EdgeWeights
    reach: Float[Any, " 2"]

    def inside(self, space: Kernel) -> Float[Any, " n"]:
        """The share of each event's offspring that fall in its window."""
        within = space.within(self.edges.radii)
        xp = namespace(within, self.offset)
        outside = self.edges.weights @ (within[-1] - within)
        if xp is np:
            return within[-1] - np.bincount(self.edges.rows, outside, len(self.offset))
        return xp.full(len(self.offset), within[-1]).at[self.edges.rows].add(-outside)

    def productivity(self, model: Hawkes) -> Float[Any, " n"]:
        if model.productivity is None:
            return 1 + self.offset
        log = self.matrix @ model.productivity.coefficients + self.offset
        return namespace(log).exp(log)

    def excitation(self, model: Hawkes) -> Float[Any, " pairs"]:
        """What each pair's parent adds to the intensity at its child."""
        kernels = model.space.density(self.distance) * model.time.density(self.lag)
        return model.ratios.ravel()[self.cell] * self.productivity(model)[self.parent] * kernels

    def offspring_in_window(self, model: Hawkes) -> Float[Any, " n"]:
        """Each event's mean number, at any time."""
        return (
            model.ratios.sum(axis=1)[self.code]
            * self.productivity(model)
            * self.inside(model.space)
        )


class _Pairs(NamedTuple):
    child: np.ndarray
    parent: np.ndarray
    distance: np.ndarray
    lag: np.ndarray


def lineages(model: Hawkes, quad: QuadScheme) -> Int[np.ndarray, " n"]:
    """Events can excite each other only if they share this."""
    types = quad.quadrature.predictors.types
    return (
        quad.owner * len(types) + quad.mark if types and model.offspring == "same" else quad.owner
    )


def history_of(model: Hawkes, quads: Sequence[QuadScheme], reach: Reach) -> History:
    firsts = np.cumsum([0, *(len(quad.xy) for quad in quads)])
    pairs = _pairs(model, quads, firsts, reach)
    code = np.concatenate([quad.mark * bool(model.types) for quad in quads]).astype(np.int32)
    cell = np.zeros(len(pairs.child), np.int8)
    if model.types:
        cell = code[pairs.parent] * len(model.types) + code[pairs.child]
    matrix, offset = np.zeros((firsts[-1], 0)), np.zeros(firsts[-1])
    if model.productivity is not None:
        sites = parent_sites(model, quads)
        model.productivity.bound.check_finite(sites, at_points=True)
        matrix, offset = model.productivity.bound.evaluate(sites)
    domains: Any = [quad.patterns.window for quad in quads]
    each = list(zip(domains, quads, strict=True))
    remaining = np.concatenate([domain.period[1] - quad.xy[:, 2] for domain, quad in each])
    edges = [edge_weights(domain.window, quad.xy[:, :2], reach[0]) for domain, quad in each]
    rows = np.concatenate([own.rows + first for own, first in zip(edges, firsts, strict=False)])
    joined = EdgeWeights(rows, np.concatenate([own.weights for own in edges]), edges[0].radii)
    return History(*pairs, cell, code, matrix, offset, remaining.clip(0, reach[1]), joined, reach)


def _pairs(model: Hawkes, quads: Sequence[QuadScheme], firsts: np.ndarray, reach: Reach) -> _Pairs:
    """Events at one time do not excite each other."""
    parts: list[list[np.ndarray]] = [[], [], [], []]
    count = 0
    for quad, first in zip(quads, firsts, strict=False):
        for i, j, _, distance, lag in pairs_within(
            quad.xy, reach[0], reach[1], lineages(model, quad)
        ):
            kept = lag != 0
            ends = np.where(lag > 0, j, i), np.where(lag > 0, i, j)
            columns = *((end + first).astype(np.int32) for end in ends), distance, np.abs(lag)
            for part, column in zip(parts, columns, strict=True):
                part.append(column[kept])
            count += len(lag)
            what = f"The number of pairs within {reach[0]:.3g} and a lag of {reach[1]:.3g}"
            check_limit("pairs", count, what, "Give the kernels a cutoff=")
    child = np.concatenate(parts.pop(0))
    order = np.argsort(child, kind="stable")
    return _Pairs(child[order], *(np.concatenate(parts.pop(0))[order] for _ in range(3)))
