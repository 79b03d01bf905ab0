"""Errors, effective degrees of freedom and tests, from the working model at a fit's end."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from spjax.inference.latent.result import LatentFit, VarianceTable
from spjax.inference.latent.search import Found
from spjax.inference.latent.variances import Search, pushes, traces
from spjax.inference.latent.working import Conditional
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import parameters_of
from spjax.models.formula.latent.smooths import MaternField, Smooth
from spjax.numerics.linear import scaled_inverse

Vector = Float[np.ndarray, " h"]

_CONFOUNDED = 1e-10
_FAILED = (
    "The innovation variance is too small to believe, as under an attraction that the model does "
    "not describe, so the standard errors may be too small. Change the interaction."
)


def latent_fit(found: Found, basis: Basis | None, *, tested: bool = True) -> LatentFit:
    """The errors rest on the REML estimates of the variances, which are nearly unbiased."""
    search = found.search
    working = search.working
    place = found.place
    reported = at_reml = found.conditional
    if not reported.restricted:
        place = search.best(search.place(found.variances), restricted=True, tolerance=1e-6)
        at_reml = search.at(place, restricted=True)

    changes = search.directions(place)
    information = traces(at_reml.projection, changes) + _from_priors(search, place)
    errors = scaled_inverse(information, _CONFOUNDED) if changes else information
    spectrum, vectors = np.linalg.eigh(errors)
    spread = vectors * np.sqrt(np.maximum(spectrum, 0))
    loadings = at_reml.loadings(with_fixed=True)
    # Kackar and Harville's (1984) term: the mode moves with the variance parameters.
    moves = loadings @ pushes(changes, at_reml.pull) @ spread
    covariance = _sandwich(at_reml) + moves @ moves.T

    table = _table(found, place, errors)
    leverage = np.einsum("ij,ji->i", reported.prior, reported.projection)
    edf = {
        term.name: float(leverage[span].sum()) + len(getattr(term, "straight", ()))
        for term, span, _ in search.placed
    }
    notes = [*_boundary_notes(search, table), *_confounding(search, table, information)]
    return LatentFit(
        variances=table,
        effects=found.value[working.fixed :],
        covariance=covariance,
        loadings=loadings,
        changes=[(span.start, matrix) for span, matrix in changes],
        spread=spread,
        edf=edf,
        tests=dict(_tests(search, at_reml, basis)) if tested and basis else {},
        parameters=float(np.sum(_sandwich(reported) * found.moments.information)),
        notes=(*notes, *[_FAILED] * working.local.has_failed),
    )


def _sandwich(conditional: Conditional) -> Float[np.ndarray, "p p"]:
    covariance = conditional.covariance(with_fixed=True)
    cross = conditional.working.local.cross
    return covariance if cross is None else covariance + covariance @ cross @ covariance


def _from_priors(search: Search, place: Vector) -> Float[np.ndarray, "h h"]:
    """The priors' curvature in each variance and log scale."""
    values = search.variances(place)
    kinds = np.array(list(parameters_of([own.term for own in search.placed]).values()))
    if not search.priors:
        return np.zeros((len(values),) * 2)
    step = 0.01
    factors = np.exp(np.outer([-step, 0, step], kinds != "correlation"))
    bends = np.maximum([1, -2, 1] @ search.prior_costs(values * factors), 0) / step**2
    return np.diag(bends / np.where((kinds == "sd") & (bends > 0), 4 * values**4, 1))


def _table(found: Found, place: Vector, errors: Float[np.ndarray, "h h"]) -> VarianceTable:
    """`errors` is the covariance of the variances, covariances and log scales at `place`."""
    search = found.search
    value = found.variances
    centre = search.variances(place)
    error = np.sqrt(np.diag(errors))
    noise = np.zeros(len(value))
    boundary = np.zeros(len(value), int)
    for chart, (term, _, span) in zip(search.charts, search.placed, strict=True):
        sds = np.arange(span.start, span.start + len(chart.noise))
        others = np.arange(sds[-1] + 1, span.stop)
        noise[sds] = chart.noise
        boundary[sds] = -1 * (value[sds] == 0)
        if isinstance(term, MaternField):
            ends = found.place[others] >= chart.upper[1], found.place[others] <= chart.lower[1]
            boundary[others] = 1 * ends[0] - ends[1]
            centre[others] = np.log(centre[others])
        else:
            for entry, pair in zip(others, itertools.combinations(sds, 2), strict=False):
                entries = [*pair, entry]
                own = errors[np.ix_(entries, entries)]
                a, b, c = centre[entries]
                centre[entry], error[entry] = _fishers_z(a, b, c, own)
            boundary[others] = np.sign(value[others]) * (np.abs(value[others]) > 0.9999)
        if not (value[sds].all() and centre[sds].all()):
            error[others] = np.nan
        centre[sds] = centre[sds] ** 2 + chart.noise
    names = tuple(parameters_of([own.term for own in search.placed]))
    return VarianceTable(names, value, centre, error, noise, boundary)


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
    terms = [own for own in search.placed if np.isin(involved, np.r_[own.variances]).any()]
    if len(terms) > 1:
        table.error[involved] = np.nan
        yield (
            f"The data cannot tell {' and '.join(table.names[k] for k in involved)} apart, as when "
            "each group has one replicate, so how they share the variance is arbitrary. Remove one."
        )


def _tests(
    search: Search, fitted: Conditional, basis: Basis
) -> Iterator[tuple[str, tuple[float, float]]]:
    """Each term's variance is tested by its score at zero (Lin 1997), with the others as fitted.

    A smooth's straight part then has an independent Wald test, and Fisher's method joins the two.
    """
    from scipy.special import chdtrc

    working = search.working
    count = len(basis.names)
    for chart, (term, span, _) in zip(search.charts, search.placed, strict=True):
        prior = fitted.prior.copy()
        prior[span, span] = 0
        null = Conditional(working, prior, restricted=True)
        shape = _alternative(chart.expand(chart.reference), null.projection[span, span])
        statistic = null.pull[span] @ shape @ null.pull[span]
        p_value = _weighted_chi_square(float(statistic), null.projection[span, span] @ shape)
        if not isinstance(term, Smooth):
            yield term.name, (p_value, math.nan)
            continue
        whole = p_value
        if term.straight:
            rows = basis.to_user[[basis.names.index(name) for name, _ in term.straight]]
            slopes = rows @ (working.value + null.step)[:count]
            covariance = rows @ null.fixed_covariance[:count, :count] @ rows.T
            product = p_value * chdtrc(len(rows), slopes @ np.linalg.solve(covariance, slopes))
            whole = float(product * (1 - np.log(product))) if product > 0 else 0.0
        yield term.name, (whole, p_value)


def _alternative(prior: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The weights of the best test against a variance at which a third of the directions show.

    The plain score test would see little but the one smoothest direction.
    """
    spectrum = np.sort(np.linalg.eigvals(prior @ information).real)[::-1]
    spectrum = spectrum[spectrum > 1e-9 * spectrum[0]]
    scaled = prior / spectrum[len(spectrum) // 3] if len(spectrum) else prior
    return np.linalg.solve(np.eye(len(prior)) + scaled @ information, scaled)


def _weighted_chi_square(statistic: float, matrix: np.ndarray) -> float:
    """The tail of a sum of χ²₁, weighted by the eigenvalues, from its first three moments."""
    from scipy.special import chdtrc

    mean = np.trace(matrix)
    second = np.sum(matrix * matrix.T)
    third = np.sum((matrix @ matrix) * matrix.T)
    if not third > 0:
        return math.nan
    dof = second**3 / third**2
    return float(chdtrc(dof, max(dof + (statistic - mean) * math.sqrt(dof / second), 0)))
