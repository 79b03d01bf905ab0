"""An LGCP's parameters, by the posterior that is left when Laplace's method removes its fields."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from spjax.inference.engine.likelihood import Likelihood, Moments, Vector
from spjax.inference.estimates import Estimates
from spjax.inference.first_order.data.arrays import with_start
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.kernel import compiled_form
from spjax.inference.latent.field.approximation import Gridded, Slopes, probes_for
from spjax.inference.latent.field.gridding import effects_inside, gridded, with_effects
from spjax.inference.latent.field.matching import Matched, Sites
from spjax.inference.latent.field.operators import Cells, Toeplitz
from spjax.inference.latent.field.ridge import Mixture, along_ridge
from spjax.inference.latent.result import FittedField
from spjax.inference.latent.search import Found, maximised
from spjax.inference.latent.solver import estimates_of
from spjax.inference.latent.uncertainty import latent_fit
from spjax.inference.latent.variances import matched_priors
from spjax.inference.mcmc.priors.defaults import Specification, specify
from spjax.inference.mcmc.priors.parameters import Parameters, prior_shape
from spjax.models.base import with_trend
from spjax.models.capabilities import with_rough_clusters
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import parameters_of
from spjax.models.formula.latent.values import LatentValues
from spjax.models.layout import Layout
from spjax.numerics.axis import Axis
from spjax.numerics.low_rank import dense
from spjax.simulation.latent.latent_field import LatentField, lattice_over

_FIRST_CELLS = 1200
_GROWTH = 20  # in cells, from one lattice to the next
_CELLS_A_POINT = 6
_MOST_STEPS = 60
_DRAWS = 10_000
_REMEASURE = 0.15
_MOST_VISITS = 5
_STRIDE = 0.7
_FLATTEST = 0.05
_ROUGHLY, _CLOSELY = 2.0, 0.35**2

Axes = tuple[Axis, Axis]


class Pattern:
    """One pattern's field, which each evaluation starts from the last."""

    def __init__(self, data: Gridded, axes: Axes) -> None:
        self.axes = axes
        self.data = data
        self._probes = probes_for(data.counts.shape)
        self._roughness = np.zeros(())
        self.visits: list[tuple[Vector, Cells]] = []
        self.last: tuple[Vector, Matched, Slopes] | None = None

    def sites_at(self, value: Vector) -> Sites | None:
        if self.last is None:
            return None
        before, matched, slopes = self.last
        residual = matched.residual + np.tensordot(value - before, slopes.residual, 1)
        return matched.sites._replace(residual=residual)

    def moments(self, model_at: Any, value: Vector) -> Moments:
        model = model_at(value)
        data = self.data._replace(spectra=self.data.spectra or Toeplitz.of(model, *self.axes))
        sites = self.sites_at(value)
        # What the long waves leave out depends mostly on the covariance at short distances.
        cell = self.axes[0].step / model.width
        roughness = np.log(
            np.diag(model.matrix) * (1 - model.fields[0].correlation(np.array(cell)) + 1e-6)
        )
        if sites is None or np.abs(roughness - self._roughness).max() > _REMEASURE:
            sites = sites and sites._replace(correction=None)
            self._roughness = roughness
        matched = Matched(data, model, sites)
        slopes = Slopes(matched, model_at, value)
        self.last = value, matched, slopes
        self.visits = [*self.visits[-_MOST_VISITS:], (value, matched.residual)]
        score, self.edf = slopes.score(self._probes)
        return Moments(-matched.log_likelihood, -score, slopes.information)


class FieldLikelihood(Likelihood):
    """Minus the log posterior of the parameters, on their unconstrained scale, and the effects."""

    def __init__(self, parameters: Parameters, effects: int, patterns: Sequence[Pattern]) -> None:
        self.patterns = patterns
        self._parameters = parameters
        in_trend = Layout(parameters.template).in_trend
        self._trend = int(in_trend.sum())
        self.order = effects_inside(self._trend, len(in_trend), effects)
        self._back = np.argsort(self.order)
        self.upper = np.full(len(in_trend), np.inf)
        self.stride = np.where(in_trend, 3.0, _STRIDE)

    def _model(self, ordered: Vector) -> Any:
        u, effects = np.split(ordered[self._back], [len(self.upper)])
        return with_effects(self._parameters.model(u, smooth=False), effects)

    def moments(self, value: Vector) -> Moments:
        size = len(self.upper)
        height, gradient, hessian = jax.device_get(prior_shape(self._parameters, value[:size]))
        if not np.isfinite(height):
            return Moments(np.inf, 0 * value, np.eye(len(value)))
        each = [own.moments(self._model, value[self.order]) for own in self.patterns]
        self.loss, score, information = (np.sum(own, axis=0) for own in zip(*each, strict=True))
        score = score[self._back]
        information = information[np.ix_(self._back, self._back)]
        spectrum, vectors = np.linalg.eigh(information[:size, :size] - hessian)
        lift = np.maximum(np.abs(spectrum), _FLATTEST) - spectrum
        information[:size, :size] += (vectors * lift) @ vectors.T - hessian
        score[:size] -= gradient
        return Moments(0.0, score, information)


class Approximation(NamedTuple):
    """The parameters' mode and their posterior, with the field's Gaussian at that mode.

    Attributes:
        visits: other values along the ridge, each with the field's `residual` there.
    """

    value: Vector
    mixture: Mixture
    slopes: Slopes
    visits: list[tuple[Vector, Cells]]
    converged: bool


def approximated(
    data: LatentField, axes: Axes, parameters: Parameters, start: Vector
) -> Approximation:
    """For a sampler, whose own lattice and covariance it keeps."""
    pattern = Pattern(Gridded(data.counts, data.exposure, data.spectra), axes)
    likelihood = FieldLikelihood(parameters, 0, [pattern])
    likelihood.tolerance = _CLOSELY
    found = maximised(likelihood, (), {}, (start, np.zeros(0)), _MOST_STEPS)
    assert pattern.last is not None
    value, _, slopes = pattern.last
    pattern.visits = []
    mixture = along_ridge(likelihood, found, ~Layout(parameters.template).in_trend)
    return Approximation(value, mixture, slopes, pattern.visits, found.converged)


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
        found = []
        is_final = True
        for quad in self.quads:
            window = quad.patterns.window
            axes = self.lattice(quad, scale)
            shrink = math.sqrt(most / math.prod(map(len, axes)))
            if shrink < 0.7:
                axes = lattice_over(window, scale, [max(round(shrink * len(a)), 2) for a in axes])
                is_final = False
            found.append(axes)
        return found, is_final

    def estimates(self, *, tested: bool) -> Estimates:
        """The fit goes from a coarse lattice to finer ones, each starting from the last."""
        model = self.started()
        terms = self.basis.latent if self.basis else ()
        names = parameters_of(terms)
        is_latent = {
            key: key in names or (key in names.values() and key != "scale") for key in self.priors
        }
        latent_priors = {key: own for key, own in self.priors.items() if is_latent[key]}
        latent_priors = matched_priors(
            terms, dict(getattr(model.trend, "priors", None) or {}) | latent_priors
        )
        own_priors = {key: own for key, own in self.priors.items() if not is_latent[key]}
        spec = specify(model, own_priors, [quad.quadrature for quad in self.quads])
        parameters = eqx.tree_at(lambda own: own.template, spec.parameters, compiled_form(model))
        effects = sum(term.size for term in terms)
        variances = np.array(list(model.trend.variances.values()) if terms else [])
        start = np.r_[spec.start, np.zeros(effects)], variances
        most = _FIRST_CELLS
        while True:
            scale = float(parameters.model(start[0][: parameters.size]).width)
            lattices, is_final = self._lattices(scale, most)
            patterns = [
                Pattern(gridded(model, quad, number, axes), axes)
                for quad, axes in zip(self.quads, lattices, strict=True)
                for number in range(len(quad.patterns))
            ]
            likelihood = FieldLikelihood(parameters, effects, patterns)
            likelihood.tolerance = _CLOSELY if is_final else _ROUGHLY
            found = maximised(likelihood, terms, latent_priors, start, _MOST_STEPS)
            start = found.value, found.variances
            fitted = float(parameters.model(found.value[: parameters.size]).width)
            is_too_coarse = self._lattices(1.5 * fitted, np.inf)[0][0][0].step < lattices[0][0].step
            if is_final and not is_too_coarse:
                return self._reported(model, spec, likelihood, found, tested)
            most *= _GROWTH

    def _reported(
        self,
        model: Any,
        spec: Specification,
        likelihood: FieldLikelihood,
        found: Found,
        tested: bool,
    ) -> Estimates:
        """The posterior means and covariance, in the working vector's terms."""
        size = spec.parameters.size
        latent = latent_fit(found, self.basis, tested=tested)
        layout = Layout(model)
        patterns = likelihood.patterns
        loss = float(likelihood.loss)
        at_mode = [own.last for own in patterns if own.last]
        edf = sum(own.edf for own in patterns)
        mixture = along_ridge(likelihood, found, ~layout.in_trend)
        fields = []
        for own, last in zip(patterns, at_mode, strict=True):
            own.last = last
            sites: Any = own.sites_at(mixture.mean[likelihood.order])
            fields.append(FittedField(own.axes[0].edges, own.axes[1].edges, *sites[:2]))

        parameters = spec.parameters
        draws = _even_draws(mixture, size)
        natural = parameters.natural(draws)
        logarithmic = layout.logarithmic
        mean = natural.mean(axis=0)
        value = np.where(logarithmic, np.log(np.where(logarithmic, mean, 1)), mean)
        relative = (natural - mean) / np.where(logarithmic, mean, 1)
        carry = np.eye(len(found.value))
        carry[:size, :size] = np.linalg.lstsq(draws - draws.mean(axis=0), relative)[0].T
        from_variances = dense(latent.covariance) - dense(
            found.conditional.covariance(with_fixed=True)
        )
        covariance = carry @ (mixture.covariance + from_variances * bool(latent.changes)) @ carry.T
        unexplained = relative - (draws - draws.mean(axis=0)) @ carry[:size, :size].T
        covariance[:size, :size] += unexplained.T @ unexplained / len(draws)
        latent = replace(
            latent,
            effects=mixture.mean[size:],
            covariance=covariance,
            loadings=carry @ latent.loadings,
            edf=latent.edf | {"field": edf},
            parameters=latent.parameters + edf,
            notes=(*latent.notes, *_grid_notes(float(layout.model(value).width), patterns)),
            fields=fields,
        )
        cells = dict.fromkeys(f"{len(own.axes[0])} × {len(own.axes[1])}" for own in patterns)
        priors = spec.described | {name: repr(own) for name, own in found.search.priors.items()}
        settings = {
            "Field": "; ".join(list(cells)[:3]) + "; ..." * (len(cells) > 3) + " cells",
            "Priors": "; ".join(f"{name}: {prior}" for name, prior in priors.items()),
            "Standard errors": "the posterior's standard deviations",
        }
        moments = found.moments._replace(loss=loss)
        found = found._replace(value=np.r_[value, latent.effects], moments=moments, drift=0 * value)
        return estimates_of(layout, found, latent, self.quads, settings)


def _even_draws(mixture: Mixture, size: int) -> Float[np.ndarray, "n size"]:
    """Draws of the first `size` entries, whose mean and covariance are exactly the mixture's."""
    own = mixture._replace(
        means=mixture.means[:, :size], covariances=mixture.covariances[:, :size, :size]
    )
    draws = own.drawn(np.random.default_rng(0), _DRAWS)
    draws -= draws.mean(axis=0)
    white = np.linalg.solve(np.linalg.cholesky(draws.T @ draws / _DRAWS), draws.T)
    return own.mean + (np.linalg.cholesky(own.covariance) @ white).T


def _grid_notes(scale: float, patterns: Sequence[Pattern]) -> list[str]:
    cell = max(axis.step for own in patterns for axis in own.axes)
    if scale >= cell:
        return []
    return [
        f"The correlation scale, about {scale:.3g}, is under the cell size, {cell:.3g}. The field "
        "is finer than its grid, so its variance is too low. Pass a finer one, as in "
        "sp.Laplace(grid=400)."
    ]
