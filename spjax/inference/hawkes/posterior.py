"""What the no-U-turn sampler needs of a Hawkes model."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spjax.errors import InputError
from spjax.inference.hawkes.data import HawkesData
from spjax.inference.hawkes.history import history_of, reach_of
from spjax.inference.hawkes.method import HawkesLikelihood
from spjax.models.frames import ModelFrame
from spjax.models.layout import Layout
from spjax.models.priors import LogNormal, Prior
from spjax.models.time.hawkes import Hawkes

_LOST = 1e-5
_DEVIATIONS = 6.0  # of the kernels' estimates, that the pairs allow for
_LEAST_MARGIN = 1.2


class HawkesTarget(NamedTuple):
    """The model at the likelihood's maximum, its data, and the reasons to doubt it."""

    start: Any
    data: HawkesData | None
    note: str

    @classmethod
    def of(cls, model: Any, frames: Sequence[ModelFrame], *, prior_only: bool) -> "HawkesTarget":
        method = HawkesLikelihood()
        quads = method.quads(frames)
        start: Any = method.started(model, quads)
        if prior_only:
            return cls(start, None, "")
        margin = np.inf
        if Layout(start).opaque.any():
            raise InputError("A Hawkes posterior needs a formula as its trend. Or use sp.loss.")
        estimates = method.one_fit(model, frames, None, variance=False)
        fits = estimates.fits
        note = fits.doubts[0]
        if not fits.converged[0]:
            raise InputError(f"The likelihood has no maximum for the chains to start from. {note}")
        if not (estimates.no_variance or fits.drift.any()):
            start = estimates.layout.model(fits.value[0])
            kernels = len(Layout(start.space).names) + len(Layout(start.time).names)
            error = np.sqrt(np.diag(fits.covariance[0])[-kernels:]).max()
            margin = _LEAST_MARGIN * math.exp(min(_DEVIATIONS * error, 50))
        history = history_of(start, quads, reach_of(start, quads, _LOST, margin))
        return cls(start, HawkesData.of(start, quads, history), note)


def default_priors(model: Hawkes, domain: Any) -> dict[str, Prior]:
    """They scale with the window and the period, so that no unit matters."""
    priors: dict[str, Prior] = {
        "branching": LogNormal(math.log(0.4 / len(model.ratios)), 1.5),
        "sigma": LogNormal(math.log(math.sqrt(domain.window.area) / 50), 2),
    }
    if model.delay is not None:
        priors["delay"] = LogNormal(math.log(domain.period.length / 200), 2.5)
    return priors
