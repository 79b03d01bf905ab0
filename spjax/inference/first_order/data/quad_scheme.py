"""Patterns under one quadrature scheme."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from spjax.geometry.pairs.corrections import NO_CORRECTION, EdgeCorrection
from spjax.geometry.pairs.neighbours import Pairs
from spjax.geometry.pattern import PatternStack, mark_values
from spjax.geometry.predictors import complete
from spjax.geometry.quadrature.lattices import Lattices
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.window import Window
from spjax.inference.estimates import Omissions
from spjax.models.frames import ModelFrame


class QuadScheme:
    """Patterns, their scheme and edge correction, and which points the likelihood counts.

    Attributes:
        seed: entropy for a method that draws dummy points.
        lattices: for a constant trend, each pattern's own domain and nodes, in place of the
            quadrature's.
        known_pairs: the close pairs that searches have found, for the same points' other schemes.
    """

    def __init__(
        self,
        patterns: PatternStack,
        quadrature: Quadrature,
        edge: EdgeCorrection,
        seed: Sequence[int] = (),
        lattices: Lattices | None = None,
    ) -> None:
        self.patterns = patterns
        self.quadrature = quadrature
        self.edge = edge
        self.seed = seed
        self.known_pairs: dict[Hashable, Pairs] = {}
        inside = np.ones(len(patterns.xy), bool)
        self.lattices = lattices
        if lattices is not None:
            inside = lattices.contains(patterns.xy, patterns.owner)
        elif quadrature.domain is not patterns.window and not edge.keeps_border_points:
            inside = quadrature.domain.contains(patterns.xy)
        sites, self.gaps = quadrature.predictors.at(patterns.xy.compress(inside, axis=0))
        known = complete(self.gaps, len(sites.xy))
        self.used: Bool[np.ndarray, " total"] = inside.copy()
        self.used[inside] = known
        self.sites = sites.take(known) if self.gaps else sites
        self.owner = patterns.owner[self.used]
        self.counts = np.bincount(self.owner, minlength=len(patterns))
        self.left_out = np.bincount(patterns.owner[inside], minlength=len(patterns)) - self.counts

    def of_fits(
        self, rows: np.ndarray, fits: int, quadrature: Quadrature | None = None
    ) -> "QuadScheme":
        """The patterns of some of the `fits`, which have equal shares, under any scheme."""
        if fits == len(rows) == 1 and quadrature is None:
            return self
        share = len(self.patterns) // fits
        patterns = self.patterns.take((rows[:, None] * share + np.arange(share)).ravel())
        quad = QuadScheme(patterns, quadrature or self.quadrature, self.edge, self.seed)
        if fits == len(rows) == 1:
            quad.known_pairs = self.known_pairs
        return quad

    @cached_property
    def xy(self) -> Float[np.ndarray, "used d"]:
        return self.patterns.xy.compress(self.used, axis=0)

    @cached_property
    def mark(self) -> np.ndarray:
        """Every point's type code or numeric mark, or zero if the model reads neither."""
        predictors = self.quadrature.predictors
        return mark_values(
            self.patterns, predictors.types, numeric=predictors.reference is not None
        )


def omissions(quads: Sequence[QuadScheme], fits: int = 1) -> Omissions:
    """What missing covariates cost: in points, all the `fits`; in area, each one."""
    copies = [len(quad.patterns) // fits for quad in quads]
    return Omissions(
        covariates=tuple(
            dict.fromkeys(n for p in quads for n in (*p.quadrature.incomplete, *p.gaps))
        ),
        points=int(sum(quad.left_out.sum() for quad in quads)),
        area=float(np.dot(copies, [quad.quadrature.area_left_out for quad in quads])),
        whole=float(np.dot(copies, [quad.quadrature.domain.area for quad in quads])),
    )


def bare_quads(
    frames: Sequence[ModelFrame],
    domain: Callable[[Window], Window] = lambda window: window,
    edge: EdgeCorrection = NO_CORRECTION,
) -> list[QuadScheme]:
    """Schemes for a method that needs no quadrature, only the points that count."""
    return [
        QuadScheme(
            patterns,
            Quadrature(
                predictors,
                domain(patterns.window),
                Resolution.default(1, smooth=predictors.is_smooth),
            ),
            edge,
        )
        for patterns, predictors in frames
    ]
