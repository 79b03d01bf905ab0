"""An LGCP's intensity with its fitted field: the mean of exp(trend + field), given the points."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float, Int

from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions.delta_method import DeltaMethod, Sloped
from spjax.diagnostics.predictions.expected_count import Count, integrated
from spjax.diagnostics.predictions.latent_terms import layer_of
from spjax.diagnostics.predictions.prediction import chosen_marks, trend_at, trend_on, with_mark
from spjax.errors import InputError
from spjax.geometry.covariates import Sites
from spjax.geometry.observations import PatternGroup
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.inference.engine.laplace.result import quantile
from spjax.inference.latent.field.conditional import ConditionalField
from spjax.models.base import Model
from spjax.models.capabilities import HasLatentField
from spjax.models.formula.latent.smooths import MaternField
from spjax.models.frames import ModelFrame
from spjax.numerics.axis import Axis

Mark = str | float | None
_TILES = 1 << 14  # for a count's variance, which needs fewer digits than the count
_FIELDS: WeakKeyDictionary[FittedModel, dict[int, ConditionalField]] = WeakKeyDictionary()


def has_fitted_field(fit: FittedModel) -> bool:
    """Whether the fit has a field apart from its trend, as an LGCP has by Laplace's method."""
    return bool(fit.latent and fit.latent.fields)


def conditional_field(fit: FittedModel, group: PatternGroup) -> ConditionalField:
    """One replicate's field. It is found when first asked for, and lasts as long as the fit."""
    assert fit.latent is not None
    assert isinstance(fit.model, HasLatentField)
    order = np.concatenate([each.places for each in fit.observations]).tolist()
    number = order.index(group.places[0])
    fields = _FIELDS.setdefault(fit, {})
    if number not in fields:
        lattice = fit.latent.fields[number]
        axes = Axis(lattice.x), Axis(lattice.y)
        frame = ModelFrame(group.patterns, fit.predictors(group.region))
        fields[number] = ConditionalField.of(fit.model, fit.latent.effects, frame, axes)
    return fields[number]


def field_qualifier(model: Model, *, is_included: bool) -> str:
    """What follows "intensity" or "residuals" in a label, to say which a model with a field has."""
    if not isinstance(model, HasLatentField):
        return ""
    return ", with the field" if is_included else ", without the field"


def field_asked_for(fit: FittedModel, field: bool, replicate: int | None) -> "WithField | None":
    """What a user's `field=` adds to the trend. A formula's own field is in the trend already."""
    if not isinstance(field, bool | np.bool_):
        raise InputError(f"field must be True or False; got {field!r}.")
    if not field:
        return None
    if has_fitted_field(fit):
        if replicate is None and fit.observations.replicates > 1:
            raise InputError(
                "Each replicate has a field of its own, so field=True needs a fit to one pattern. "
                "For one of these, use fit.field or fit.residuals, with replicate=."
            )
        return WithField(fit, fit.replicate(replicate))
    if isinstance(fit.model, HasLatentField):
        remedy = "Fit the model by sp.Laplace(), or use sp.posterior."
        if fit.observations.has_times:
            remedy = "In space and time, leave it out, or add field(x, y) to a Poisson formula."
        raise InputError(
            f"field=True needs a fitted field, and {fit.method.title} fits only its covariance. "
            f"{remedy}"
        )
    if not any(isinstance(term, MaternField) for term in fit.terms):
        raise InputError(
            f"field=True needs a fitted field, and this {fit.model.title} has none. Leave it out, "
            "fit an sp.LGCP by sp.Laplace(), or add field(x, y) to the formula."
        )
    return None


class Cell(NamedTuple):
    """An index of the field's arrays."""

    layer: int | Int[np.ndarray, " m"]
    row: Int[np.ndarray, " m"]
    column: Int[np.ndarray, " m"]


class WithField(DeltaMethod):
    """One pattern's intensity with its field. The field's mean moves as the estimates do."""

    def __init__(self, fit: FittedModel, group: PatternGroup) -> None:
        super().__init__(fit.report, fit.row)
        self.window = group.patterns.window
        self.field = conditional_field(fit, group)
        self.marginals = self.field.marginals

    def check_covers(self, window: Window) -> None:
        if not self.window.covers(window):
            raise InputError(
                f"The field is fitted only in {self.window}, and {window} reaches beyond that. "
                "Stay inside it, leave field=True out, or use sp.posterior with region=."
            )

    def on_lattice(self, predictors: Predictors) -> Predictors:
        """The same predictors, whose tiles each lie in one of the field's cells."""
        self.check_covers(predictors.window)
        x, y = self.field.axes
        return predictors.masked(Raster(np.ones((len(y), len(x))), x=x.centres, y=y.centres))

    def cell(self, xy: Float[np.ndarray, "m 2"], code: int | np.ndarray) -> Cell:
        """For points with this type's code. Types that the model does not name share one field."""
        x, y = self.field.axes
        layer = np.asarray(code, int) if len(self.marginals.mean) > 1 else 0
        return Cell(layer, y.locate(xy[:, 1]), x.locate(xy[:, 0]))

    def _layers(self, predictors: Predictors, marks: Mark) -> Iterator[tuple[int, Mark]]:
        """Each field that bears on the `marks`, with the marks that it bears on."""
        if len(self.marginals.mean) == 1:
            yield 0, marks
            return
        assert predictors.types is not None
        for code in chosen_marks(predictors, marks)[0].astype(int):
            yield code, predictors.types[code]

    def at(self, predictors: Predictors, xy: Float[np.ndarray, "m 2"], marks: Mark) -> np.ndarray:
        """The intensity, which is NaN where a covariate is missing."""
        parts = [
            trend_at(self.model.trend, predictors, xy, mark)
            * self.marginals.multiplier[self.cell(xy, layer)]
            for layer, mark in self._layers(predictors, marks)
        ]
        return np.sum(parts, axis=0)

    def trend(self, predictors: Predictors, sites: Sites, marks: Mark) -> Sloped:
        """The intensity, and its gradient."""
        parts = []
        for layer, mark in self._layers(predictors, marks):
            cell = self.cell(sites.xy + sites.origin, layer)
            value, gradient = super().trend(predictors, sites, mark)
            gradient = gradient + value[:, None] * self.field.slopes[:, *cell].T
            multiplier = self.marginals.multiplier[cell]
            parts.append((value * multiplier, gradient * multiplier[:, None]))
        return Sloped(*(np.sum(terms, axis=0) for terms in zip(*parts, strict=True)))

    def band(
        self,
        xy: Float[np.ndarray, "m 2"],
        value: Float[np.ndarray, " m"],
        stderr: Float[np.ndarray, " m"],
        level: float,
        marks: Mark,
    ) -> Float[np.ndarray, "4 m"]:
        """The value, its deviation and its limits. `stderr` is the estimates' part of its error.

        The limits are the field's quantiles, whose distances from its mean are added in squares to
        the estimates' (Zou & Donner's method of variance estimates recovery).
        """
        law = self.marginals
        cell = self.cell(xy, layer_of(self.model, marks) if len(law.mean) > 1 else 0)
        self.warn_of_absent_errors(value, stderr)
        z = float(quantile(level, np.inf))
        trend = value / law.multiplier[cell]
        log_error = stderr / np.where(value > 0, value, 1)
        limits = []
        for side in (-1, 1):
            half_width = np.hypot((law.at_scores(side * z) - law.mean)[cell], z * log_error)
            limits.append(trend * np.exp(law.mean[cell] + side * half_width))
        deviation = np.hypot(stderr, trend * np.sqrt(law.multiplier_variance[cell]))
        return np.array([value, deviation, *limits])

    def count(self, predictors: Predictors, marks: Mark) -> Count:
        """The intensity's integral. Its variance has a part from the estimates, and the field's.

        Each cell's exp Z is its regression on Z, which the Gaussian joins to the other cells', plus
        a remainder that is taken as independent.
        """
        predictors = self.on_lattice(predictors)
        count = integrated(self, predictors, marks)
        quadrature = Quadrature(predictors, predictors.window, Resolution(tiles=_TILES))
        tiling, law = quadrature.tiling, self.marginals
        exposure = np.zeros(law.mean.shape)
        for mark, weight in zip(*chosen_marks(predictors, marks), strict=True):
            trend = trend_on(self.model.trend, with_mark(quadrature.sites, predictors, mark))
            cell = np.ravel_multi_index(self.cell(tiling.xy, mark), exposure.shape)
            np.add.at(exposure.ravel(), cell, weight * tiling.area * trend)
        slope = exposure * law.regression
        linear = np.sum(slope * self.field.covariance_times(slope))
        remainder = np.sum(exposure**2 * law.multiplier_variance - slope**2 * law.variance)
        return Count(count.value, float(np.sqrt(count.stderr**2 + linear + remainder)))

    def count_limits(self, count: Count, level: float) -> tuple[float, float]:
        """From the gamma law with its mean and variance, which a Poisson mean's posterior has."""
        from scipy.special import gammaincinv

        self.warn_of_absent_errors(np.array(count.value), np.array(count.stderr))
        if count.value == 0:
            return 0.0, 0.0
        shape = (count.value / count.stderr) ** 2
        low, high = gammaincinv(shape, (1 + level * np.array([-1, 1])) / 2) * count.value / shape
        return float(low), float(high)
