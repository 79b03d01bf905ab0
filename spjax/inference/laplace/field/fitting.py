"""An LGCP's parameters, by the posterior that is left when Laplace's method removes its fields."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from spjax.geometry.axis import Axis
from spjax.inference.estimates import Estimates
from spjax.inference.laplace.engine import Found, Likelihood, maximised
from spjax.inference.laplace.field.approximation import Mode, Slopes, probes_for
from spjax.inference.laplace.field.gridding import effects_inside, gridded, with_effects
from spjax.inference.laplace.field.operators import Cells, Toeplitz
from spjax.inference.laplace.result import FittedField
from spjax.inference.laplace.solver import estimates_of
from spjax.inference.laplace.uncertainty import latent_fit
from spjax.inference.laplace.variances import matched_priors
from spjax.inference.laplace.working import Moments, Vector
from spjax.inference.mcmc.priors.defaults import Specification, specify
from spjax.inference.mcmc.priors.parameters import Parameters, prior_shape
from spjax.inference.quadrature.data.arrays import with_start
from spjax.inference.quadrature.data.quad_scheme import QuadScheme
from spjax.inference.quadrature.kernel import compiled_form
from spjax.models.base import with_trend
from spjax.models.capabilities import with_rough_clusters
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import parameters_of
from spjax.models.formula.latent.values import LatentValues
from spjax.models.layout import Layout
from spjax.simulation.latent.latent_field import lattice_over

_FIRST_CELLS = 1200
_GROWTH = 20  # in cells, from one lattice to the next
_CELLS_A_POINT = 6
_MOST_STEPS = 60
_STRIDE = 0.7
_FLATTEST = 0.05
_ROUGHLY, _CLOSELY = 1.0, 0.1**2

Axes = tuple[Axis, Axis]


class _Pattern:
    """One pattern's field, which each evaluation starts from the last."""

    def __init__(self, model: Any, quad: QuadScheme, number: int, axes: Axes) -> None:
        self.axes = axes
        self.data = gridded(model, quad, number, axes)
        self._probes = probes_for(self.data.counts.shape)
        self._solved = None
        self._last: tuple[Vector, Cells, Cells] | None = None

    def residual_at(self, value: Vector) -> Cells | None:
        if self._last is None:
            return None
        before, residual, slopes = self._last
        return residual + np.tensordot(value - before, slopes, 1)

    def moments(self, model_at: Any, value: Vector) -> Moments:
        model = model_at(value)
        data = self.data._replace(
            spectra=Toeplitz.of(model.fields[0].replace(scale=model.width), *self.axes)
        )
        mode = Mode(data, model, self.residual_at(value))
        slopes = Slopes(mode, model_at, value)
        self._solved = mode.solve(self._probes, 2e-2, self._solved)
        score, self.edf = slopes.score(self._probes, self._solved)
        self._last = value, mode.residual, slopes.residual
        return Moments(-mode.log_likelihood, -score, slopes.information)


class FieldLikelihood(Likelihood):
    """Minus the log posterior of the parameters, on their unconstrained scale, and the effects."""

    def __init__(self, parameters: Parameters, effects: int, patterns: Sequence[_Pattern]) -> None:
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
                _Pattern(model, quad, number, axes)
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
        """In the working vector's terms, with each positive parameter at its posterior mean."""
        size = spec.parameters.size
        latent = latent_fit(found, self.basis, tested=tested)
        layout = Layout(model)
        value, slopes = _in_working_terms(spec.parameters, found.value[:size])
        carry = np.eye(len(found.value))
        carry[:size, :size] = slopes
        covariance = carry @ latent.covariance @ carry.T
        value = value + layout.logarithmic * np.diag(covariance)[:size] / 2
        patterns = likelihood.patterns
        fields = [
            FittedField(
                own.axes[0].edges, own.axes[1].edges, own.residual_at(found.value[likelihood.order])
            )
            for own in patterns
        ]
        edf = sum(own.edf for own in patterns)
        latent = replace(
            latent,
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
        moments = found.moments._replace(loss=float(likelihood.loss))
        found = found._replace(value=np.r_[value, latent.effects], moments=moments, drift=0 * value)
        return estimates_of(layout, found, latent, self.quads, settings)


def _in_working_terms(parameters: Parameters, u: Vector) -> tuple[Vector, Float[np.ndarray, "p p"]]:
    """The working vector at `u`, and its Jacobian."""

    def at(own: Vector) -> Vector:
        return Layout(parameters.model(own, smooth=False)).vector()

    nudges = 1e-5 * np.eye(len(u))
    return at(u), np.array([at(u + own) - at(u - own) for own in nudges]).T / 2e-5


def _grid_notes(scale: float, patterns: Sequence[_Pattern]) -> list[str]:
    cell = max(axis.step for own in patterns for axis in own.axes)
    if scale >= cell:
        return []
    return [
        f"The correlation scale, about {scale:.3g}, is under the cell size, {cell:.3g}. The field "
        "is finer than its grid, so its variance is too low. Pass a finer one, as in "
        "sp.Laplace(grid=400)."
    ]
