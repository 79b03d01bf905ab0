"""The events of a Hawkes fit, and each one's possible parents."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.pattern import PatternStack
from spjax.geometry.time.edges import EdgeWeights, edge_weights
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.first_order.trend_rows import point_sites
from spjax.inference.hawkes.objective import Exposure, Parents
from spjax.models.formula import Design
from spjax.models.time.hawkes import Hawkes
from spjax.models.time.productivity import event_sites
from spjax.numerics.ragged import expand_ranges

Reach = Float[np.ndarray, " 2"]  # a distance and a lag

# The parents in a group: a vector register's worth, and about what an event in a large fit has.
SLOTS = 8
# The share of a kernel's mass that is cut off where pairs are cheap. It moves no printed digit.
LEAST_LOST = 1e-10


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


def attributes_of(patterns: PatternStack) -> dict[str, Any]:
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
            name: pd.concat([pd.Series(column), pd.Series(more[name])], ignore_index=True)
            for name, column in attributes.items()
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
    reach = margin * np.array([float(kernel.quantile(np.array(1 - lost))) for kernel in kernels])
    return np.minimum(
        np.minimum(reach, [kernel.cutoff or np.inf for kernel in kernels]), whole_reach(quads)
    )


def lineages(model: Hawkes, quad: QuadScheme) -> Int[np.ndarray, " n"]:
    """Events can excite each other only if they share this."""
    types = quad.quadrature.predictors.types
    return (
        quad.owner * len(types) + quad.mark if types and model.offspring == "same" else quad.owner
    )


class Groups(NamedTuple):
    """Lists of parents, cut to one length.

    Attributes:
        child: each group's place among some events.
        start, stop: its run of `History.parent`.
    """

    child: Int[np.ndarray, "tiles groups"]
    start: Int[np.ndarray, "tiles groups"]
    stop: Int[np.ndarray, "tiles groups"]


@dataclass(frozen=True)
class History:
    """The events, and each one's possible parents within a reach. The kernels are cut off there.

    Attributes:
        parent, first: event i's parents are `parent[first[i] : first[i + 1]]`.
        code: each event's row and column of the matrix of branching ratios.
        design: productivity's, if the model has one.
        remaining: for each event, the time in which its offspring could be seen.
        edges: for the mass of each event's kernel that lies outside its window.
    """

    xyt: Float[np.ndarray, "3 n"]
    parent: Int[np.ndarray, " pairs"]
    first: Int[np.ndarray, " n+1"]
    code: Int[np.ndarray, " n"]
    design: Design | None
    remaining: Float[np.ndarray, " n"]
    edges: EdgeWeights
    reach: Reach

    def productivity(self, model: Hawkes) -> Float[np.ndarray, " n"]:
        if model.productivity is None or self.design is None:
            return np.ones(len(self.code))
        return np.exp(model.productivity(self.design))

    def group_counts(self, events: Int[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
        return -((self.first[events] - self.first[events + 1]) // SLOTS)

    def groups(self, events: Int[np.ndarray, " m"]) -> Groups:
        """In one tile."""
        counts = self.group_counts(events)
        child, number = expand_ranges(0 * counts, counts)
        start = self.first[events][child] + SLOTS * number
        return Groups(child[None], start[None], self.first[events + 1][child][None])

    def parents(
        self, events: Int[np.ndarray, " m"], groups: Groups
    ) -> tuple[Parents, Int[np.ndarray, "tiles slots groups"]]:
        """The table of some groups of these events, and which event is in each slot.

        An empty slot holds the child itself, at a lag of zero.
        """
        child = events[groups.child][:, None]
        pair = groups.start[:, None] + np.arange(SLOTS)[:, None]
        listed = self.parent.take(pair, mode="clip") if len(self.parent) else 0
        parent = np.where(pair < groups.stop[:, None], listed, child)
        x, y, lag = (axis.take(child) - axis.take(parent) for axis in self.xyt)
        distance = np.sqrt(x * x + y * y)
        # A pair that ties with the reach counts as within it, and so within any cutoff there.
        np.minimum(distance, self.reach[0], out=distance)
        np.minimum(lag, self.reach[1], out=lag)
        return Parents(groups.child.astype(np.int32), distance, lag), parent

    def exposure(self, events: Int[np.ndarray, " m"]) -> Exposure:
        """Of these events. Entry 0 of each table serves all that are far from that limit."""
        is_near = self.edge_row[events] >= 0
        is_late = self.remaining[events] < self.reach[1]
        weights = self.edges.weights[self.edge_row[events[is_near]]]
        return Exposure(
            edge_row=np.cumsum(is_near, dtype=np.int32) * is_near,
            lag_row=np.cumsum(is_late, dtype=np.int32) * is_late,
            edge_weights=np.vstack([0 * self.edges.radii, weights]),
            radii=self.edges.radii,
            lags=np.append(self.reach[1], self.remaining[events[is_late]]),
        )

    @cached_property
    def edge_row(self) -> Int[np.ndarray, " n"]:
        """Each event's row of `edges`, or -1."""
        row = np.full(len(self.code), -1)
        row[self.edges.rows] = np.arange(len(self.edges.rows))
        return row


def history_of(model: Hawkes, quads: Sequence[QuadScheme], reach: Reach) -> History:
    firsts = np.cumsum([0, *(len(quad.xy) for quad in quads)])
    xyt = np.concatenate([quad.xy.T for quad in quads], axis=1).copy(order="C")
    parent, first = _parent_lists(model, quads, firsts, reach)
    code = np.concatenate([quad.mark * bool(model.types) for quad in quads]).astype(np.int8)
    design = None
    if model.productivity is not None:
        sites = parent_sites(model, quads)
        model.productivity.bound.check_finite(sites, at_points=True)
        design = model.productivity.design(sites)
    domains: Any = [quad.patterns.window for quad in quads]
    each = list(zip(domains, quads, strict=True))
    remaining = np.concatenate([domain.period[1] - quad.xy[:, 2] for domain, quad in each])
    edges = [edge_weights(domain.window, quad.xy[:, :2], reach[0]) for domain, quad in each]
    rows = np.concatenate([part.rows + start for part, start in zip(edges, firsts, strict=False)])
    joined = EdgeWeights(rows, np.concatenate([part.weights for part in edges]), edges[0].radii)
    return History(xyt, parent, first, code, design, remaining.clip(0, reach[1]), joined, reach)


def _parent_lists(
    model: Hawkes, quads: Sequence[QuadScheme], firsts: Int[np.ndarray, " quads+1"], reach: Reach
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " n+1"]]:
    """`History.parent` and `History.first`. Events at one time do not excite each other."""
    what = f"The number of pairs within {reach[0]:.3g} and a lag of {reach[1]:.3g}"
    blocks = []
    count = 0
    for quad, first in zip(quads, firsts, strict=False):
        for pairs in quad.patterns.window.pairs(
            quad.xy, (reach[0], reach[1]), lineages(model, quad)
        ):
            later = pairs.i + (pairs.j - pairs.i) * (pairs.lag > 0)
            ends = np.array([pairs.i + pairs.j - later + first, later + first], np.int32)
            blocks.append(ends.compress(pairs.lag != 0, axis=1))
            count += len(later)
            check_limit("pairs", count, what, "Give the kernels a cutoff=")
    parent, child = np.concatenate(blocks, axis=1)
    del blocks
    ends = np.cumsum(np.bincount(child, minlength=firsts[-1]))
    # A radix sort by child. NumPy has one for 16 bits, several times as fast as its other sorts.
    for shift in range(0, int(firsts[-1]).bit_length(), 16):
        order = np.argsort((child >> shift).astype(np.uint16), kind="stable")
        parent, child = parent.take(order), child.take(order)
    return parent, np.r_[0, ends]
