"""From the user's priors, and defaults that scale with the window, to `Parameters`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from spjax._jax.fixed import lifted
from spjax.errors import InputError, unknown_name
from spjax.geometry.predictors import for_each_mark
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.priors.external import adopted
from spjax.inference.priors.parameters import Parameters, Term, TrendPrior, log_prior
from spjax.models.base import Model, with_interaction
from spjax.models.capabilities import HasConditionalIntensity, HasLatentField
from spjax.models.formula import Formula
from spjax.models.layout import Layout
from spjax.models.parameters import Parametrised, PriorEntry, declarations
from spjax.models.priors import (
    EXPECTED_POINTS,
    LEVEL_SD,
    Normal,
    Prior,
    as_density_of,
)

_EFFECT_SD = 2.5  # the prior sd of a standardised coefficient
_STRONG = 30.0  # a log factor that only a hard or steep core can hold in check


class Specification(NamedTuple):
    """The parameters with their names, a start, and each prior in words.

    Attributes:
        labels: the names of what the priors are on.
        ranges, supports: the ends of what the model allows of each, and of what its prior does too.
        stated: for each of the parameters' terms, whether the user gave it.
    """

    parameters: Parameters
    names: list[str]
    start: np.ndarray
    described: dict[str, str]
    labels: list[str]
    ranges: Float[np.ndarray, "p 2"]
    supports: Float[np.ndarray, "p 2"]
    stated: list[bool]


def _default(
    layout: Layout[Any], entry: int, label: str, area: float, dimension: int
) -> tuple[str, Prior]:
    """The prior that an entry's family gives it, and the name that it is listed under."""
    owner, name = layout.declaration(entry)
    declared = declarations(type(owner)).get(name, {})
    if "constraint" not in declared:
        return label.split("[")[0], Normal(0, 10)
    asked = PriorEntry(
        label=label,
        constraint=declared["constraint"],
        lengths=declared["lengths"],
        area=area,
        cannot_attract=_cannot_attract(layout, entry, dimension),
    )
    if not isinstance(owner, Parametrised):
        return Parametrised().default_prior(asked)
    return owner.default_prior(asked)


def _cannot_attract(layout: Layout[Any], entry: int, dimension: int) -> bool:
    """Whether a factor above 1 could leave a model that does not exist."""
    factors = layout.factors
    if not factors[entry] or np.isfinite(layout.upper[entry]):
        return bool(factors[entry])
    value = np.where(factors, 0, layout.vector()) + _STRONG * (np.arange(layout.size) == entry)
    model = layout.model(value)
    if isinstance(model, HasConditionalIntensity):
        return not model.validity(dimension, thorough=False).is_valid
    return bool(model.defect(dimension))


def _trend_prior(
    trend: Formula, quadratures: Sequence[Quadrature], given: np.ndarray
) -> TrendPrior:
    """Normal in the trend's mean over the window, and in its shape with every direction alike.

    So it depends on no unit, origin or coding. It is conditioned on the coefficients `given`.
    """
    designs = [trend.design(for_each_mark(s.sites, s.predictors)) for s in quadratures]
    area = np.concatenate(
        [np.outer(s.predictors.marks[1], s.tiling.area).ravel() for s in quadratures]
    )
    matrix, offset = (
        np.concatenate(p) for p in zip(*((d.matrix, d.offset) for d in designs), strict=True)
    )
    known = np.isfinite(offset)
    share = area * known / area[known].sum()
    centre = share @ matrix
    size = np.mean([quadrature.domain.area for quadrature in quadratures])
    level = math.log(EXPECTED_POINTS / size) - share[known] @ offset[known]
    spread = (matrix - centre).T * share @ (matrix - centre)
    precision = spread / _EFFECT_SD**2 + np.outer(centre, centre) / LEVEL_SD**2
    root = np.linalg.cholesky(precision)
    rows = np.where(np.equal(trend.names, "Intercept")[:, None], centre, trend.bound.to_user)[given]
    taken = np.linalg.qr(np.linalg.solve(root, rows.T))[0]
    mean = np.linalg.solve(precision, centre) * level / LEVEL_SD**2
    return TrendPrior(mean, root.T - taken @ (taken.T @ root.T))


def _radius_place(model: Any, name: str) -> tuple[int, int]:
    interaction = model.point_interaction
    nudged = interaction.with_irregular({name: interaction.irregular[name] * (1 - 1e-9) + 1e-300})
    pairs = zip(
        *map(jax.tree.leaves, lifted((model, with_interaction(model, nudged)))), strict=True
    )
    for leaf, (before, after) in enumerate(pairs):
        if np.ndim(before) < 2 and isinstance(before, np.ndarray):
            with np.errstate(invalid="ignore"):
                moved = np.abs(before - after) > 1e-10 * np.abs(before)
            if np.any(
                moved & (np.abs(after - interaction.irregular[name]) <= 1e-8 * after + 1e-299)
            ):
                return leaf, int(np.argmax(moved))
    raise InputError(f"{name} cannot be given a prior.")


def specify(
    model: Model, priors: Mapping[str, Any], quadratures: Sequence[Quadrature]
) -> Specification:
    """`model` holds the start. A prior's key is a name, or a stem such as "gamma" for them all."""
    layout = Layout(model)
    window = quadratures[0].domain
    interaction = model.point_interaction
    fixed = {} if interaction is None else interaction.irregular
    radii = [name for name in fixed if name in priors or name.split("[")[0] in priors]
    names = layout.names + radii
    logarithmic = np.r_[layout.logarithmic, np.ones(len(radii), bool)]
    working = layout.vector()
    start = np.r_[
        np.where(layout.logarithmic, np.exp(working.clip(-600, 600)), working),
        [fixed[n] for n in radii],
    ]
    labels = list(names)
    pairs = []
    if isinstance(model, HasLatentField) and len(types := model.named_types) > 1:
        for a, b in zip(*np.triu_indices(len(types), 1), strict=True):
            ends = (
                f"covariance[{types[a]},{types[b]}]",
                *(f"variance[{types[k]}]" for k in (a, b)),
            )
            pairs.append(entry := tuple(map(names.index, ends)))
            labels[entry[0]] = ends[0].replace("covariance", "correlation")
            start[entry[0]] = np.clip(
                start[entry[0]] / np.sqrt(start[list(entry[1:])].prod()), -0.8, 0.8
            ) / (len(types) - 1)
    formula = model.trend if isinstance(model.trend, Formula) else None
    k, to_user = (len(formula.names), formula.bound.to_user) if formula else (0, np.zeros((0, 0)))
    start[:k] = to_user @ start[:k]
    low = np.where(logarithmic, 0.0, -np.inf)
    high = np.full(len(names), np.inf)
    for entry in range(k, layout.size):
        high[entry] = 1 if _cannot_attract(layout, entry, window.dimension) else np.inf
    for entry, *_ in pairs:
        low[entry] = -1
        high[entry] = 1
    ranges = np.c_[low, high]

    groups: dict[str, tuple[Any, list[int]]] = {}
    for entry, label in enumerate(labels):
        keys = [key for key in priors if label == key or label.startswith((f"{key}[", f"{key}."))]
        if keys or entry >= k:
            key, prior = (
                (max(keys, key=len), priors[max(keys, key=len)])
                if keys
                else _default(layout, entry, label, window.area, window.dimension)
            )
            groups.setdefault(key, (prior, []))[1].append(entry)
    for key in priors.keys() - groups.keys():
        raise unknown_name("parameter with a prior", key, [*labels, *fixed])

    terms = []
    described = {}
    given = np.zeros(k, bool)
    for key, (prior, entries) in groups.items():
        ready, least, most = adopted(
            key, as_density_of(key, prior), start[entries], bool(logarithmic[entries].all())
        )
        cut = ", cut off at 1" * bool((high[entries] < most).any() and logarithmic[entries].all())
        low[entries] = np.maximum(low[entries], least)
        high[entries] = np.minimum(high[entries], most)
        if (low[entries] >= high[entries]).any():
            raise InputError(f"The prior for {key} has no mass at the values that {key} can take.")
        terms.append(Term(np.array(entries), ready))
        described[key] = (repr(prior) if isinstance(prior, Prior) else type(prior).__name__) + cut
        given[[entry for entry in entries if entry < k]] = True
    if not given.all():
        described["trend"] = (
            f"its mean Normal({math.log(EXPECTED_POINTS / window.area):.4g}, {LEVEL_SD:g}), "
            "and each "
            f"standardised effect Normal(0, {_EFFECT_SD:g})"
        ) + ", but for the above" * bool(given.any())

    supports = np.c_[low, high]
    inside = _inside(start, low, high)
    inside[:k] = working[:k] + np.linalg.solve(to_user, inside[:k] - start[:k])
    low[:k] = -np.inf
    high[:k] = np.inf
    trend_prior = (
        _trend_prior(formula, quadratures, given)
        if formula and k
        else TrendPrior(np.zeros(0), to_user)
    )
    places = tuple(_radius_place(model, name) for name in radii)
    template = model.with_static(reference=None)
    parameters = Parameters(
        template, low, high, to_user, trend_prior, tuple(terms), places, tuple(pairs)
    )
    if not np.isfinite(log_prior(parameters, u := parameters.free(inside))):
        raise InputError(
            "The priors give no density to the starting values. Give the model values that they "
            "allow, with each hard core under its range."
        )
    stated = [key in priors for key in groups]
    return Specification(parameters, names, u, described, labels, ranges, supports, stated)


def _inside(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """`values`, with any that are outside their range, or on its end, moved a little inside."""
    width = np.where(
        np.isfinite(high - low), high - low, np.abs(np.where(np.isfinite(low), low, high))
    )
    margin = np.where(np.isfinite(width), np.where(width > 0, 0.05 * width, 0.01), 0)
    return np.where(
        values <= low, low + margin, np.where(values >= high - 1e-4 * margin, high - margin, values)
    )
