"""What every fitting method offers."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from jaxtyping import PRNGKeyArray

from spjax.estimation.data import Prepared
from spjax.estimation.estimates import Estimates, Omissions
from spjax.estimation.survey import Survey
from spjax.models.base import Model


@dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """How a model is fitted. Its methods expect float64 to be enabled.

    Each takes a key, which is for the methods that draw random numbers; it may be None.
    """

    title: ClassVar[str]
    objective: ClassVar[str]
    # Whether standard errors cost so much more than estimates that a batch finds them on demand.
    slow_variance: ClassVar[bool] = False

    @abc.abstractmethod
    def check(self, model: Model) -> None:
        """Refuse a model whose mathematics does not allow this method."""

    @abc.abstractmethod
    def prepare(
        self, model: Model, surveys: Sequence[Survey], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        """The data of `sp.loss`, and what missing covariates left out of them."""

    @abc.abstractmethod
    def estimate(
        self, model: Model, surveys: Sequence[Survey], key: PRNGKeyArray | None
    ) -> Estimates:
        """One fit to all the patterns, as replicates."""

    @abc.abstractmethod
    def estimate_each(
        self,
        model: Model,
        surveys: Sequence[Survey],
        key: PRNGKeyArray | None,
        fits: int,
        *,
        variance: bool = True,
    ) -> Estimates:
        """Several fits. Each takes the next, equal share of every survey's patterns as replicates.

        Args:
            variance: if false, the method may skip its standard errors and its checks.
        """
