"""Match a model to a method or a sampler, by what the one has and the other needs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.keys import check_key
from spjax.errors import InputError
from spjax.inference.first_order.composite import CompositeLikelihood
from spjax.inference.first_order.logistic import Logistic
from spjax.inference.first_order.pseudolikelihood import Pseudolikelihood
from spjax.inference.first_order.space_time import SpaceTimePseudolikelihood
from spjax.inference.hawkes.method import HawkesLikelihood
from spjax.inference.latent.method import Laplace
from spjax.inference.mcmc.samplers import Exchange, Hamiltonian, Langevin, ParentUpdates
from spjax.inference.method import Method
from spjax.inference.second_order.contrast import MinimumContrast
from spjax.inference.second_order.pair_likelihood import SecondOrderLikelihood
from spjax.inference.second_order.space_time.method import SpaceTimePairLikelihood
from spjax.models.base import Model, check_model, with_trend
from spjax.models.capabilities import (
    HasDeterminantalKernel,
    HasPairCorrelation,
    has_independent_points,
    require,
)
from spjax.models.formula.latent.values import NamedPriors
from spjax.models.time.hawkes import Hawkes

# The defaults, best first.
_METHODS = MinimumContrast, CompositeLikelihood, Pseudolikelihood
_IN_TIME = HawkesLikelihood, SpaceTimePairLikelihood, SpaceTimePseudolikelihood
_SAMPLERS = Hamiltonian, ParentUpdates, Exchange


def matched(model: Model, chosen: Any, defaults: Sequence[Any], kind: str) -> Any:
    """`chosen`, or for None the first of the `defaults` that suits the model.

    Raises:
        InputError: it names the capability that is missing, and a default that would serve.
    """
    default: Any = next(
        (candidate for candidate in defaults if isinstance(model, candidate.needs)), None
    )
    if chosen is None:
        require(
            model,
            tuple(candidate.needs for candidate in defaults),
            f"There is no {kind} for this model. One",
        )
        return default()
    remedy = "" if default is None else f"Use sp.{default.__name__}."
    require(model, chosen.needs, type(chosen).__name__, remedy)
    return chosen


def choose_method(model: Model, method: Any) -> Method:
    check_model(model)
    if not isinstance(method, Method | None):
        hint = " Pass covariates by name, as covariates={...}." * isinstance(method, Mapping)
        raise InputError(
            f"method must be a method object, such as sp.Pseudolikelihood(); got {method!r}.{hint}"
        )
    if model.reads_time or isinstance(method, _IN_TIME):
        return _in_time(model, method)
    if (
        isinstance(method, Laplace)
        and model.has_latent_terms
        and not isinstance(model, method.needs)
    ):
        if method.grid is not None:
            raise InputError("grid is for an LGCP's field. Leave it out, or set k in the formula.")
        method = None
    if isinstance(method, Logistic | None) and isinstance(model, HasDeterminantalKernel):
        method = SecondOrderLikelihood(trend=method)
    if isinstance(method, Logistic) and isinstance(model, HasPairCorrelation):
        method = MinimumContrast(trend=method)
    method = matched(model, method, _METHODS, "method")
    if (model.has_latent_terms or model.has_strength) and not (
        method.serves_latent_terms and not getattr(method, "refits_trend", False)
    ):
        raise InputError(
            f"A fit by {method.title} cannot estimate smooths, random effects, fields or "
            "strength=. Use the default method, or bs(...) for a spline with no penalty."
        )
    method.check(model)
    return method


def _in_time(model: Model, chosen: Method | None) -> Method:
    default = next((candidate for candidate in _IN_TIME if candidate.suits(model)), None)
    if isinstance(chosen, _IN_TIME) and not (model.reads_time or chosen.suits(model)):
        raise InputError(
            f"{type(chosen).__name__} is for {chosen.serves}, and this is a {model.title}. Leave "
            "the method out."
        )
    if default is None:
        served = "; ".join(candidate.serves for candidate in _IN_TIME)
        raise InputError(f"In space and time, no method fits a {model.title}. They fit {served}.")
    if chosen is not None and not isinstance(chosen, default):
        raise InputError(
            f"{type(chosen).__name__} does not serve a {model.title} in space and time. Use "
            f"sp.{default.__name__}, which is the default."
        )
    method = chosen or default()
    method.check(model)
    return method


def choose_sampler(model: Model, sampler: object) -> Any:
    """A posterior's sampler. A Poisson or Hawkes model, whose likelihood is known, has none."""
    check_model(model)
    if not isinstance(sampler, Hamiltonian | Langevin | Laplace | ParentUpdates | Exchange | None):
        raise InputError(f"A posterior takes a sampler such as sp.Exchange(); got {sampler!r}.")
    if isinstance(sampler, Laplace) and (sampler.grid or sampler.priors):
        raise InputError("Give grid and priors to sp.posterior itself, and pass sp.Laplace().")
    if model.has_latent_terms or model.has_strength:
        raise InputError(
            "sp.posterior does not sample smooths, random effects, fields or strength=. sp.fit "
            "takes priors for them, and sp.log_joint gives their density to NumPyro or blackjax."
        )
    if model.reads_time and not isinstance(model, Hawkes):
        raise InputError(
            "In space and time, sp.posterior serves Poisson and Hawkes models. Use sp.fit."
        )
    if has_independent_points(model) or model.reads_time:
        if sampler is not None:
            raise InputError(
                f"The posterior of a {model.title} takes no sampler=; got {sampler!r}."
            )
        return None
    return matched(model, sampler, _SAMPLERS, "sampler")


class Request(NamedTuple):
    """What a fit was asked for, kept so that it can be made again on other patterns.

    Attributes:
        profiled: the values that were tried for each irregular parameter.
    """

    model: Model
    method: Method
    key: PRNGKeyArray | None
    profiled: Mapping[str, np.ndarray] = {}

    @classmethod
    def of(cls, model: Model, method: Any, key: PRNGKeyArray | None) -> "Request":
        chosen = choose_method(model, method)
        if isinstance(method, Laplace) and chosen is not method and method.priors:
            priors = NamedPriors.of({**(model.trend.priors or {}), **method.priors})
            model = with_trend(model, model.trend.with_latent(model.trend.latent, priors=priors))
        return cls(model, chosen, None if key is None else check_key(key))

    @property
    def open_hard_cores(self) -> tuple[str, ...]:
        interaction = self.model.point_interaction
        names = () if interaction is None else interaction.open_hard_cores
        return tuple(name for name in names if name not in self.profiled)
