"""What a method returns: estimates of one model from each of a batch of fits."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.errors import counted
from spjax.models.base import Model, with_trend
from spjax.models.formula.latent.base import parameters_of
from spjax.models.formula.latent.values import LatentValues
from spjax.models.layout import Layout

# A quadrature is too coarse when a finer one moves an estimate by this many standard errors.
COARSE = 0.1


class Omissions(NamedTuple):
    """What missing covariate values cost: `points`, and `area` out of `whole`."""

    covariates: tuple[str, ...]
    points: int
    area: float
    whole: float

    def note(self) -> str:
        if not (self.points or self.area):
            return ""
        return (
            f"Values of {', '.join(self.covariates)} are missing in part of the window. The fit "
            f"leaves out {counted(self.points, 'point')} and an area of {self.area:.7g} "
            f"({self.area / self.whole:.1%})."
        )


class PerFit(NamedTuple):
    """Arrays with one row a fit. `p` counts the working vector, and `k` its reported entries.

    Attributes:
        drift: a direction in which the estimate runs off to infinity, or zeros.
        pinned: 1 for an entry that rests on its upper bound, -1 on its lower, else 0.
        information: the slope of the score.
        noise: the covariance that is due to the method's own random numbers.
        vague: a matrix whose range is the directions that the data say nothing about.
        loss_error: the Monte Carlo error of `loss`.
        refined, refined_loss: the same fit on another quadrature, which shows this one's error;
            NaN where none was made, or the default's passed its check.
        used, left_out: the points in the likelihood, and those that lack covariate values.
        settings, doubts: the summary's lines; and a note of the method's own, or "".
        latent: for a model with latent terms or a fitted field, each fit's `LatentFit`.
    """

    value: Float[np.ndarray, "fits p"]
    loss: Float[np.ndarray, " fits"]
    converged: Bool[np.ndarray, " fits"]
    drift: Float[np.ndarray, "fits k"]
    pinned: Int[np.ndarray, "fits k"]
    covariance: Float[np.ndarray, "fits k k"]
    information: Float[np.ndarray, "fits k k"]
    noise: Float[np.ndarray, "fits k k"]
    vague: Float[np.ndarray, "fits k k"]
    refined: Float[np.ndarray, "fits k"]
    loss_error: Float[np.ndarray, " fits"]
    refined_loss: Float[np.ndarray, " fits"]
    used: Int[np.ndarray, " fits"]
    left_out: Int[np.ndarray, " fits"]
    settings: np.ndarray
    doubts: np.ndarray
    latent: np.ndarray | None = None


@dataclass(frozen=True)
class Estimates:
    """A batch of fits.

    Attributes:
        reported: the entries of the working vector that get a name and a standard error.
        no_variance: for each name whose standard error the method does not give, the reason.
        omissions: what one fit loses to missing covariates. `fits` has each one's points.
    """

    layout: Layout[Model]
    reported: Bool[np.ndarray, " p"]
    fits: PerFit
    omissions: Omissions
    no_variance: dict[str, str] = field(default_factory=dict)

    def model(self, row: int, value: Float[np.ndarray, " p"] | None = None) -> Model:
        """One fit's model, with its effects in place; at another working vector if one is given."""
        model = self.layout.model(self.fits.value[row] if value is None else value)
        if self.fits.latent is None:
            return model
        latent = self.fits.latent[row]
        terms = model.trend.bound.latent if model.has_latent_terms else ()
        effects = np.split(latent.effects, [sum(term.size for term in terms)])
        variances = np.split(latent.variances.value, [len(parameters_of(terms))])
        first, second = (
            LatentValues(held=v, effects=e) for v, e in zip(variances, effects, strict=True)
        )
        if terms:
            model = with_trend(model, model.trend.with_latent(first))
        if not len(effects[1]):
            return model
        strength = vars(model)["strength"]
        return model.with_static(
            strength=strength.with_static(formula=strength.formula.with_latent(second))
        )

    def only(self, rows: np.ndarray) -> "Estimates":
        return replace(self, fits=jax.tree.map(lambda leaf: leaf[rows], self.fits))

    @classmethod
    def join(cls, parts: Sequence["Estimates"], order: Int[np.ndarray, " fits"]) -> "Estimates":
        """The parts' fits end to end, then rearranged so that row `i` goes to `order[i]`."""
        place = np.argsort(order)
        fits = jax.tree.map(lambda *a: np.concatenate(a)[place], *(part.fits for part in parts))
        names = tuple(dict.fromkeys(name for part in parts for name in part.omissions.covariates))
        return replace(parts[0], fits=fits, omissions=parts[0].omissions._replace(covariates=names))


def repeated(settings: dict[str, str], fits: int) -> np.ndarray:
    """One shared dict of a summary's lines, for each fit."""
    return np.full(fits, settings, object)
