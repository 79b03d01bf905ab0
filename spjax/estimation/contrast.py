"""Two-step fits of Cox processes: the trend, then minimum contrast on K (Møller 2008, §3.2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.errors import InputError, check_choice, check_number
from spjax.estimation.clustered_variance import score_variance
from spjax.estimation.data import Prepared, QuadratureData
from spjax.estimation.estimates import Estimates, Omissions, repeated, sandwich
from spjax.estimation.newton import Solution, newton
from spjax.estimation.plot import Plot
from spjax.estimation.quadrature_method import QuadratureMethod
from spjax.estimation.solve import call_padded, map_fits
from spjax.estimation.survey import Survey
from spjax.geometry.covariates import MARKS
from spjax.models.base import Model, Poisson, with_trend
from spjax.models.cox import Cox
from spjax.models.formula.basis import Basis
from spjax.models.layout import Layout
from spjax.models.trend import log_trend_on_host
from spjax.summaries.ripley import translation_k

_STEPS = 512
# The widths of g - 1, as fractions of r_max, that K̂ can say anything about.
_NARROWEST, _WIDEST = 1 / _STEPS, 16.0


class Contrast(eqx.Module):
    """The mean of (K̂(r)^q - K(r)^q)² up to r_max, free of units and scaled by the points."""

    k_hat: Float[Any, " steps"]
    r_max: Float[Any, ""]
    power: Float[Any, ""]
    points: Float[Any, ""]

    def __call__(self, model: Cox) -> Float[Array, ""]:
        disc = math.pi * self.r_max**2
        k = model.k_function(self.r_max * jnp.arange(1, _STEPS + 1) / _STEPS)
        return self.points * jnp.mean(
            ((self.k_hat / disc) ** self.power - (k / disc) ** self.power) ** 2
        )

    def start(self, model: Cox) -> Cox:
        """`model` with the parameters left out set to the best of a coarse search."""
        if not model.unset():
            return model

        def candidate(scale: Array, excess: Array) -> Cox:
            guess = model.matching(scale * self.r_max, excess * math.pi * self.r_max**2)
            return jax.tree.map(_given_or, model, guess, is_leaf=lambda leaf: leaf is None)

        grid = jnp.meshgrid(jnp.geomspace(0.02, 2, 7), jnp.geomspace(1e-3, 30, 10))
        scales, excesses = (values.ravel() for values in grid)
        best = jnp.nanargmin(jax.vmap(lambda *at: self(candidate(*at)))(scales, excesses))
        return candidate(scales[best], excesses[best])


def _given_or(given: Any, guess: Any) -> Any:
    return guess if given is None else given


class ContrastData(Prepared):
    """The composite likelihood of the trend, plus the contrast of the cluster parameters.

    K̂ was weighted by the first step's intensity once and for all. The two parts share no
    parameter, so the minimum of their sum is the two-step estimate.
    """

    first: QuadratureData
    contrast: Contrast

    def loss(self, model: Model) -> Float[Array, ""]:
        assert isinstance(model, Cox)
        return self.first.loss(model) + self.contrast(model)

    def start(self, model: Model) -> Model:
        assert isinstance(model, Cox)
        return self.first.start(self.contrast.start(model))

    def check(self, model: Model) -> None:
        MinimumContrast().check(model)
        self.first.check(model)


def solve_contrasts(shared: tuple[Cox, Array], batch: Contrast) -> Solution:
    model, max_steps = shared

    def solve(contrast: Contrast) -> Solution:
        layout = Layout(contrast.start(model))

        def values(scale: float, excess: float) -> Array:
            return Layout(
                model.matching(scale * contrast.r_max, excess * contrast.r_max**2)
            ).vector()

        weakening = jnp.sign(values(1, 0.1) - values(1, 1))
        lower = jnp.where(weakening == 0, values(_NARROWEST, 1), -jnp.inf)
        upper = jnp.where(weakening == 0, values(_WIDEST, 1), jnp.inf)
        found = newton(
            lambda value: contrast(layout.model(value, smooth=True)),
            layout.vector(),
            lower,
            upper,
            max_steps=max_steps,
            stride=1.5,
            tolerance=1e-11,
        )
        # In the Poisson limit the clusters' strength runs off, and their width is anything.
        fitted = layout.model(found.value, smooth=True).k_function(contrast.r_max)
        poisson = fitted < math.pi * contrast.r_max**2 * (1 + 1e-7)
        return found._replace(
            drift=jnp.where(poisson, weakening, 0),
            pinned=found.pinned * ~poisson,
            converged=found.converged | poisson,
        )

    return map_fits(solve, batch)


def _clusters_only(model: Cox) -> Cox:
    return with_trend(model, Poisson().trend)


@dataclass(frozen=True, kw_only=True)
class MinimumContrast(QuadratureMethod):
    """Fit the trend by composite likelihood, then match K to the inhomogeneous K̂.

    The second step minimises ∫ (K̂(r)^power - K(r)^power)² dr from 0 to `r_max`. The trend's
    standard errors are the sandwich that allows for the fitted clustering.

    Args:
        r_max: by default a fifth of the window's shorter side, or the radius that holds 1,000
            points on average if that is less.
        correction: the edge correction of K̂.
        grid, weights, max_steps: as for `CompositeLikelihood`.
    """

    r_max: float | None = None
    power: float = 0.25
    correction: Literal["translation"] = "translation"

    title: ClassVar[str] = "composite likelihood, then minimum contrast"
    objective: ClassVar[str] = "Composite log likelihood"
    needs_fine_tiles: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("power", self.power)
        check_choice("correction", self.correction, ("translation",))
        if self.r_max is not None:
            check_number("r_max", self.r_max)

    def check(self, model: Model) -> None:
        if not isinstance(model, Cox):
            raise InputError(
                f"MinimumContrast fits cluster and Cox models, not a {model.title}. Leave the "
                "method out, and sp.fit chooses one that suits."
            )

    def prepare(
        self, model: Model, surveys: Sequence[Survey], key: Any
    ) -> tuple[Prepared, Omissions]:
        basis, plots = self.plan(model, surveys, key)
        first = super().solve(Poisson(model.trend), basis, plots, fits=1, checked=0)
        contrast = jax.tree.map(lambda leaf: leaf[0], self._contrasts(first, plots))
        return ContrastData(self._stacked(model, basis, plots, "loss"), contrast), first.omissions

    def solve(
        self,
        model: Model,
        basis: Basis | None,
        plots: Sequence[Plot],
        *,
        fits: int,
        checked: int,
        variance: bool = True,
        variants: Sequence[Any] = (),
    ) -> Estimates:
        assert isinstance(model, Cox)
        first = super().solve(Poisson(model.trend), basis, plots, fits=fits, checked=checked)
        contrasts = self._contrasts(first, plots)
        shared = _clusters_only(model), np.asarray(self.max_steps)
        second = call_padded(solve_contrasts, shared, contrasts)

        filled = model.matching(1.0, 1.0)
        layout = Layout(with_trend(filled, first.layout.model(first.fits.value[0]).trend))
        value, each = np.c_[first.fits.value, second.value], first.fits
        converged = each.converged & second.converged
        covariance = np.full_like(each.covariance, np.nan)
        for i in np.flatnonzero(converged & first.reported.all() & variance):
            fitted: Any = layout.model(value[i])
            slope, extra = sum(
                np.array(score_variance(fitted, p.scheme)) * (len(p.patterns) // fits)
                for p in plots
            )  # pyright: ignore[reportGeneralTypeIssues]
            covariance[i] = sandwich(slope[None], extra, each.pinned[i : i + 1] != 0)[0][0]

        more = second.value.shape[1]
        square = (0, 0), (0, more), (0, more)
        settings = [
            repeated({**lines, **self._contrast_lines(r_max)}, 1)
            for lines, r_max in zip(each.settings, contrasts.r_max, strict=True)
        ]
        each = each._replace(
            value=value,
            converged=converged,
            drift=np.c_[each.drift, second.drift],
            pinned=np.c_[each.pinned, second.pinned],
            covariance=np.pad(covariance, square),
            information=np.pad(each.information, square),
            dummy_covariance=np.pad(each.dummy_covariance, square),
            vague=np.pad(each.vague, square),
            refined=np.c_[each.refined, second.value],
            settings=np.concatenate(settings),
        )
        reason = "minimum contrast gives none for the cluster parameters"
        return replace(
            first,
            layout=layout,
            reported=np.r_[first.reported, np.ones(more, bool)],
            fits=each,
            no_variance={**first.no_variance, **dict.fromkeys(layout.names[-more:], reason)},
        )

    def _contrast_lines(self, r_max: float) -> dict[str, str]:
        return {
            "Contrast": f"K up to r = {r_max:.4g}, power {self.power:g}, {self.correction}",
            "Standard errors": "sandwich, with the fitted clustering",
        }

    def _contrasts(self, first: Estimates, plots: Sequence[Plot]) -> Contrast:
        if any(MARKS in plot.scheme.landscape.used for plot in plots):
            raise InputError("A cluster model's trend cannot use marks. Fit each type on its own.")
        if plots[0].patterns.window.dimension != 2:
            raise InputError("A cluster model needs a plane window. Try sp.Poisson or sp.Gibbs.")
        regions = [plot.scheme.tiling.region() for plot in plots]
        shorter = min(region.sides.min() for region in regions)
        if self.r_max is not None and self.r_max >= shorter:
            raise InputError(
                f"r_max = {self.r_max:g} is not under the window's shorter side, {shorter:g}, so "
                "K cannot be estimated that far. Check its units, or leave it out."
            )
        used = first.fits.used
        crowded = np.sqrt(1000 * first.omissions.whole / math.pi / np.maximum(used, 1))
        r_max = (
            np.minimum(shorter / 5, crowded)
            if self.r_max is None
            else np.full(len(used), self.r_max)
        )
        k_hat, total = np.zeros((len(used), _STEPS)), np.zeros((len(used), 1))
        for plot, region in zip(plots, regions, strict=True):
            fit = np.arange(len(plot.patterns)) // (len(plot.patterns) // len(used))
            intensity = np.exp(_fitted_trend(first, plot, fit[plot.owner]))
            for reach in np.unique(r_max):
                own = r_max[fit[plot.owner]] == reach
                each = translation_k(
                    region, plot.xy[own], intensity[own], plot.owner[own], len(fit), reach, _STEPS
                )
                np.add.at(k_hat, fit, each * region.area)
            np.add.at(total, fit, region.area)
        power = np.full(len(used), float(self.power))
        return Contrast(k_hat / total, r_max.astype(float), power, used.astype(float))


def _fitted_trend(first: Estimates, plot: Plot, fit: np.ndarray) -> np.ndarray:
    """Each point's trend, under the fit that it belongs to."""
    values, result = first.fits.value, np.empty(len(fit))
    ends = np.searchsorted(fit, np.arange(len(values) + 1))
    for value, low, high in zip(values, ends, ends[1:], strict=False):
        trend = first.layout.model(value).trend
        result[low:high] = log_trend_on_host(trend, plot.sites.take(slice(low, high)))
    return result
