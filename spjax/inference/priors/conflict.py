"""Notes for a posterior that lies where its prior has next to no mass, or against its end."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spjax.inference.priors.defaults import Specification
from spjax.inference.priors.marginals import Marginal, in_closed_form, tabulated
from spjax.models.priors import Normal, RandomWalk

# The prior's mass beyond the posterior median that is worth a note. A default prior is only a
# rough guess, and is given more room.
_STATED_TAIL = 1e-3
_DEFAULT_TAIL = 1e-5
_MOST_NOTES = 3
_REMEDY = "Check that the prior is in the data's units, or widen it."


class Check(NamedTuple):
    """One parameter's draws, and what to hold them against.

    Attributes:
        limits: ends that are the model's or the data's own, and so no fault of a prior.
        is_stated: whether the user gave the prior.
    """

    name: str
    draws: Float[np.ndarray, " draws"]
    prior: Marginal
    limits: tuple[float, ...]
    is_stated: bool


def prior_notes(
    spec: Specification,
    u: Float[np.ndarray, "draws p"],
    closest: float,
    others: Sequence[Check] = (),
) -> list[str]:
    """A note for each of the first few parameters that are at odds with their priors.

    Args:
        closest: the least distance between two points, which no hard core can pass.
        others: checks of what is not among the parameters.
    """
    checks = [*_checks(spec, u, closest), *others]
    # Among many parameters, some lie far out by chance.
    allowance = min(1, 5 / max(len(checks), 1))
    conflicts = [(check.name, _conflict(check, allowance)) for check in checks]
    conflicts = [(name, note) for name, note in conflicts if note]
    notes = [note for _, note in conflicts[:_MOST_NOTES]]
    if len(conflicts) > _MOST_NOTES:
        more = len(conflicts) - _MOST_NOTES
        notes.append(
            f"So it is for {more} more, of which the first is {conflicts[_MOST_NOTES][0]}."
        )
    return [*notes, *_trend_notes(spec, u)]


def _checks(spec: Specification, u: np.ndarray, closest: float) -> Iterator[Check]:
    parameters = spec.parameters
    values = parameters.under_priors(u)
    first_radius = parameters.size - len(parameters.radii)
    for term, is_stated in zip(parameters.terms, spec.stated, strict=True):
        entries = np.asarray(term.entries)
        draws = values[:, entries]
        if isinstance(term.prior, RandomWalk):
            steps = -np.diff(np.log(draws), append=0.0)
            law: Any = in_closed_form(Normal(0, float(term.prior.sd)), -math.inf, math.inf)
            for entry, column in zip(entries, steps.T, strict=True):
                yield Check(f"the step in log {spec.labels[entry]}", column, law, (), is_stated)
            continue
        along = _sections(term.prior, np.median(draws, axis=0))
        for k, entry in enumerate(entries):
            column = draws[:, k]
            limits = tuple(spec.ranges[entry].tolist())
            prior = in_closed_form(term.prior, *limits)
            if prior is None:
                low, high = spec.supports[entry]
                centre = float(np.median(column))
                spread = float(column.std()) or 1e-3 * (abs(centre) or 1)
                prior = tabulated(lambda v, k=k, f=along: f(v, k), low, high, centre, spread)
            if entry >= first_radius and column.max() <= closest <= 1.02 * prior.high:
                limits += (prior.high,)
            yield Check(spec.labels[entry], column, prior, limits, is_stated)


def _sections(prior: Any, centre: Float[np.ndarray, " k"]) -> Any:
    """The log density along one entry, with the others at `centre`."""

    def at(value: Any, entry: Any) -> Any:
        return jnp.sum(prior.log_prob(jnp.asarray(centre).at[entry].set(value)))

    return jax.jit(jax.vmap(at, (0, None)))


def _conflict(check: Check, allowance: float) -> str:
    prior = check.prior
    median = float(np.median(check.draws))
    if not np.ptp(check.draws):
        return ""
    for end, side in ((prior.low, "lower"), (prior.high, "upper")):
        tail = prior.share(end, median)
        if _is_piled(check, end) and (tail < 0.25 or not prior.is_proper):
            return (
                f"The posterior of {check.name} is piled against the {side} end of its prior, "
                f"{end:.4g}, so the prior cuts off values that the data allow. {_REMEDY}"
            )
        # Next to a finite end any prior has little mass. One that is flat there does no harm.
        thins_out = math.isinf(end) or prior.share(end, (end + median) / 2) <= 0.35 * tail
        worth_a_note = allowance * (_STATED_TAIL if check.is_stated else _DEFAULT_TAIL)
        if prior.is_proper and thins_out and tail < worth_a_note:
            chance = f"{tail:.1g}" if tail > 1e-12 else "under 1e-12"
            return (
                f"The posterior of {check.name} lies far out in its prior's {side} tail: the "
                f"prior's chance of a value beyond the posterior median, {median:.4g}, is "
                f"{chance}. The prior and the data disagree. {_REMEDY}"
            )
    return ""


def _is_piled(check: Check, end: float) -> bool:
    """Whether the draws are densest at `end`, and it is the prior's own."""
    spread = check.draws.std()
    if math.isinf(end):
        return False
    to_limit = min((abs(end - limit) for limit in check.limits), default=math.inf)
    if to_limit < 0.05 * spread:
        return False
    distance = np.abs(check.draws - end)
    median = np.median(distance)
    # A density that is level up to the end has a tenth of its draws this near.
    is_level = np.mean(distance < median / 5) > 0.09
    # Laplace's approximation never reaches the end, and shows a pile as a skew.
    return bool(is_level or median < min(spread, to_limit / 2))


def _trend_notes(spec: Specification, u: np.ndarray) -> Iterator[str]:
    from scipy.special import chdtrc

    prior = spec.parameters.trend_prior
    size = len(prior.mean)
    if not size:
        return
    white = prior.whiten @ (np.median(u[:, :size], axis=0) - prior.mean)
    if chdtrc(size, white @ white) < _DEFAULT_TAIL:
        yield (
            f"The trend lies {np.linalg.norm(white):.1f} standard deviations from the centre of "
            "its default prior, which pulls it in. Give its coefficients priors of your own."
        )
