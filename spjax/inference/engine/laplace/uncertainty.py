"""Errors, intervals and effective degrees of freedom, from the working model at a fit's end."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float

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
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.formula.latent.smooths import MaternField, Smooth
from spjax.numerics.linear import scaled_inverse
from spjax.numerics.low_rank import (
    AnyMatrix,
    block,
    dense,
    identity_less,
    plus_product,
    product,
)

_CONFOUNDED = 1e-10  # a smaller eigenvalue of the variances' scaled information is zero
_FAR = 3.5  # standard normal deviations, to which a profile is followed
_MOST_DOUBLINGS = 40  # of the step that brackets a profile limit
# A variance of a level's log intensity. Under it, an sd is within a few per cent of the exact one.
_WIDE_POSTERIOR = 2 / 3
_FAILED = (
    "The innovation variance is too small to believe, as under an attraction that the model does "
    "not describe, so the standard errors may be too small. Change the interaction."
)


def latent_fit(optimum: Optimum, basis: Basis | None, *, tested: bool = True) -> LatentFit:
    """The errors rest on the REML estimates of the variances, which are nearly unbiased."""
    search = optimum.search
    working = search.working
    theta = optimum.theta
    at_reml = optimum.conditional
    if not at_reml.restricted:
        theta = search.best(search.carried(search, theta), restricted=True, tolerance=1e-6).value
        at_reml = search.at(theta, restricted=True)

    directions = search.directions(theta)
    information = errors = np.zeros((0, 0))
    if len(theta):
        information = working.fisher_information(at_reml.covariances, directions)
        information += search.prior_information(theta)
        errors = scaled_inverse(information, _CONFOUNDED)
    spectrum, vectors = np.linalg.eigh(errors)
    spread = vectors * np.sqrt(np.maximum(spectrum, 0))

    # A change dK in the prior moves the mode by P dK K⁻¹u, and its covariance by P dK Pᵀ.
    loadings = block(identity_less(_hat(at_reml)), slice(None), slice(working.fixed, None))
    changes = [
        (effects.start, term.covariance_matrix(direction[span], working.local.information))
        for (term, effects, variances), span in zip(
            search.placed, working.arrangement.spans, strict=True
        )
        for direction in directions[variances]
    ]
    # Kackar and Harville's (1984) term: the mode moves with the variance parameters.
    prior_gradient = at_reml.prior_gradient
    shifts = np.zeros((len(prior_gradient), len(changes)))
    for column, (first, change) in zip(shifts.T, changes, strict=True):
        effects = slice(first, first + len(change.diagonal()))
        column[effects] = prior_gradient[effects] @ change
    moves = dense(product(loadings, shifts @ spread))

    tests = {}
    noise = [part.noise for part in search.parametrisations]
    for k, place in enumerate(search.placed):
        is_random = isinstance(place.term, RandomEffect)
        if tested or is_random:
            null = at_reml.without([working.arrangement.spans[k]])
            left_over = null.projection(place.effects)
            if is_random:  # the other terms blur each level too, as its images do a case
                noise[k] = parametrisation_of(place.term, left_over).noise
            if tested and basis:
                part = search.parametrisations[k]
                tests[place.term.name] = p_values(place, part, null, left_over, basis)

    table = _table(optimum, theta, errors, noise)
    notes = [*_boundary_notes(search, table), *_confounding(search, table, information)]
    if tested:
        table = replace(table, profiles=dict(_profiles(search, theta, table)))
    leverage = _hat(optimum.conditional).diagonal()[working.fixed :]
    edf = {
        term.name: float(leverage[effects].sum()) + len(getattr(term, "straight", ()))
        for term, effects, _ in search.placed
    }
    return LatentFit(
        variances=table,
        effects=optimum.value[working.fixed :],
        covariance=plus_product(_sandwich(at_reml), moves, moves.T),
        loadings=loadings,
        changes=changes,
        spread=spread,
        edf=edf,
        tests=tests,
        parameters=_effective_parameters(optimum),
        notes=(*notes, *[_FAILED] * working.local.has_failed),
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
    return float(count)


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
    optimum: Optimum, theta: Theta, errors: Float[np.ndarray, "h h"], noises: list[Vector]
) -> VarianceTable:
    """`errors` is the covariance of the variances, covariances and log scales at `theta`."""
    search = optimum.search
    value = optimum.variances
    centre = search.variances(theta)
    error, noise = np.zeros((2, len(value)))
    boundary = np.zeros(len(value), int)
    lower, upper = search.bounds
    for part, (term, _, span), own_noise in zip(
        search.parametrisations, search.placed, noises, strict=True
    ):
        covariance = part.to_reported @ errors[span, span] @ part.to_reported.T
        error[span] = np.sqrt(np.diag(covariance))
        sds = np.arange(span.start, span.start + len(own_noise))
        others = np.arange(sds[-1] + 1, span.stop)
        noise[sds] = own_noise
        boundary[sds] = -1 * (value[sds] == 0)
        if isinstance(term, Smooth):
            boundary[sds] += optimum.theta[sds] >= upper[sds]
        elif isinstance(term, MaternField):
            scale = optimum.theta[others]
            boundary[others] = 1 * (scale >= upper[others]) - (scale <= lower[others])
            centre[others] = np.log(centre[others])
        else:
            for entry, pair in zip(others, itertools.combinations(sds, 2), strict=False):
                entries = np.array([*pair, entry])
                among = covariance[np.ix_(entries - span.start, entries - span.start)]
                first, second, correlation = centre[entries]
                centre[entry], error[entry] = _fishers_z(first, second, correlation, among)
            boundary[others] = np.sign(value[others]) * (np.abs(value[others]) > 0.9999)
        if not (value[sds].all() and centre[sds].all()):
            error[others] = np.nan
        centre[sds] = centre[sds] ** 2 + own_noise
    return VarianceTable(search.names, value, centre, error, noise, boundary)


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
    first: float, second: float, correlation: float, errors: Float[np.ndarray, "3 3"]
) -> tuple[float, float]:
    """With its standard error, given the covariance of the two variances and the covariance."""
    if not first * second:
        return 0.0, math.nan
    correlation = min(max(correlation, -0.9999), 0.9999)
    slope = np.r_[-correlation / 2 / np.square([first, second]), 1 / (first * second)]
    return math.atanh(correlation), math.sqrt(slope @ errors @ slope) / (1 - correlation**2)


def _boundary_notes(search: Search, table: VarianceTable) -> Iterator[str]:
    """A smooth whose sd is zero is a straight line, which is no reason for doubt."""
    for term, _, span in search.placed:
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


def _confounding(
    search: Search, table: VarianceTable, information: Float[np.ndarray, "h h"]
) -> Iterator[str]:
    """Variances of which the data show only a combination."""
    size = np.sqrt(np.diag(information))
    chosen = np.flatnonzero(size > 0)
    scaled = information[np.ix_(chosen, chosen)] / np.outer(size[chosen], size[chosen])
    spectrum, vectors = np.linalg.eigh(scaled)
    involved = chosen[(np.abs(vectors[:, spectrum < _CONFOUNDED]) > 0.1).any(axis=1)]
    terms = [
        placement
        for placement in search.placed
        if np.isin(involved, np.r_[placement.variances]).any()
    ]
    if len(terms) > 1:
        table.error[involved] = np.nan
        yield (
            f"The data cannot tell {' and '.join(table.names[k] for k in involved)} apart, as when "
            "each group has one replicate, so how they share the variance is arbitrary. Remove one."
        )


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
