"""Held-out likelihood, by spatial blocks."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from spjax.analysis.prediction import pixel_axes
from spjax.analysis.report import Report
from spjax.analysis.residuals import Residuals
from spjax.analysis.result import Fit, check_fit
from spjax.errors import InputError, check_count, warn
from spjax.estimation.composite import CompositeLikelihood
from spjax.estimation.monte_carlo.method import MonteCarloMLE
from spjax.estimation.survey import surveys
from spjax.geometry.covariates import MARKS
from spjax.geometry.raster import Raster
from spjax.models.base import Poisson
from spjax.models.cox import Cox
from spjax.progress import bar


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Log likelihoods of blocks, each under a fit to the rest. Higher is better.

    Attributes:
        blocks: each block's, summed over any replicates, and NaN outside the window.
    """

    total: float
    blocks: Raster = field(repr=False)

    def gain_over(self, other: "HeldOut") -> tuple[float, float]:
        """This total less another model's, and its standard error if blocks are independent."""
        ours, theirs = self.blocks, other.blocks
        if not (
            np.array_equal(ours.missing, theirs.missing)
            and np.array_equal(np.r_[ours.x, ours.y], np.r_[theirs.x, theirs.y])
        ):
            raise InputError(
                "The two have different blocks. Use the same window, border and blocks=."
            )
        gains = (ours.values - theirs.values)[~ours.missing]
        return float(gains.sum()), float(gains.std(ddof=1) * np.sqrt(len(gains)))


def cross_validate(fit: Fit, blocks: int | tuple[int, int] = 5, folds: int = 5) -> HeldOut:
    """Refit without each fold of blocks, and score Σ log λ - ∫ λ on that fold.

    For a Gibbs model λ is the conditional intensity, and held-out points still act as neighbours;
    compare only fits with one border. For a Cox model it is the mean intensity, whose trend is
    refitted by composite likelihood.

    Args:
        blocks: blocks a side, over the window's frame.
        folds: how many sets they are dealt into, so that adjoining blocks are in different ones.
    """
    groups, (model, method, key, _) = check_fit(fit)._groups, fit._request
    windows = {group.patterns.window for group in groups}
    if len(windows) > 1:
        raise InputError(
            "The replicates have different windows, so they share no blocks. Fit them apart."
        )
    x, y = pixel_axes(windows.pop(), blocks)
    if check_count("folds", folds, least=2) > len(x) * len(y):
        raise InputError(
            f"There are {len(x) * len(y)} blocks, too few for {folds} folds. Lower folds."
        )
    if isinstance(method, MonteCarloMLE):
        raise InputError(
            "Blocks are held out of a composite likelihood. Refit by sp.Pseudolikelihood."
        )
    if isinstance(model, Cox):
        options: Any = {name: getattr(method, name) for name in ("grid", "weights", "max_steps")}
        model, method = Poisson(model.trend), CompositeLikelihood(**options)
    elif fit._request.profiled:
        model = model.with_static(interaction=getattr(fit.model, "interaction"))  # noqa: B009
    row, column = np.indices((len(y), len(x)))
    fold = (column + row * (2 if 3 <= folds <= len(x) else 1 if folds == 2 else len(x))) % folds
    total = np.zeros(fold.shape)
    with jax.enable_x64(True):
        model, found = surveys(model, groups, typed=MARKS in dict(fit._levels))
        for k in bar(iterable=range(folds), desc="Refitting", unit="fold"):
            kept = Raster(np.where(fold == k, np.nan, 0), x=x.centres, y=y.centres)
            rest = [survey._replace(landscape=survey.landscape.masked(kept)) for survey in found]
            report = Report(
                method.estimate_each(model, rest, key, 1, variance=False), found[0].landscape
            )
            if not report.converged[0]:
                warn(f"The fit without fold {k} did not converge, so the total is in doubt.")
            for patterns, landscape in found:
                for i in range(len(patterns)):
                    residuals = Residuals(
                        report.model(0), method, patterns[i : i + 1], landscape, {}, "raw"
                    )
                    total[fold == k] += residuals.log_likelihoods(blocks)[fold == k]
    return HeldOut(
        float(np.nansum(total)),
        Raster(total, x=x.centres, y=y.centres, crs=groups[0].patterns.window.crs),
    )
