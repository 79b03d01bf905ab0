"""Pseudolikelihood with the unseen points simulated (Baddeley & Turner 2000, §9.1.5).

The points in a margin are drawn given those seen, and the completed patterns are fitted together.
That is repeated with the new estimate. The variance adds that between the completions.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.errors import InputError
from spjax.geometry.pattern import with_marks
from spjax.geometry.window import Window
from spjax.inference.estimates import Estimates
from spjax.inference.first_order.data.quad_scheme import bare_quads
from spjax.inference.first_order.normalising import constants_of
from spjax.inference.method import Method
from spjax.models.base import Model
from spjax.models.frames import ModelFrame
from spjax.models.gibbs.process import Gibbs
from spjax.progress import silent
from spjax.simulation.chains import settle
from spjax.simulation.chains.samplers import BirthDeath

_MARGIN = 2  # reaches
_ROUNDS = 8, 8, 8  # the completions in each round before the last
_COMPLETIONS = 32  # in the last round; their noise adds 1 / 32 of the variance between them


def filled_in(
    model: Model,
    frames: Sequence[ModelFrame],
    key: PRNGKeyArray | None,
    inside: Callable[[dict[Window, Window]], Method],
    *,
    variance: bool,
) -> Estimates:
    """`inside` gives the method whose likelihood over each enlarged window covers the seen one."""
    key = jax.random.key(0) if key is None else key
    margin = _MARGIN * float(model.point_interaction.reach)  # pyright: ignore[reportOptionalMemberAccess]
    grown = [frame.patterns.window.grown(margin) for frame in frames]
    method = inside(
        {wide: frame.patterns.window for wide, frame in zip(grown, frames, strict=True)}
    )
    estimates = method.estimate(model, frames, key)
    whole = frames
    for number, copies in enumerate((*_ROUNDS, _COMPLETIONS)):
        if not (estimates.fits.converged[0] and estimates.fits.used[0]):
            return _for_one(estimates, (1, *_ROUNDS)[number])
        fitted: Any = estimates.layout.model(estimates.fits.value[0])
        if not fitted.validity(frames[0].patterns.window.dimension).is_valid:
            raise InputError(
                'edge="missing" simulates the fitted model, which may be no valid point process. '
                'Add a hard core, or use edge="border".'
            )
        keys = jax.random.split(jax.random.fold_in(key, number), len(frames))
        whole = [
            _completed(frame_key, fitted, frame, wide, margin, copies)
            for frame_key, frame, wide in zip(keys, frames, grown, strict=True)
        ]
        estimates = method.estimate(model, whole, key)

    estimates = _for_one(estimates, _COMPLETIONS)
    fits = estimates.fits
    if variance and fits.converged[0] and estimates.reported.all():
        each = method.estimate_each(model, whole, key, _COMPLETIONS, variance=False).fits
        is_free = np.diag(fits.covariance[0]) > 0
        is_usable = each.converged & ~each.drift[:, is_free].any(axis=1)
        between = np.full_like(fits.covariance[0], np.nan)
        if is_usable.sum() > _COMPLETIONS / 2:
            between = np.atleast_2d(np.cov(each.value[is_usable].T)) * np.outer(is_free, is_free)
        # The completions all rest on one estimate, whose own error the last term allows for.
        feedback = between @ np.linalg.pinv(np.nan_to_num(fits.covariance[0])) @ between
        fits.noise[0] = between / _COMPLETIONS
        fits.covariance[0] += between + fits.noise[0] + feedback
    fits.settings[0] = fits.settings[0] | {
        "Edge correction": f"missing, with {_COMPLETIONS} simulations of a margin {margin:g} wide",
        "Standard errors": "innovation variance, and that between the simulations",
    }
    return estimates


def _completed(
    key: PRNGKeyArray, model: Gibbs, frame: ModelFrame, wide: Window, margin: float, copies: int
) -> ModelFrame:
    """The frame's patterns with simulated margins, and so again for each further copy."""
    (quad,) = bare_quads([frame])
    patterns, predictors = frame
    rims = [
        constant.target for constant in constants_of(model, [quad], margin) if constant.weight > 0
    ]
    parts = [(np.tile(patterns.xy, (copies, 1)), np.tile(quad.mark, copies))]
    owners = [(np.arange(copies)[:, None] * len(patterns) + patterns.owner).ravel()]
    for k, (rim_key, rim) in enumerate(zip(jax.random.split(key, len(rims)), rims, strict=True)):
        drawn = settle.sample(rim_key, rim, BirthDeath(), copies, silent)
        drawn = drawn.where(~patterns.window.contains(drawn.xy))
        parts.append((drawn.xy, drawn.mark))
        owners.append(drawn.owner * len(patterns) + k)
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")
    xy, mark = (np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True))
    counts = np.bincount(owner, minlength=copies * len(patterns))
    numeric = predictors.reference is not None
    return ModelFrame(with_marks(xy, counts, wide, mark, predictors.types, numeric), predictors)


def _for_one(estimates: Estimates, copies: int) -> Estimates:
    """A fit to so many copies of the data, on the scale of a fit to one."""
    fits = estimates.fits
    fits = fits._replace(
        loss=fits.loss / copies,
        refined_loss=fits.refined_loss / copies,
        covariance=fits.covariance * copies,
        information=fits.information / copies,
        used=fits.used // copies,
    )
    lost = estimates.omissions
    return replace(
        estimates,
        fits=fits,
        omissions=lost._replace(area=lost.area / copies, whole=lost.whole / copies),
    )
