"""One two-step fit after both steps: its variance, its record and its doubts."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from spjax.inference.estimates import Estimates, PerFit
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.solver import Discretising
from spjax.inference.second_order.clustered_variance import relative_error
from spjax.inference.second_order.criteria import (
    Criterion,
)
from spjax.inference.second_order.intensity_grid import IntensityGrid
from spjax.inference.second_order.pilot import (
    PilotIntensity,
)
from spjax.inference.second_order.sandwich import Sandwich
from spjax.inference.second_order.verdicts import doubts as cluster_doubts
from spjax.inference.second_order.verdicts.score_test import (
    ClosePairs,
    close_pairs_test,
    types_cluster_apart,
)
from spjax.models.base import Model
from spjax.models.capabilities import HasPairCorrelation
from spjax.models.formula.basis import Basis
from spjax.models.layout import Layout
from spjax.numerics.newton import Solution


class Step(NamedTuple):
    """One fit after both steps.

    Attributes:
        value: the working vector: the trend's entries, then the clusters'.
        held: the reported entries that are at an end of their range, or that no pair informs.
        derivatives: what `solve_criteria` gave.
        criterion: for a determinantal model, this fit's own.
    """

    number: int
    layout: Layout[Any]
    value: np.ndarray
    held: np.ndarray
    r_max: float
    derivatives: np.ndarray
    criterion: Criterion | None = None

    @property
    def trend(self) -> np.ndarray:
        return self.value[self.layout.in_trend]


class Finish(NamedTuple):
    """What a method makes of one `Step`.

    Attributes:
        noise: the Monte Carlo variance of the variances.
        refitted: if the cluster parameters were fitted anew, the summary's lines that say so.
        dummies: the part of the covariance that a logistic first step's dummy points add.
    """

    value: np.ndarray
    covariance: Any = np.nan
    noise: Any = 0.0
    converged: bool = True
    loss: float | None = None
    doubt: str = ""
    refitted: dict[str, str] | None = None
    dummies: Any = None


class TwoSteps(Discretising, Protocol):
    """What the parts of a two-step fit ask of its method. `TwoStep` documents each."""

    def both_steps(
        self,
        model: Model,
        basis: Basis | None,
        quads: Sequence[QuadScheme],
        fits: int,
        checked: int,
        first: Estimates | None = ...,
    ) -> tuple[Estimates, list[PilotIntensity], list[Step]]: ...

    def finished(
        self, estimates: Estimates, pilots: list[PilotIntensity], steps: list[Step], variance: bool
    ) -> Estimates: ...

    def no_cluster_variance(self, model: HasPairCorrelation) -> str: ...

    def grids(self, pilots: Sequence[PilotIntensity], step: Step) -> list[IntensityGrid]: ...

    def sandwich(
        self, pilots: Sequence[PilotIntensity], step: Step, grids: Sequence[IntensityGrid]
    ) -> Sandwich: ...


def with_second_step(first: PerFit, second: Solution, lines: Sequence[dict[str, str]]) -> PerFit:
    """The trend's fits, with entries for the cluster parameters and more lines for the summary."""
    more = second.value.shape[1]
    square = (0, 0), (0, more), (0, more)
    return first._replace(
        value=np.c_[first.value, second.value],
        converged=first.converged & second.converged,
        drift=np.c_[first.drift, second.drift],
        pinned=np.c_[first.pinned, second.pinned],
        covariance=np.pad(first.covariance, square),
        information=np.pad(first.information, square),
        noise=np.pad(first.noise, square),
        vague=np.pad(first.vague, square),
        refined=np.c_[first.refined, second.value],
        settings=np.array([a | b for a, b in zip(first.settings, lines, strict=True)]),
    )


def record_finish(each: PerFit, row: int, done: Finish, variance: bool, dependence: str) -> None:
    each.refined[row] += done.value - each.value[row]
    each.value[row] = done.value
    each.covariance[row] = done.covariance
    each.converged[row] = done.converged
    each.settings[row].update(done.refitted or {})
    if done.loss is not None:
        each.loss[row] = done.loss
    if variance and "Standard errors" not in (done.refitted or {}):
        line = f"sandwich, with the fitted {dependence}"
        if done.dummies is not None:
            each.noise[row] = done.dummies
            line += " and the dummy points"
        if np.any(done.noise):
            error = relative_error(done.covariance, done.noise).max()
            line += f"; Monte Carlo error {f'up to {error:.0%}' if error < 1 else 'over 100%'}"
        each.settings[row]["Standard errors"] = line


def checked_doubts(
    pilots: Sequence[PilotIntensity],
    step: Step,
    done: Finish,
    drift: Float[np.ndarray, " q"],
    present: Bool[np.ndarray, " types"],
    variance: bool,
    test: ClosePairs | None,
) -> Iterator[str]:
    """The doubts about one fit's cluster parameters. Without `variance`, only the cheap ones.

    Args:
        test: that of the close pairs, if it has been made.
    """
    if not (variance or drift.any() or step.layout.template.named_types):
        return
    model = step.layout.model(done.value, smooth=True)
    yield from cluster_doubts.about_types(model, present)
    # With several types, the first cluster parameters are their variances.
    faded = (drift[: len(present)] != 0 if model.named_types else drift.any()) & present
    if not ((variance and done.converged) or faded.any()):
        return
    if variance and pilots[0].is_pooled:
        frames = (pilot.typed_sample(step.number) for pilot in pilots)
        if types_cluster_apart(frames, step.r_max):
            yield cluster_doubts.TYPES_APART
    test = test or close_pairs_test(pilots, step.number, step.r_max)
    yield from cluster_doubts.verdicts(model, test, faded)
    if not (np.ndim(done.covariance) and test.is_significant):
        return
    names = np.array(step.layout.names)
    is_huge = np.diag(done.covariance) > cluster_doubts.HUGE_ERROR**2
    is_huge &= step.layout.logarithmic & ~step.layout.in_trend
    if is_huge.any():
        huge = names[is_huge].tolist()
        yield from cluster_doubts.about_errors(model, pilots, step.number, step.r_max, test, huge)
    is_rough = relative_error(done.covariance, done.noise) > cluster_doubts.ROUGH_ERROR
    if is_rough.any():
        yield cluster_doubts.rough_errors(names[is_rough].tolist())
