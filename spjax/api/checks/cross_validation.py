"""Held-out likelihood, by spatial blocks."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spjax._jax.compat import float64
from spjax.diagnostics.predictions.fitted_intensity import FittedIntensity
from spjax.errors import InputError, check_count, counted, hushed, warn
from spjax.geometry.maps import pixel_axes
from spjax.geometry.pattern import check_window
from spjax.geometry.raster import Raster
from spjax.inference.first_order.composite import CompositeLikelihood
from spjax.inference.latent.method import Laplace
from spjax.inference.method import Method
from spjax.inference.monte_carlo.method import MonteCarloMLE
from spjax.inference.report import Report
from spjax.inference.second_order.contrast import MinimumContrast
from spjax.inference.second_order.two_step import TwoStep
from spjax.models.base import Model
from spjax.models.frames import ModelFrame, model_frames
from spjax.models.poisson import Poisson
from spjax.progress import bar
from spjax.results.checks.held_out import HeldOut
from spjax.results.fit import Fit, fitted_model

_NO_POINTS = 1e-4  # expected points in the whole window


def cross_validate(fit: Fit, blocks: int | tuple[int, int] = 5, folds: int = 5) -> HeldOut:
    """Refit without each fold of blocks, and score Σ log λ - ∫ λ on that fold.

    For a Gibbs model λ is the conditional intensity, and held-out points still act as neighbours;
    compare only fits with one border. For a Cox model it is the mean intensity, whose trend is
    refitted by composite likelihood.

    Args:
        fit: from `sp.fit`.
        blocks: blocks a side, over the window's frame.
        folds: how many sets they are dealt into, so that adjoining blocks are in different ones.

    Returns:
        Each block's score, and their total. A block that holds a level that the other folds lack
        cannot be scored. It is NaN, with a warning.

    Example:
        >>> held_out = sp.cross_validate(fit, blocks=5, folds=2)
        >>> held_out.blocks.values.shape
        (5, 5)
    """
    groups = fitted_model(fit).observations
    model, method, key, _ = fitted_model(fit).request
    windows = {group.patterns.window for group in groups}
    if len(windows) > 1:
        raise InputError(
            "The replicates have different windows, so they share no blocks. Fit them apart."
        )
    x, y = pixel_axes(check_window(windows.pop()), blocks)
    if check_count("folds", folds, least=2) > len(x) * len(y):
        raise InputError(
            f"There are {len(x) * len(y)} blocks, too few for {folds} folds. Lower folds."
        )
    if isinstance(method, MonteCarloMLE):
        raise InputError(
            "Blocks are held out of a composite likelihood. Refit by sp.Pseudolikelihood."
        )
    if isinstance(method, Laplace):
        method = MinimumContrast()
    if isinstance(method, TwoStep) and not model.has_latent_terms:
        options: Any = {name: getattr(method, name) for name in ("grid", "weights", "max_steps")}
        model = Poisson(model.trend)
        method = CompositeLikelihood(**options)
    elif fitted_model(fit).request.profiled:
        model = model.with_static(interaction=fit.model.point_interaction)
    row, column = np.indices((len(y), len(x)))
    fold = (column + row * (2 if 3 <= folds <= len(x) else 1 if folds == 2 else len(x))) % folds
    total = np.zeros(fold.shape)
    covered = np.zeros(fold.shape, bool)
    ruled_out = 0
    with float64():
        model, frames = model_frames(model, groups, typed=fitted_model(fit).is_typed)
        for k in bar(iterable=range(folds), desc="Refitting", unit="fold"):
            kept = Raster(np.where(fold == k, np.nan, 0), x=x.centres, y=y.centres)
            rest = [frame._replace(predictors=frame.predictors.masked(kept)) for frame in frames]
            try:
                estimates = method.estimate_each(model, rest, key, 1, variance=False)
            except InputError as error:
                raise InputError(
                    f"The model cannot be fitted without fold {k}; more blocks may help. There: "
                    f"{error}"
                ) from None
            report = Report(estimates, frames[0].predictors)
            if not report.converged[0]:
                warn(f"The fit without fold {k} did not converge, so the total is in doubt.")
            for intensity in _intensities(report.model(0), method, frames):
                in_fold = fold == k
                total[in_fold] += intensity.log_likelihoods(x, y)[in_fold]
                covered |= intensity.covers(x, y)
                if report.boundary[0].any():
                    across, up = intensity.quad.xy.T
                    held_out = in_fold[y.locate(up), x.locate(across)]
                    none = np.log(_NO_POINTS / intensity.tiling.area.sum())
                    ruled_out += int(np.sum(held_out & (intensity.logs < none)))
    if ruled_out:
        warn(
            f"The fit to the other folds gives no intensity to {counted(ruled_out, 'point')}, as "
            "when one fold has all of a level's points. Their true score is -inf, so the total is "
            "only an upper bound. Merge rare levels, or use a simpler model."
        )
    if np.isnan(total[covered]).any():
        warn(
            f"The total leaves out {counted(np.isnan(total[covered]).sum(), 'block')} with a level "
            "that the other folds lack, so it does not compare with other totals. Use more blocks."
        )
    total[~covered] = np.nan
    return HeldOut(
        float(np.nansum(total)),
        Raster(total, x=x.centres, y=y.centres, crs=groups[0].patterns.window.crs),
    )


def _intensities(
    model: Model, method: Method, frames: Sequence[ModelFrame]
) -> Iterator[FittedIntensity]:
    """The model's intensity for each replicate."""
    for patterns, predictors in frames:
        for k in range(len(patterns)):
            with hushed("a level that the fit never saw"):
                intensity = FittedIntensity(model, method, patterns[k : k + 1], predictors)
            yield intensity
