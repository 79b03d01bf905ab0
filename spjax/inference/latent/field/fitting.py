"""An LGCP's fit: from a coarse lattice to a fine one, and then the posterior's moments."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from spjax.inference.engine.laplace.result import FittedField
from spjax.inference.engine.laplace.search import Optimum, maximise_marginal
from spjax.inference.engine.laplace.uncertainty import latent_fit
from spjax.inference.engine.laplace.variances import matched_priors
from spjax.inference.estimates import Estimates
from spjax.inference.first_order.data.arrays import with_start
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.kernel import compiled_form
from spjax.inference.first_order.latent_terms.solver import estimates_of
from spjax.inference.latent.field.lattice import Axes, lattice_of
from spjax.inference.latent.field.posterior import CLOSELY, MOST_STEPS, ROUGHLY, FieldLikelihood
from spjax.inference.latent.field.ridge import Mixture, along_ridge
from spjax.inference.priors.defaults import Specification, specify
from spjax.models.base import with_trend
from spjax.models.capabilities import with_rough_clusters
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import parameters_of
from spjax.models.formula.latent.values import LatentValues
from spjax.models.layout import Layout
from spjax.numerics.low_rank import dense
from spjax.simulation.latent.latent_field import lattice_over

_FIRST_CELLS = 1200
_GROWTH = 20  # in cells, from one lattice to the next
_CELLS_A_POINT = 6
_DRAWS = 10_000  # from the approximate posterior, for its means and quantiles


class FieldFit(NamedTuple):
    """The fit of one model to replicates, each of which has a field of its own."""

    model: Any
    basis: Basis | None
    quads: Sequence[QuadScheme]
    priors: dict[str, Any]
    grid: tuple[int, int] | None

    def started(self) -> Any:
        quads = self.quads
        area = sum(quad.quadrature.tiling.area.sum() * len(quad.patterns) for quad in quads)
        level = math.log(max(sum(quad.counts.sum() for quad in quads), 1) / area)
        if self.basis is not None and self.basis.offsets:
            offsets = [
                self.basis.evaluate(
                    quad.quadrature.sites.with_marks(
                        np.zeros(len(quad.quadrature.tiling), np.int32)
                    )
                )[1]
                for quad in quads
            ]
            level -= math.log(np.mean(np.exp(np.concatenate(offsets))))
        model = with_rough_clusters(self.model, quads[0].quadrature.domain.area / 4)
        model = with_start(model, self.basis and ("", self.basis), level)
        if not model.has_latent_terms:
            return model
        assert self.basis is not None
        effects = np.zeros(sum(term.size for term in self.basis.latent))
        held = list(model.trend.variances.values())
        return with_trend(model, model.trend.with_latent(LatentValues(held=held, effects=effects)))

    def lattice(self, quad: QuadScheme, scale: float) -> Axes:
        """Real clusters are often finer than a model's one scale, so points ask for cells too."""
        window = quad.patterns.window
        by_points = math.sqrt(window.area / max(quad.counts.max(), 1) / _CELLS_A_POINT)
        return lattice_over(window, min(scale / 2, 4 * by_points), self.grid)

    def _lattices(self, scale: float, most: float) -> tuple[list[Axes], bool]:
        """Each scheme's lattice, with at most so many cells; and whether none was coarsened."""
        lattices = []
        is_final = True
        for quad in self.quads:
            window = quad.patterns.window
            axes = self.lattice(quad, scale)
            shrink = math.sqrt(most / math.prod(map(len, axes)))
            if shrink < 0.7:
                axes = lattice_over(window, scale, [max(round(shrink * len(a)), 2) for a in axes])
                is_final = False
            lattices.append(axes)
        return lattices, is_final

    def estimates(self, *, tested: bool) -> Estimates:
        """The fit goes from a coarse lattice to finer ones, each starting from the last."""
        model = self.started()
        terms = self.basis.latent if self.basis else ()
        names = parameters_of(terms)
        is_latent = {
            key: key in names or (key in names.values() and key != "scale") for key in self.priors
        }
        latent_priors = {key: prior for key, prior in self.priors.items() if is_latent[key]}
        latent_priors = matched_priors(
            terms, dict(getattr(model.trend, "priors", None) or {}) | latent_priors
        )
        own_priors = {key: prior for key, prior in self.priors.items() if not is_latent[key]}
        spec = specify(model, own_priors, [quad.quadrature for quad in self.quads])
        parameters = eqx.tree_at(
            lambda layout: layout.template, spec.parameters, compiled_form(model)
        )
        effects = sum(term.size for term in terms)
        variances = np.array(list(model.trend.variances.values()) if terms else [])
        start = np.r_[spec.start, np.zeros(effects)], variances
        most = _FIRST_CELLS
        while True:
            scale = float(parameters.model(start[0][: parameters.size]).width)
            lattices, is_final = self._lattices(scale, most)
            patterns = [
                (quad, number, axes)
                for quad, axes in zip(self.quads, lattices, strict=True)
                for number in range(len(quad.patterns))
            ]
            likelihood = FieldLikelihood(parameters, [lattice_of(model, *p) for p in patterns])
            likelihood.tolerance = CLOSELY if is_final else ROUGHLY
            optimum = maximise_marginal(likelihood, terms, latent_priors, start, MOST_STEPS)
            start = optimum.value, optimum.variances
            fitted = float(parameters.model(optimum.value[: parameters.size]).width)
            is_too_coarse = self._lattices(1.5 * fitted, np.inf)[0][0][0].step < lattices[0][0].step
            if is_final and not is_too_coarse:
                every_axes = [axes for *_, axes in patterns]
                return self._reported(model, spec, likelihood, every_axes, optimum, tested)
            most *= _GROWTH

    def _reported(
        self,
        model: Any,
        spec: Specification,
        likelihood: FieldLikelihood,
        every_axes: Sequence[Axes],
        optimum: Optimum,
        tested: bool,
    ) -> Estimates:
        """The posterior means and covariance, in the working vector's terms."""
        size = spec.parameters.size
        latent = latent_fit(optimum, self.basis, tested=tested)
        layout = Layout(model)
        ridge = along_ridge(likelihood, optimum)
        mixture = ridge.mixture
        loss = -sum(field.log_likelihood for field in likelihood.fields)
        edf = sum(field.edf for field in likelihood.fields)
        fields = []
        for field, (x, y) in zip(likelihood.fields, every_axes, strict=True):
            state = field.state.residual, field.state.cavity
            unpadded = (np.array(cells)[:, : len(y), : len(x)] for cells in state)
            fields.append(FittedField(x.edges, y.edges, *unpadded))

        parameters = spec.parameters
        draws = _even_draws(mixture, size)
        natural = parameters.natural(draws)
        logarithmic = layout.logarithmic
        mean = natural.mean(axis=0)
        value = np.where(logarithmic, np.log(np.where(logarithmic, mean, 1)), mean)
        relative = (natural - mean) / np.where(logarithmic, mean, 1)
        carry = np.eye(len(optimum.value))
        carry[:size, :size] = np.linalg.lstsq(draws - draws.mean(axis=0), relative)[0].T
        from_variances = dense(latent.covariance) - ridge.at_mode.covariance
        covariance = carry @ (mixture.covariance + from_variances * bool(latent.changes)) @ carry.T
        unexplained = relative - (draws - draws.mean(axis=0)) @ carry[:size, :size].T
        covariance[:size, :size] += unexplained.T @ unexplained / len(draws)
        notes = ridge.doubt, _grid_note(float(layout.model(value).width), every_axes)
        latent = replace(
            latent,
            effects=mixture.mean[size:],
            covariance=covariance,
            loadings=carry @ latent.loadings,
            edf=latent.edf | {"field": edf},
            parameters=latent.parameters + edf,
            notes=(*latent.notes, *filter(None, notes)),
            fields=fields,
        )
        cells = dict.fromkeys(f"{len(x)} × {len(y)}" for x, y in every_axes)
        priors = spec.described | {
            name: repr(prior) for name, prior in optimum.search.priors.items()
        }
        settings = {
            "Field": "; ".join(list(cells)[:3]) + "; ..." * (len(cells) > 3) + " cells",
            "Priors": "; ".join(f"{name}: {prior}" for name, prior in priors.items()),
            "Standard errors": "the posterior's standard deviations",
        }
        moments = optimum.moments._replace(loss=loss)
        optimum = optimum._replace(
            value=np.r_[value, latent.effects], moments=moments, drift=0 * value
        )
        return estimates_of(layout, optimum, latent, self.quads, settings)


def _even_draws(mixture: Mixture, size: int) -> Float[np.ndarray, "n size"]:
    """Draws of the first `size` entries, whose mean and covariance are exactly the mixture's."""
    marginal = mixture._replace(
        means=mixture.means[:, :size], covariances=mixture.covariances[:, :size, :size]
    )
    draws = marginal.drawn(np.random.default_rng(0), _DRAWS)
    draws -= draws.mean(axis=0)
    white = np.linalg.solve(np.linalg.cholesky(draws.T @ draws / _DRAWS), draws.T)
    return marginal.mean + (np.linalg.cholesky(marginal.covariance) @ white).T


def _grid_note(scale: float, every_axes: Sequence[Axes]) -> str:
    cell = max(axis.step for axes in every_axes for axis in axes)
    return (scale < cell) * (
        f"The correlation scale, about {scale:.3g}, is under the cell size, {cell:.3g}. The field "
        "is finer than its grid, so its variance is too low. Pass a finer one, as in "
        "sp.Laplace(grid=400)."
    )
