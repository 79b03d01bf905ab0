"""The variance parameters that maximise a working model's marginal likelihood."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import assigned, namespace, record
from spjax._jax.backend import quickly_compiled
from spjax.errors import InputError, unknown_name
from spjax.inference.engine.laplace.marginal import negative_log_marginal
from spjax.inference.engine.laplace.parametrisations import (
    Covariances,
    Parametrisation,
    Theta,
    check_identified,
    parametrisation_of,
)
from spjax.inference.engine.laplace.working import Conditional, Working, kernel_for
from spjax.models.formula.latent.base import Kind, LatentTerm, Placed, parameters_of, placed
from spjax.models.priors import Prior, as_density_of
from spjax.numerics.linear import implicit_root
from spjax.numerics.newton import Solution, minimise

_ABOVE_ZERO = 4e-3  # the least θ under a prior, which is on the log of an sd
_STRIDE = 3.0  # no variance grows more than twentyfold in one step
_MOST_STEPS = 25  # of Newton's method on the variances, within one pass over the data
_ROUNDING = 1e-9  # of the marginal likelihood, whose terms cancel
_SAME_HESSIAN = 0.1  # it costs more than the rest, and is kept while θ moves less than this

Priors = tuple[Prior | None, ...]


def matched_priors(
    terms: Sequence[LatentTerm], priors: Mapping[str, Prior] | None
) -> dict[str, Prior]:
    """For each variance parameter that has one, its prior: by its name, or else by its stem."""
    names = parameters_of(terms)
    priors = priors or {}
    for key in priors.keys() - names.keys() - set(names.values()):
        raise unknown_name("variance parameter", key, names)
    matched = {name: priors.get(name, priors.get(kind)) for name, kind in names.items()}
    matched = {
        name: as_density_of(name, prior) for name, prior in matched.items() if prior is not None
    }
    for name, prior in matched.items():
        is_correlation = names[name] == "correlation"
        if prior.low > -is_correlation or prior.high < (1 if is_correlation else math.inf):
            raise InputError(
                f"The prior for {name}, {prior!r}, rules out some of its values, and a fit needs "
                "one with no such edge. Use sp.PCPrior, or a normal or log-normal prior."
            )
    return matched


def _prior_cost(variances: Float[Array, " h"], priors: Priors, kinds: tuple[Kind, ...]) -> Array:
    """Minus the log prior density of the log of each sd and scale, and of Fisher's z."""
    cost = jnp.zeros(())
    for k, (prior, kind) in enumerate(zip(priors, kinds, strict=True)):
        if prior is not None:
            jacobian = 1 - variances[k] ** 2 if kind == "correlation" else variances[k]
            cost -= prior.log_prob(variances[k]) + jnp.log(jacobian)  # pyright: ignore
    return cost


def _two_derivatives(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    """In forward mode, where an sd of zero spoils no other parameter's derivative."""

    def first(at: Array) -> tuple[Array, tuple[Array, Array]]:
        slope, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(at)
        return slope, (value, slope)

    curvature, (value, slope) = jax.jacfwd(first, has_aux=True)(at)
    return value, slope, curvature


def _covariance_derivatives(parametrisation: Parametrisation, theta: Array) -> tuple[Array, ...]:
    return _two_derivatives(parametrisation.covariances, theta)  # pyright: ignore[reportArgumentType]


def _prior_derivatives(
    parametrisation: Parametrisation, theta: Array, priors: Priors, kinds: tuple[Kind, ...]
) -> tuple[Array, ...]:
    def cost(theta: Array) -> Array:
        return _prior_cost(parametrisation.variances(theta), priors, kinds)  # pyright: ignore

    return _two_derivatives(cost, theta)


def _prior_curvature(variances: Array, priors: Priors, kinds: tuple[Kind, ...]) -> Array:
    """In the log of each sd and scale."""
    is_positive = np.array([kind != "correlation" for kind in kinds])

    def cost(log_factors: Array) -> Array:
        return _prior_cost(variances * jnp.exp(is_positive * log_factors), priors, kinds)

    return jnp.diag(_two_derivatives(cost, jnp.zeros_like(variances))[2])


@record
class Search:
    """The variance parameters of all the terms, as one vector θ."""

    working: Working
    parametrisations: list[Parametrisation]
    priors: dict[str, Prior]

    @classmethod
    def of(cls, working: Working, priors: Mapping[str, Prior]) -> "Search":
        parametrisations = [
            parametrisation_of(term, check_identified(term, *working.about_effects(effects)))
            for term, effects, _ in placed(working.arrangement.terms)
        ]
        return cls(working, parametrisations, dict(priors))

    @cached_property
    def placed(self) -> list[Placed]:
        return list(placed(self.working.arrangement.terms))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameters_of(self.working.arrangement.terms))

    @cached_property
    def _each(self) -> list[tuple[Parametrisation, slice]]:
        spans = [place.variances for place in self.placed]
        return list(zip(self.parametrisations, spans, strict=True))

    def start(self, variances: Float[np.ndarray, " h"]) -> Theta:
        return _joined([part.start(variances[span]) for part, span in self._each])

    def carried(self, before: "Search", theta: Theta) -> Theta:
        """The point that was `theta` in the search of an earlier working model."""
        pairs = zip(self._each, before.parametrisations, strict=True)
        return _joined([part.carried(old, theta[span]) for (part, span), old in pairs])

    def variances(self, theta: Theta) -> Float[np.ndarray, " h"]:
        return _joined([part.variances(theta[span]) for part, span in self._each])

    @property
    def bounds(self) -> tuple[Theta, Theta]:
        lower, upper = (_joined([part.bounds[k] for part in self.parametrisations]) for k in (0, 1))
        has_prior = np.array([name in self.priors for name in self.names], bool)
        return namespace(lower).where((lower == 0) & has_prior, _ABOVE_ZERO, lower), upper

    def covariances(self, theta: Theta) -> Covariances:
        arrangement = self.working.arrangement
        covariances = np.zeros(arrangement.distinct)
        for (part, span), place in zip(self._each, arrangement.spans, strict=True):
            distinct = part.covariances(theta[span])[: place.stop - place.start]
            covariances = assigned(covariances, place, distinct)
        return covariances

    def at(self, theta: Theta, *, restricted: bool) -> Conditional:
        return Conditional(self.working, self.covariances(theta), restricted=restricted)

    def _slopes(self, theta: Theta) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each term, the first and second derivatives of its covariances in its own θ."""
        kernel: Any = kernel_for(theta, _covariance_derivatives)
        each = [kernel(part, theta[span]) for part, span in self._each]
        return [(first.T, second.T) for _, first, second in each]

    def _spread(self, by_term: Sequence[np.ndarray]) -> Float[np.ndarray, "h distinct"]:
        """Each term's rows, over all the distinct covariances."""
        arrangement = self.working.arrangement
        rows = np.zeros((len(self.names), arrangement.distinct))
        for (_, span), place, part in zip(self._each, arrangement.spans, by_term, strict=True):
            rows = assigned(rows, (span, place), part[:, : place.stop - place.start])
        return rows

    def directions(self, theta: Theta) -> Float[np.ndarray, "h distinct"]:
        """The slopes of the covariances in each variance, covariance and log scale."""
        each = zip(self._each, self._slopes(theta), strict=True)
        return self._spread(
            [part.directions(theta[span], first) for (part, span), (first, _) in each]
        )

    def _with_priors(self) -> list[tuple[Parametrisation, slice, Priors, tuple[Kind, ...]]]:
        return [
            (part, span, tuple(map(self.priors.get, term.parameters)), (*term.parameters.values(),))
            for part, (term, _, span) in zip(self.parametrisations, self.placed, strict=True)
            if self.priors.keys() & term.parameters.keys()
        ]

    def prior_information(self, theta: Theta) -> Float[np.ndarray, "h h"]:
        """The priors' curvature along the `directions`."""
        information = np.zeros((len(theta), len(theta)))
        xp = namespace(theta)
        kernel = kernel_for(theta, _prior_curvature, "kinds")
        for part, span, priors, kinds in self._with_priors():
            values = part.variances(theta[span])
            curvature = xp.maximum(kernel(values, priors, kinds=kinds), 0)
            # The log of an sd changes by 1 / (2 sd²) for each unit of variance.
            curvature /= xp.where(np.equal(kinds, "sd") & (curvature > 0), 4 * values**4, 1)
            of_term = part.to_reported.T * curvature @ part.to_reported
            information = assigned(information, (span, span), of_term)
        return information

    def best(
        self,
        start: Theta,
        *,
        restricted: bool,
        tolerance: float,
        bounds: tuple[Theta, Theta] | None = None,
    ) -> Solution:
        """The minimum of minus the log marginal likelihood, or of minus the log posterior."""
        lower, upper = bounds or self.bounds
        if namespace(start) is np:
            derivatives = self._by_chain_rule(restricted=restricted)
        else:
            derivatives = partial(_two_derivatives, partial(self.cost, restricted=restricted))
        return minimise(
            derivatives,
            start.clip(lower, upper),
            lower,
            upper,
            max_steps=_MOST_STEPS,
            stride=_STRIDE,
            tolerance=tolerance,
            rounding=_ROUNDING,
        )

    def restricted_minimum(self, theta: Theta) -> Theta:
        """The REML estimates, from others. In compiled code they carry derivatives."""
        is_traced = namespace(theta) is not np
        search, theta = jax.lax.stop_gradient((self, theta)) if is_traced else (self, theta)
        best = search.best(search.carried(search, theta), restricted=True, tolerance=1e-6)
        if not is_traced:
            return best.value
        slope = jax.jacfwd(partial(self.cost, restricted=True))
        return cast(Theta, implicit_root(slope, best.value, best.pinned != 0))

    def cost(self, theta: Any, *, restricted: bool) -> Float[Array, ""]:
        """What `best` minimises."""
        covariances: Any = self.covariances(theta)
        total = negative_log_marginal(covariances, self.working.quadratic, restricted=restricted)
        for part, span, priors, kinds in self._with_priors():
            total += _prior_cost(jnp.asarray(part.variances(theta[span])), priors, kinds)
        return total

    def is_at_a_bound(self, theta: Theta) -> Bool[np.ndarray, " h"]:
        lower, upper = self.bounds
        return (theta <= lower) | (theta >= upper)

    def _by_chain_rule(self, *, restricted: bool) -> Callable[[Theta], tuple[Any, Any, Any]]:
        """The derivatives of `cost` for the host, from kernels that are compiled for no formula."""
        kept_at, kept_hessian = np.full(len(self.names), np.inf), np.eye(len(self.names))
        prior_kernel = quickly_compiled(_prior_derivatives, "kinds")

        def derivatives(theta: Theta) -> tuple[np.float64, Theta, np.ndarray]:
            nonlocal kept_at, kept_hessian
            is_near = np.abs(theta - kept_at).max() < _SAME_HESSIAN
            slopes = self._slopes(theta)
            jacobian = self._spread([first for first, _ in slopes])
            directions = jacobian[:0] if is_near else jacobian
            covariances = self.covariances(theta)
            loss, in_covariances, hessian = self.working.derivatives(
                covariances, directions, restricted
            )
            gradient = jacobian @ in_covariances
            if not is_near:
                places = self.working.arrangement.spans
                for (_, span), place, (_, second) in zip(self._each, places, slopes, strict=True):
                    hessian[span, span] += (
                        second[..., : place.stop - place.start] @ in_covariances[place]
                    )
                kept_at, kept_hessian = theta, hessian
            hessian = kept_hessian.copy()
            for part, span, priors, kinds in self._with_priors():
                cost = jax.device_get(prior_kernel(part, theta[span], priors, kinds=kinds))
                loss = loss + cost[0]
                gradient[span] += cost[1]
                hessian[span, span] += cost[2]
            return np.float64(loss), gradient, hessian

        return derivatives


def _joined(parts: list[np.ndarray]) -> Float[np.ndarray, " h"]:
    return namespace(*parts).concatenate([np.zeros(0), *parts])
