"""Errors, intervals and effective degrees of freedom, from the working model at a fit's end."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spjax._jax.arrays import assigned, namespace
from spjax.inference.engine.laplace.parametrisations import (
    LARGEST_SMOOTH,
    Theta,
    parametrisation_of,
)
from spjax.inference.engine.laplace.result import LatentFit, Profile, VarianceTable
from spjax.inference.engine.laplace.search import Optimum
from spjax.inference.engine.laplace.term_tests import p_values
from spjax.inference.engine.laplace.variances import Search
from spjax.inference.engine.laplace.working import Conditional
from spjax.inference.engine.likelihood import Vector
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import LatentTerm, Placed, parameters_of, placed
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.formula.latent.smooths import MaternField, Smooth
from spjax.numerics.linear import scaled_inverse, unit_scale
from spjax.numerics.low_rank import (
    AnyMatrix,
    block,
    dense,
    identity_less,
    plus_product,
    product,
)

_CONFOUNDED = 1e-10  # a smaller eigenvalue of the variances' scaled information is zero
_ROUNDINGS = 100  # and in float32, one within so many roundings
_FAR = 3.5  # standard normal deviations, to which a profile is followed
_MOST_DOUBLINGS = 40  # of the step that brackets a profile limit
# A variance of a level's log intensity. Under it, an sd is within a few per cent of the exact one.
_WIDE_POSTERIOR = 2 / 3
_FAILED = (
    "The innovation variance is too small to believe, as under an attraction that the model does "
    "not describe, so the standard errors may be too small. Change the interaction."
)


class Uncertainty(NamedTuple):
    """The numbers of a `LatentFit`, which compiled code can give.

    Attributes:
        table: the columns of a `VarianceTable`.
        is_confounded: the variance parameters of which the data show only a combination.
    """

    table: tuple[Vector, ...]
    is_confounded: Bool[np.ndarray, " h"]
    effects: Vector
    covariance: AnyMatrix
    loadings: AnyMatrix
    changes: list[AnyMatrix]
    spread: Float[np.ndarray, "h h"]
    edf: list[float]
    parameters: float
    has_failed: bool


class Restricted:
    """A fit at the REML estimates of its variances, which errors use, being nearly unbiased."""

    def __init__(self, optimum: Optimum) -> None:
        self.optimum = optimum
        self.search = search = optimum.search
        self.theta = optimum.theta
        self.conditional = optimum.conditional
        self._nulls: dict[int, tuple[Conditional, AnyMatrix]] = {}
        if not optimum.restricted:
            self.theta = search.restricted_minimum(optimum.theta)
            self.conditional = search.at(self.theta, restricted=True)

    def _without(self, number: int) -> tuple[Conditional, AnyMatrix]:
        """The fit without one term, and the variance of that term's score there."""
        if number not in self._nulls:
            null = self.conditional.without([self.search.working.arrangement.spans[number]])
            self._nulls[number] = null, null.projection(self.search.placed[number].effects)
        return self._nulls[number]

    def tests(self, basis: Basis) -> dict[str, tuple[float, float]]:
        each = enumerate(zip(self.search.placed, self.search.parametrisations, strict=True))
        return {
            place.term.name: p_values(place, part, *self._without(number), basis)
            for number, (place, part) in each
        }

    def uncertainty(self) -> Uncertainty:
        optimum, search, theta, at_reml = self.optimum, self.search, self.theta, self.conditional
        working = search.working
        xp = namespace(optimum.value)
        directions = search.directions(theta)
        information = errors = np.zeros((0, 0))
        if len(theta):
            information = working.fisher_information(at_reml.covariances, directions)
            information += search.prior_information(theta)
            errors = scaled_inverse(information, _CONFOUNDED)
        spectrum, vectors = xp.linalg.eigh(errors)

        # A change dK in the prior moves the mode by P dK K⁻¹u, and its covariance by P dK Pᵀ.
        loadings = block(identity_less(_hat(at_reml)), slice(None), slice(working.fixed, None))
        prior_gradient = at_reml.prior_gradient
        shifts = np.zeros((len(prior_gradient), len(theta)))
        changes = []
        for (term, effects, variances), span in zip(
            search.placed, working.arrangement.spans, strict=True
        ):
            for direction in directions[variances]:
                change = term.covariance_matrix(direction[span], working.local.information)
                shifts = assigned(shifts, (effects, len(changes)), prior_gradient[effects] @ change)
                changes.append(change)
        # Kackar and Harville's (1984) term: the mode moves with the variance parameters.
        moves = dense(product(loadings, shifts))

        noise = [part.noise for part in search.parametrisations]
        for number, (term, _, _) in enumerate(search.placed):
            if isinstance(term, RandomEffect):
                # The other terms blur each level too, as its images do a case.
                noise[number] = parametrisation_of(term, self._without(number)[1]).noise
        is_confounded = _is_confounded(search, information)
        leverage = _hat(optimum.conditional).diagonal()[working.fixed :]
        return Uncertainty(
            table=_table(optimum, theta, errors, noise, is_confounded),
            is_confounded=is_confounded,
            effects=optimum.value[working.fixed :],
            covariance=plus_product(_sandwich(at_reml), moves @ errors, moves.T),
            loadings=loadings,
            changes=changes,
            spread=vectors * xp.sqrt(xp.maximum(spectrum, 0)),
            edf=[leverage[place.effects].sum() for place in search.placed],
            parameters=_effective_parameters(optimum),
            has_failed=working.local.has_failed,
        )


def latent_fit(optimum: Optimum, basis: Basis | None, *, tested: bool = True) -> LatentFit:
    restricted = Restricted(optimum)
    tests = restricted.tests(basis) if tested and basis else {}
    fit = described(restricted.uncertainty(), optimum.search.working.arrangement.terms, tests)
    if not tested:
        return fit
    profiles = dict(_profiles(optimum.search, restricted.theta, fit.variances))
    return replace(fit, variances=replace(fit.variances, profiles=profiles))


def described(
    numbers: Uncertainty, terms: Sequence[LatentTerm], tests: Mapping[str, tuple[float, float]]
) -> LatentFit:
    """The `numbers` on the host, with their names and notes."""
    places = list(placed(terms))
    table = VarianceTable(tuple(parameters_of(terms)), *numbers.table)  # pyright: ignore
    firsts = [place.effects.start for place in places for _ in place.term.parameters]
    notes = [*_boundary_notes(places, table), *[_FAILED] * bool(numbers.has_failed)]
    if numbers.is_confounded.any():
        names = " and ".join(itertools.compress(table.names, numbers.is_confounded))
        notes.append(
            f"The data cannot tell {names} apart, as when each group has one replicate, so how "
            "they share the variance is arbitrary. Remove one."
        )
    return LatentFit(
        variances=table,
        effects=numbers.effects,
        covariance=numbers.covariance,
        loadings=numbers.loadings,
        changes=list(zip(firsts, numbers.changes, strict=True)),
        spread=numbers.spread,
        edf={
            term.name: float(edf) + len(getattr(term, "straight", ()))
            for term, edf in zip(terms, numbers.edf, strict=True)
        },
        tests=tests,
        parameters=float(numbers.parameters),
        notes=tuple(notes),
    )


def _hat(conditional: Conditional) -> AnyMatrix:
    """V H, whose diagonal is each coefficient's share of a degree of freedom."""
    return product(conditional.covariance(with_fixed=True), conditional.working.local.information)


def _sandwich(conditional: Conditional) -> AnyMatrix:
    covariance = conditional.covariance(with_fixed=True)
    cross = conditional.working.local.cross
    if cross is None:
        return covariance
    covariance = dense(covariance)
    return covariance + covariance @ cross @ covariance


def _effective_parameters(optimum: Optimum) -> float:
    """What the AIC counts: tr(covariance × information), but a random effect's variances alone.

    Its levels are integrated out of the likelihood, by `marginal_loss`.
    """
    shares = product(_sandwich(optimum.conditional), optimum.moments.information).diagonal()
    of_effects = shares[optimum.search.working.fixed :]
    count = shares.sum()
    for term, effects, _ in optimum.search.placed:
        if isinstance(term, RandomEffect):
            count += len(term.parameters) - of_effects[effects].sum()
    return count


def marginal_loss(optimum: Optimum) -> float:
    """The loss with the random effects integrated out, as in lme4, and given any curves.

    By Laplace's approximation, that adds ½ uᵀK⁻¹u + ½ log |I + KH|.
    """
    search = optimum.search
    conditional = optimum.conditional
    terms = list(zip(search.placed, search.working.arrangement.spans, strict=True))
    curves = [span for place, span in terms if not isinstance(place.term, RandomEffect)]
    if len(curves) == len(terms):
        return optimum.moments.loss
    penalties = conditional.mode[search.working.fixed :] * conditional.prior_gradient
    penalty = sum(penalties[place.effects].sum() for place, span in terms if span not in curves)
    return optimum.moments.loss + (penalty + conditional.without(curves).log_determinant) / 2


def _table(
    optimum: Optimum,
    theta: Theta,
    errors: Float[np.ndarray, "h h"],
    noises: list[Vector],
    is_confounded: Bool[np.ndarray, " h"],
) -> tuple[Vector, ...]:
    """`errors` is the covariance of the variances, covariances and log scales at `theta`."""
    search = optimum.search
    xp = namespace(optimum.value)
    lower, upper = search.bounds
    columns = [(np.zeros(0),) * 4 + (np.zeros(0, int),)]
    for part, (term, _, span), noise in zip(
        search.parametrisations, search.placed, noises, strict=True
    ):
        covariance = part.to_reported @ errors[span, span] @ part.to_reported.T
        error = xp.sqrt(xp.diag(covariance))
        value, centre = part.variances(optimum.theta[span]), part.variances(theta[span])
        is_low, is_high = optimum.theta[span] <= lower[span], optimum.theta[span] >= upper[span]
        sds, others = slice(len(noise)), slice(len(noise), None)
        is_known = value[sds].all() & centre[sds].all()

        boundary = -1 * (value == 0)
        if isinstance(term, Smooth):
            boundary += is_high
        elif isinstance(term, MaternField):
            boundary = assigned(boundary, others, (1 * is_high - is_low)[others])
            centre = assigned(centre, others, xp.log(centre[others]))
        else:
            pairs = itertools.combinations(range(len(noise)), 2)
            for entry, pair in zip(range(len(noise), len(value)), pairs, strict=False):
                entries = np.array([*pair, entry])
                z, z_error = _fishers_z(centre[entries], covariance[np.ix_(entries, entries)])
                centre, error = assigned(centre, entry, z), assigned(error, entry, z_error)
            at_end = xp.sign(value[others]).astype(int) * (xp.abs(value[others]) > 0.9999)
            boundary = assigned(boundary, others, at_end)
        error = assigned(error, others, xp.where(is_known, error[others], np.nan))
        error = xp.where(is_confounded[span], np.nan, error)
        centre = assigned(centre, sds, centre[sds] ** 2 + noise)
        columns.append(
            (value, centre, error, xp.pad(noise, (0, len(value) - len(noise))), boundary)
        )
    return tuple(map(xp.concatenate, zip(*columns, strict=True)))


def _profiles(search: Search, theta: Theta, table: VarianceTable) -> Iterator[tuple[str, Profile]]:
    """For each independent random effect whose sd is zero, the upper side of its REML profile."""
    for part, (term, _, span) in zip(search.parametrisations, search.placed, strict=True):
        if isinstance(term, RandomEffect) and len(term.parameters) == term.set_size:
            for k, noise in enumerate(part.noise, span.start):
                if table.value[k] == 0 and table.error[k] > 0:
                    yield table.names[k], _profile(search, theta, k, noise, table.error[k])


def _profile(search: Search, theta: Theta, entry: int, noise: float, error: float) -> Profile:
    """The variance is held ever further above its estimate, and the others are fitted again."""
    lower, upper = search.bounds
    least = noise * math.expm1(theta[entry])
    variances = [least]
    losses = []
    for doubling in range(_MOST_DOUBLINGS):
        lower[entry] = upper[entry] = math.log1p(variances[-1] / noise)
        solution = search.best(theta, restricted=True, tolerance=1e-3, bounds=(lower, upper))
        theta = solution.value
        losses.append(solution.loss)
        if 2 * (losses[-1] - losses[0]) > _FAR**2:
            break
        variances.append(least + error * 2.0 ** (doubling - 2))
    deviates = np.sqrt(2 * np.maximum.accumulate(np.subtract(losses, losses[0])))
    return Profile(deviates, np.array(variances[: len(losses)]))


def _fishers_z(
    values: Float[np.ndarray, " 3"], errors: Float[np.ndarray, "3 3"]
) -> tuple[float, float]:
    """Of two sds and their correlation, with its standard error.

    Args:
        errors: the covariance of the two variances and the covariance.
    """
    xp = namespace(values)
    is_known = values[0] * values[1] > 0
    sds = xp.where(is_known, values[:2], 1)
    correlation = is_known * xp.clip(values[2], -0.9999, 0.9999)
    slope = xp.append(-correlation / 2 / sds**2, 1 / sds.prod())
    error = xp.sqrt(slope @ errors @ slope) / (1 - correlation**2)
    return xp.arctanh(correlation), xp.where(is_known, error, np.nan)


def _boundary_notes(places: Sequence[Placed], table: VarianceTable) -> Iterator[str]:
    """A smooth whose sd is zero is a straight line, which is no reason for doubt."""
    for term, _, span in places:
        if isinstance(term, Smooth):
            if table.boundary[span][0] > 0:
                yield (
                    f"The estimate {table.names[span][0]} = {LARGEST_SMOOTH:g} is at the greatest "
                    "value that is searched, and has no standard error. The curve plunges where "
                    "there are no points, and only that limit says how far. Crop the window to "
                    "where points could lie, or give the sd a prior."
                )
            continue
        rows = zip(table.names[span], table.value[span], table.boundary[span], strict=True)
        for name, value, end in rows:
            if name.startswith("sd") and end:
                yield (
                    f"The estimate {name} = 0 is on the boundary: the data vary no more than they "
                    "would by chance, so this variance is zero and has no standard error. "
                    "fit.confint() says how large it could be."
                )
            elif name.startswith("correlation") and end:
                yield (
                    f"The estimate {name} = {end} is on the boundary, with no standard error. The "
                    "data cannot tell these effects apart. Centre the slope's variable, if it lies "
                    "far from zero; or drop the slope, or make it independent with ||."
                )
            elif (
                isinstance(term, MaternField) and name.startswith("scale") and table.value[span][0]
            ):
                yield from _scale_notes(term, value, end)


def _scale_notes(term: MaternField, scale: float, end: int) -> Iterator[str]:
    if scale < term.spacing:
        yield (
            f"The scale of {term.name}, {scale:.3g}, is under the spacing of its knots, "
            f"{term.spacing:.3g}. The field is finer than its grid, so its sd and scale are "
            "unreliable. Raise k, or fit sp.LGCP by sp.Laplace()."
        )
    elif end > 0:
        yield (
            f"The scale of {term.name} is on the boundary, far longer than the window, so the "
            "field is a trend. Add its variables as plain terms."
        )


def _is_confounded(search: Search, information: Float[np.ndarray, "h h"]) -> Bool[np.ndarray, " h"]:
    """Variances of several terms, of which the data show only a combination."""
    if len(search.placed) < 2:
        return np.zeros(len(information), bool)
    xp = namespace(information)
    scale = unit_scale(xp.diag(information))
    spectrum, vectors = xp.linalg.eigh(information * xp.outer(scale, scale) + xp.diag(scale == 0))
    is_flat = spectrum < max(_CONFOUNDED, _ROUNDINGS * xp.finfo(spectrum.dtype).eps)
    is_involved = ((xp.abs(vectors) > 0.1) & is_flat).any(axis=1)
    return is_involved & (sum(is_involved[place.variances].any() for place in search.placed) > 1)


def sparse_levels(optimum: Optimum) -> Iterator[str]:
    """Random intercepts for whose levels Laplace's approximation is too rough.

    It takes each level's posterior to be Gaussian. That fails where the posterior is wide, and the
    prior shapes it more than the level's few points do.
    """
    working = optimum.search.working
    information = working.local.information.diagonal()[working.fixed :]
    for term, effects, variances in optimum.search.placed:
        if isinstance(term, RandomEffect) and list(term.slopes.names) == ["Intercept"]:
            variance = optimum.variances[variances][0] ** 2
            left = np.mean(variance / (1 + variance * information[effects][:-1]))
            if left > max(_WIDE_POSTERIOR, variance / 2):
                yield (
                    f"The levels of {term.name} have too few points for Laplace's approximation, "
                    f"which then overstates sd[{term.name}], lowers the intercept, and may not "
                    "converge. Merge levels, so that most have a point or more."
                )
