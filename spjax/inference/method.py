"""What every fitting method offers."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Int, PRNGKeyArray

from spjax.errors import InputError, check_count
from spjax.geometry.pairs.corrections import NO_CORRECTION, EdgeCorrection
from spjax.geometry.predictors import Predictors
from spjax.geometry.window import Window
from spjax.inference.estimates import Estimates, Omissions
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.preparing import Preparer
from spjax.models.base import Model
from spjax.models.capabilities import Needs
from spjax.models.formula import Formula
from spjax.models.frames import ModelFrame, share_of


def not_an_option() -> Any:
    """For a base's field that a method has no use for. It is None, and cannot be passed."""
    return field(default=None, init=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """How a model is fitted. Its methods expect float64 to be enabled.

    Each takes a key, which is for the methods that draw random numbers; it may be None.
    """

    title: ClassVar[str]
    objective: ClassVar[str]
    needs: ClassVar[Needs]
    # Whether it can integrate over a domain that is not a window.
    serves_any_domain: ClassVar[bool] = False
    # Whether it fits a formula's smooths, random effects and fields.
    serves_latent_terms: ClassVar[bool] = False
    # Whether its objective is the likelihood of every model that it serves.
    is_likelihood: ClassVar[bool] = False
    # Whether its objective measures the trend's fit, so that an AIC can be built on it.
    has_aic: ClassVar[bool] = True
    # Whether standard errors cost so much more than estimates that a batch finds them on demand.
    slow_variance: ClassVar[bool] = False

    def check(self, model: Model) -> None:  # noqa: B027
        """Refuse options that mean nothing for a model, which has what the method `needs`."""

    @property
    def edge_correction(self) -> EdgeCorrection:
        """How a conditional intensity near the edge is treated, in the fit and its residuals."""
        return NO_CORRECTION

    def domain(self, model: Model, window: Window) -> Window:
        """The part of the window that the likelihood is taken over."""
        return window

    @abc.abstractmethod
    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        """The data of `sp.loss`, and what missing covariates left out of them."""

    def preparer(self, model: Model, predictors: Predictors, capacity: int) -> Preparer:
        """What does the work of `prepare` in compiled code, for up to `capacity` padded points."""
        raise InputError(f"sp.preparer does not serve {self.title}. Use sp.prepare.")

    @abc.abstractmethod
    def estimate(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> Estimates:
        """One fit to all the patterns, as replicates."""

    @abc.abstractmethod
    def estimate_each(
        self,
        model: Model,
        frames: Sequence[ModelFrame],
        key: PRNGKeyArray | None,
        fits: int,
        *,
        variance: bool = True,
    ) -> Estimates:
        """Several fits. Each takes the next, equal share of every frame's patterns as replicates.

        Args:
            variance: if false, the method may skip its standard errors and its checks.
        """


@dataclass(frozen=True, kw_only=True)
class TimeMethod(Method):
    """A method for one kind of dependence in space and time."""

    max_steps: int = 150

    needs: ClassVar[Needs] = Model
    serves_latent_terms: ClassVar[bool] = True
    # The models that it serves, in words.
    serves: ClassVar[str]

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)

    @staticmethod
    @abc.abstractmethod
    def suits(model: Model) -> bool:
        """Whether the model has what it needs."""

    def together(
        self, model: Model, frame: ModelFrame, variance: bool
    ) -> tuple[Estimates, Int[np.ndarray, " some"]] | None:
        """A fit to each of the patterns that it can solve at once; and which those are."""
        return None

    @abc.abstractmethod
    def one_fit(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None, variance: bool
    ) -> Estimates:
        """Of a model whose trend is a formula."""

    def estimate(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> Estimates:
        return self.estimate_each(model, frames, key, 1)

    def estimate_each(
        self,
        model: Model,
        frames: Sequence[ModelFrame],
        key: PRNGKeyArray | None,
        fits: int,
        *,
        variance: bool = True,
    ) -> Estimates:
        if not isinstance(model.trend, Formula):
            raise InputError(
                f"sp.fit needs a formula as the trend of a {model.title}. For a module as a Hawkes "
                "background, use sp.prepare and sp.solve."
            )
        is_one_each = len(frames) == 1 and len(frames[0].patterns) == fits
        together = self.together(model, frames[0], variance) if is_one_each else None
        parts, done = ([], np.zeros(0, int)) if together is None else ([together[0]], together[1])
        rest = np.setdiff1d(np.arange(fits), done)
        parts += [self.one_fit(model, share_of(frames, k, fits), key, variance) for k in rest]
        return Estimates.join(parts, np.r_[done, rest])
