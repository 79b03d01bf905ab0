"""The design of a Hawkes background, at the points and at the quadrature's nodes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.geometry.covariates import Sites
from spjax.geometry.time.period import tick_of
from spjax.inference.engine.laplace.search import Optimum, maximise_marginal
from spjax.inference.engine.laplace.variances import matched_priors
from spjax.inference.engine.likelihood import Likelihood, Matrix, Vector
from spjax.inference.engine.objectives import PoissonObjective
from spjax.inference.engine.panels import Panels, RowLikelihood, Terms
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.trend_rows import (
    Design,
    dense_design,
    node_sites,
    point_sites,
    poisson_sites,
)
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import parameters_of
from spjax.models.layout import Layout


class BackgroundRows:
    """The columns are those of the working vector and then the effects. Only the trend's are set.

    Attributes:
        weight: each node's, over all the replicates that share it.
    """

    def __init__(self, layout: Layout[Any], quads: Sequence[QuadScheme]) -> None:
        self.layout = layout
        self.quads = quads
        self.basis: Basis = layout.template.trend.bound
        self.priors = matched_priors(self.basis.latent, layout.template.trend.priors)
        self.width = layout.size + sum(term.size for term in self.basis.latent)
        self.in_trend = np.pad(layout.in_trend, (0, self.width - layout.size), constant_values=True)
        nodes, weights = zip(*(node_sites(quad.quadrature) for quad in quads), strict=True)
        size = sum(map(len, weights))
        what = f"A design of {size:,} nodes × {self.width:,} columns"
        check_limit("design", size * self.width, what, "Lower k, or use coarser rasters")
        points = list(map(point_sites, quads))
        for sites in points:
            self.basis.check_finite(sites, at_points=True)
            for name in self.basis.unseen(sites):
                raise InputError(f"A point has a level of {name} that covers no area. Merge it.")
        self.nodes = self._joined(nodes)
        self.points = self._joined(points)
        copies = [len(quad.patterns) for quad in quads]
        self.weight = np.concatenate(
            [n * weight for n, weight in zip(copies, weights, strict=True)]
        )

    @property
    def tick(self) -> float:
        """The step that the times are rounded to, or zero."""
        return max(tick_of(quad.xy[:, 2]) for quad in self.quads)

    def design(self, sites: Sites) -> Design:
        columns, offset = dense_design(self.basis, sites)
        matrix = np.zeros((len(columns), self.width))
        matrix[:, self.in_trend] = columns
        return Design(matrix, offset)

    def _joined(self, sites: Sequence[Sites]) -> Design:
        return Design(*map(np.concatenate, zip(*map(self.design, sites), strict=True)))

    def mass(self, value: Vector) -> Float[np.ndarray, " nodes"]:
        """What each node adds to the integral."""
        return self.weight * np.exp(self.nodes.matrix @ value + self.nodes.offset)

    def changes_in_gradient(
        self, quads: Sequence[QuadScheme], values: Float[np.ndarray, "fits p"]
    ) -> Float[np.ndarray, "fits p"]:
        """The gradient of ∫ exp(trend) on other schemes, which the fits share, less that here."""

        def gradients(design: Design, weight: Float[np.ndarray, " nodes"]) -> Matrix:
            panels = Panels([Terms(*design, weight=weight)], self.width)
            return np.array([panels.moments(PoissonObjective(), value).score for value in values])

        slabs = poisson_sites(quads)
        other = sum(gradients(self.design(sites), weight) for sites, weight, _ in slabs)
        return other / len(values) - gradients(self.nodes, self.weight)

    def start(self) -> Vector:
        """A constant trend, and the model's own values for the rest."""
        value = np.pad(self.layout.start(-10), (0, self.width - self.layout.size))
        level = math.log(len(self.points.offset) / (self.weight @ np.exp(self.nodes.offset)))
        value[: len(self.basis.names)] = level * self.basis.unit
        return value

    def maximise(self, likelihood: Likelihood, start: Vector | Optimum, max_steps: int) -> Optimum:
        """From a vector, or from where an earlier search ended."""
        terms = self.basis.latent
        if isinstance(start, Optimum):
            return maximise_marginal(
                likelihood, terms, self.priors, (start.value, start.variances), max_steps
            )
        variances = np.full(len(parameters_of(terms)), np.nan)
        return maximise_marginal(likelihood, terms, self.priors, (start, variances), max_steps)

    def plain_poisson(self, max_steps: int) -> tuple[Vector, float]:
        """The Poisson fit of the coefficients alone, with any effects at zero; and its loss."""
        size = self.layout.size
        nodes = Terms(self.nodes.matrix[:, :size], self.nodes.offset, weight=self.weight)
        # The points' terms are linear, so one row holds their sum.
        total = self.points.matrix[:, :size].sum(axis=0, keepdims=True)
        points = Terms(total, self.points.offset.sum(), count=1.0)
        likelihood = RowLikelihood(PoissonObjective(), Panels([nodes, points], size), self.layout)
        likelihood.held = ~self.layout.in_trend
        likelihood.tolerance = 1e-3
        optimum = maximise_marginal(
            likelihood, (), {}, (self.start()[:size], np.zeros(0)), max_steps
        )
        return np.pad(optimum.value, (0, self.width - size)), optimum.moments.loss
