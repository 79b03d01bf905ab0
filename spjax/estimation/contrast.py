"""Minimum contrast on K or on the pair correlation (Møller 2008, §3.2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError, check_choice, check_number
from spjax.estimation.clustered_variance import PairInfluence
from spjax.estimation.criteria import STEPS, Contrast
from spjax.estimation.first_step import Stand
from spjax.estimation.two_step import Step, TwoStep
from spjax.geometry.corrections import LARGEST_WEIGHT
from spjax.geometry.overlap import set_covariance_lookup
from spjax.models.cox import Cox
from spjax.summaries.ripley import STOYAN, g_estimate, k_estimate, smoothed

_UNIT = np.arange(1, STEPS + 1) / STEPS


@dataclass(frozen=True, kw_only=True)
class MinimumContrast(TwoStep):
    """Fit the trend by composite likelihood, then match K or g to its inhomogeneous estimate.

    The second step minimises ∫ (estimate^power - model^power)² dr from `r_min` to `r_max`.

    Args:
        r_max: by default a fifth of the window's shorter side, or the radius that holds 1,000
            points on average if that is less.
        statistic: `"K"`, or `"g"` for the pair correlation with Stoyan's bandwidth.
        r_min: by default zero for K; for g, the kernel's half-width, under which ĝ is biased.
        correction: the estimate's edge correction: `"translation"`, `"isotropic"` or `"border"`.
        grid, weights, max_steps: as for `CompositeLikelihood`.
    """

    power: float = 0.25
    correction: Literal["translation", "isotropic", "border"] = "translation"
    statistic: Literal["K", "g"] = "K"
    r_min: float | None = None

    title: ClassVar[str] = "composite likelihood, then minimum contrast"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("power", self.power)
        check_choice("correction", self.correction, ("translation", "isotropic", "border"))
        check_choice("statistic", self.statistic, ("K", "g"))
        if self.r_min is not None:
            check_number("r_min", self.r_min, zero=True)

    def describe(self, r_max: float) -> dict[str, str]:
        start = f"from {self.r_min:.4g} " if self.r_min else ""
        return {
            "Contrast": f"{self.statistic} {start}up to r = {r_max:.4g}, power {self.power:g}, "
            f"{self.correction} correction"
        }

    def no_cluster_variance(self, model: Cox) -> str:
        if self.correction == "border":
            return "the sandwich does not cover the border correction; use sp.bootstrap"
        return super().no_cluster_variance(model)

    def criteria(self, stands: Sequence[Stand], r_max: Float[np.ndarray, " fits"]) -> Contrast:
        half_width, types = _half_width(stands, r_max), stands[0].types
        observed = np.zeros((len(r_max), types, types, STEPS))
        for stand in stands:
            sample = stand.sample(weighted=True)
            for reach in np.unique(r_max):
                some, radii = sample.where(r_max[stand.fit] == reach), reach * _UNIT
                if self.statistic == "K":
                    each = k_estimate(some, radii, self.correction) / (math.pi * reach**2)
                else:
                    each = g_estimate(
                        some, radii, self.correction, np.repeat(half_width, stand.copies)
                    )
                observed[r_max == reach] += stand.by_fit(each)[r_max == reach] * (
                    stand.region.area / _area(stands)
                )
        r_min = (
            half_width * (self.statistic == "g")
            if self.r_min is None
            else np.full_like(r_max, self.r_min)
        )
        if (r_min > 0.9 * r_max).any():
            raise InputError(
                f"r_min = {r_min.max():g} leaves nothing under r_max = {r_max.min():g}. Lower it."
            )
        radii, used = r_max[:, None] * _UNIT, stands[0].first.fits.used
        # The border correction has no estimate where no point is deep enough.
        counted = (radii >= r_min[:, None])[:, None, None] & np.isfinite(observed)
        weight = counted * (used / STEPS)[:, None, None, None]
        observed, power = (
            np.maximum(np.nan_to_num(observed), 0),
            np.full(len(r_max), float(self.power)),
        )
        return Contrast(observed, radii, r_max, weight, power, self.statistic)

    def pair_influence(
        self, stands: Sequence[Stand], step: Step, change: np.ndarray
    ) -> list[PairInfluence]:
        """The isotropic correction's weights are taken to be the translation's, on average."""
        radii, reach = step.r_max * _UNIT, step.r_max
        edges = np.r_[0, radii]
        if self.statistic == "K":
            rings = change[..., ::-1].cumsum(axis=-1)[..., ::-1] / (math.pi * reach**2)
        else:
            half_width = _half_width(stands, np.asarray(reach))[step.number]
            edges = np.linspace(0, reach + half_width, STEPS + 1)
            middles = (edges[1:] + edges[:-1]) / 2
            rings = smoothed(
                change / (math.tau * radii), radii, middles, np.full((1, 1, 1, 1), half_width)
            )
        angle, coarse, found = math.pi * (np.arange(16) + 0.5) / 16, edges[::16], []
        for stand in stands:
            shifts = coarse[:, None, None] * np.c_[np.cos(angle), np.sin(angle)]
            room = (
                set_covariance_lookup(stand.region, edges[-1])(shifts.reshape(-1, 2))
                / stand.region.area
            )
            weight = np.interp(
                edges[1:],
                coarse,
                1 / np.maximum(room.reshape(-1, 16).mean(axis=1), 1 / LARGEST_WEIGHT),
            )
            found.append(PairInfluence(edges, rings * weight / _area(stands), inverse=True))
        return found


def _area(stands: Sequence[Stand]) -> float:
    return sum(stand.region.area * stand.copies for stand in stands)


def _half_width(stands: Sequence[Stand], r_max: np.ndarray) -> Float[np.ndarray, " fits"]:
    spacing = np.sqrt(_area(stands) * stands[0].types / np.maximum(stands[0].first.fits.used, 1))
    return np.minimum(STOYAN * spacing, r_max / 2)
