"""Minimum contrast on K or on the pair correlation (Møller 2008, §3.2)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from spjax._jax.arrays import AnyArray, namespace
from spjax.errors import InputError, check_choice, check_number
from spjax.geometry.pairs.corrections import (
    EDGE_CORRECTIONS,
    LARGEST_WEIGHT,
    TRANSLATION,
    EdgeCorrection,
    set_covariance_lookup,
)
from spjax.geometry.pairs.histogram import Sample, pair_histogram
from spjax.geometry.pairs.ripley import STOYAN, g_estimate, k_estimate, smoothed
from spjax.geometry.predictors import Predictors
from spjax.geometry.window import Window
from spjax.inference.preparing import Preparer
from spjax.inference.second_order.criteria import STEPS, Contrast, Criterion, Crowding
from spjax.inference.second_order.finish import Step
from spjax.inference.second_order.padded_pilot import PaddedPilot
from spjax.inference.second_order.pilot import PilotIntensity, pairs_present
from spjax.inference.second_order.preparer import PaddedCriterion
from spjax.inference.second_order.reweighting import (
    CAPPED_SHARE,
    LEAST_EFFICIENCY,
    Weighting,
    efficiency_of,
    exposure,
    extent,
    floor_of,
    translation_exposure,
    weighting,
)
from spjax.inference.second_order.sandwich import PairSummary
from spjax.inference.second_order.two_step import TwoStep
from spjax.models.base import Model
from spjax.models.capabilities import HasDeterminantalKernel, HasPairCorrelation
from spjax.numerics.elementary import ratio

_UNIT = np.arange(1, STEPS + 1) / STEPS
# Under the default r_max, distances count while they have this share of the exposure at zero.
_LEAST_EXPOSURE = 0.1
_REPELLED = 0.25  # of the points' spacing: within it, a determinantal pattern has hardly any pairs


@dataclass(frozen=True, kw_only=True)
class MinimumContrast(TwoStep):
    """Fit the trend by composite likelihood, then match K or g to its inhomogeneous estimate.

    The second step minimises ∫ (estimate^power - model^power)² dr from `r_min` to `r_max` (Møller
    2008, §3.2). This is the default method for cluster and Cox models, and it serves determinantal
    ones too. Its standard errors allow for the dependence between the points.

    Args:
        grid: Dummy points a side for the trend's quadrature, as a number or `(nx, ny)`. By default
            it is as fine as the rasters, the trend and the number of points need.
        weights: The quadrature weights: `"counting"` (the default with a grid), `"dirichlet"`, or
            `"midpoint"` (the default without one). See `CompositeLikelihood`.
        max_steps: The most steps that the solver may take.
        dummy: Where the dummy points lie, if not on a lattice: `"stratified"`, `"binomial"`,
            `"poisson"`, or your own. See `CompositeLikelihood`.
        trend: An `sp.Logistic`, to fit the trend against random dummy points and not by quadrature.
        r_max: The greatest distance compared. By default it is a fifth of the window's shorter
            side, or the radius that holds 1,000 points on average if that is less. Under a steep
            trend the default range is cut to suit the part of the window that holds the points. For
            a determinantal model, the radius holds 25 points.
        power: What both curves are raised to, to even out their variance.
        correction: The estimate's edge correction: `"translation"`, `"isotropic"` or `"border"`.
            The last gives no standard errors for the cluster parameters.
        statistic: `"K"`, or `"g"` for the pair correlation with Stoyan's bandwidth.
        r_min: The least distance compared. By default it is zero for K; for g, the kernel's
            half-width, under which ĝ is biased. For a determinantal model's K with a `power` under
            ½, it is a quarter of the points' spacing, as the root of so few pairs is biased.
        capped: Whether the weights 1 / λ of the sparsest fifth of the points are capped, with the
            normalisation that keeps the estimate unbiased. By default they are where the fitted
            intensity is so uneven that plain weights would waste three quarters of the pairs.

    Example:
        >>> sp.fit(sp.Thomas(), seedlings, sp.MinimumContrast(r_max=1.5)).converged
        True
    """

    power: float = 0.25
    correction: Literal["translation", "isotropic", "border"] = "translation"
    statistic: Literal["K", "g"] = "K"
    r_min: float | None = None
    capped: bool | None = None

    title: ClassVar[str] = "composite likelihood, then minimum contrast"
    weights_points: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("power", self.power)
        check_choice("correction", self.correction, ("translation", "isotropic", "border"))
        check_choice("statistic", self.statistic, ("K", "g"))
        if self.r_min is not None:
            check_number("r_min", self.r_min, zero=True)
        if not isinstance(self.capped, bool | None):
            raise InputError(f"capped must be True, False or None; got {self.capped!r}.")

    @property
    def _correction(self) -> EdgeCorrection:
        return EDGE_CORRECTIONS[self.correction]

    def describe(
        self, pilots: Sequence[PilotIntensity], criteria: Criterion
    ) -> list[dict[str, str]]:
        assert isinstance(criteria, Contrast)
        described = []
        for fit, last in enumerate(criteria.r_max):
            first = self.r_min
            if criteria.crowding is not None and self._skips_the_closest:
                first = criteria.radii[fit, criteria.weight[fit, 0, 0].argmax()]
            start = f"from {first:.4g} " if first else ""
            weights = weighting(pilots, fit, self.capped)
            lines = {}
            if weights is not None and criteria.weight[fit].any():
                last = criteria.radii[fit][criteria.weight[fit].any(axis=(0, 1))][-1]
            lines["Contrast"] = (
                f"{self.statistic} {start}up to r = {last:.4g}, power {self.power:g}, "
                f"{self.correction} correction"
            )
            if weights is not None and weights.floor.any():
                lines["Weights"] = (
                    f"1 / intensity, capped for the sparsest {CAPPED_SHARE:.0%} of the points; "
                    f"plain weights have {_percent(weights.efficiency)} efficiency"
                )
            described.append(lines)
        return described

    def doubts(self, pilots: Sequence[PilotIntensity], step: Step) -> Iterator[str]:
        if self.capped is not False and self.statistic == "K":
            return
        weights = weighting(pilots, step.number, self.capped)
        if self.statistic == "g" and not step.held.any():
            r_min = float(self._start(_half_width(pilots, step.number, step.r_max, weights)))
            model = step.layout.model(step.value)
            radii = np.array([r_min, step.r_max])
            excess = model.by_types(model.k_function(radii), radii) - math.pi * radii**2
            unseen, whole = np.trace(excess)
            repels = isinstance(model, HasDeterminantalKernel)
            if unseen < 0.95 * whole if repels else unseen > 0.95 * whole:
                effect = "repulsion" if repels else "clustering"
                yield (
                    f"Nearly all the fitted {effect} lies within r_min = {r_min:.3g}, where the "
                    'contrast does not look. Use statistic="K", or sp.SecondOrderLikelihood.'
                )
        if self.capped is False and weights is not None and weights.efficiency < LEAST_EFFICIENCY:
            yield (
                "The fitted intensity is so uneven that the weights 1 / intensity have "
                f"{_percent(weights.efficiency)} efficiency: a few points of the sparse parts rule "
                "the cluster parameters and their errors. Leave capped out."
            )

    @property
    def has_sandwich(self) -> bool:
        return not self._correction.erodes

    def no_cluster_variance(self, model: HasPairCorrelation) -> str:
        if not self.has_sandwich:
            return "the sandwich does not cover the border correction; use sp.bootstrap"
        return super().no_cluster_variance(model)

    def criteria(
        self, pilots: Sequence[PilotIntensity], r_max: Float[np.ndarray, " fits"]
    ) -> Contrast:
        weightings = [weighting(pilots, fit, self.capped) for fit in range(len(r_max))]
        samples = [pilot.sample(weighted=True) for pilot in pilots]
        half_width = np.array(
            [
                _half_width(pilots, fit, r_max[fit], weights)
                for fit, weights in enumerate(weightings)
            ]
        )
        is_classical = np.array([weights is None for weights in weightings])
        observed = self._classical(pilots, samples, r_max, half_width, is_classical)
        for fit, weights in enumerate(weightings):
            if weights is not None:
                observed[fit] = self._reweighted(
                    pilots, samples, r_max[fit], half_width[fit], weights
                )
        r_min = self._start(half_width)
        _check_room(r_min, r_max)
        radii = r_max[:, None] * _UNIT
        used = pilots[0].first.fits.used
        # The border correction has no estimate where no point is deep enough.
        counted = (radii >= r_min[:, None])[:, None, None] & np.isfinite(observed)
        weight = counted * pairs_present(pilots) * (used / STEPS)[:, None, None, None]
        observed = np.maximum(np.nan_to_num(observed), 0)
        power = np.full(len(r_max), float(self.power))
        return Contrast(observed, radii, r_max, weight, power, self.statistic)

    @property
    def _skips_the_closest(self) -> bool:
        """Whether a determinantal fit does, where K̂ is mostly zero and its root far too low."""
        return self.r_min is None and self.statistic == "K" and self.power < 0.5

    def criteria_for(
        self, model: Model, pilots: Sequence[PilotIntensity], r_max: Float[np.ndarray, " fits"]
    ) -> Criterion:
        criteria = super().criteria_for(model, pilots, r_max)
        assert isinstance(criteria, Contrast)
        return self._under_repulsion(model, criteria, pilots[0].first.fits.used)

    def _under_repulsion(self, model: Model, criteria: Contrast, count: AnyArray) -> Contrast:
        """The contrast, or a batch of them, as a determinantal model needs it."""
        if criteria.crowding is None:
            return criteria
        xp = namespace(count)
        points = xp.maximum(count, 2)
        if model.formula_variables == ():
            # The deficit of pairs is under one a point, so n (n - 1) and n² differ by much of it.
            factor = (points / (points - 1))[..., None, None, None]
            criteria = replace(criteria, observed=criteria.observed * factor)
        if not self._skips_the_closest:
            return criteria
        assert criteria.crowding is not None
        intensity = criteria.crowding.squares / points
        r_min = xp.minimum(_REPELLED / xp.sqrt(intensity), criteria.r_max / 4)
        is_counted = criteria.radii >= r_min[..., None]
        return replace(criteria, weight=criteria.weight * is_counted[..., None, None, :])

    def preparer(self, model: Model, predictors: Predictors, capacity: int) -> Preparer:
        if self.statistic != "K" or not self._correction.by_translation:
            raise InputError(
                'sp.preparer serves a contrast on statistic="K" with correction="translation". '
                "For another, use sp.prepare."
            )
        return super().preparer(model, predictors, capacity)

    def padded_criterion(
        self, model: Model, pilot: PaddedPilot, crowding: Crowding | None
    ) -> PaddedCriterion:
        host = pilot.host
        r_max = pilot.r_max
        r_min = self.r_min or 0.0
        _check_room(r_min, host.reach)
        radii = r_max * _UNIT.view()
        floor, area, is_counted = 0.0, host.region.area, True
        if self.capped or not (self.capped is False or host.quadrature.predictors.is_constant):
            intensity = jax.lax.stop_gradient(pilot.on_tiles[0])
            is_uneven = efficiency_of(intensity, pilot.area) < LEAST_EFFICIENCY
            is_capped = is_uneven | bool(self.capped)
            floor = is_capped * floor_of(pilot.on_tiles[0], pilot.area)
            cover = pilot.on_tiles / jnp.maximum(pilot.on_tiles, floor)
            exposed = translation_exposure(
                host.lattice, pilot.gather(cover * pilot.area), area, radii
            )
            area = jnp.where(is_capped, exposed, area)
            side = jnp.where(is_uneven, extent(cover, pilot.area), jnp.inf)
            is_counted = self._counted(area, radii, side, r_min)
        weight = 1 / jnp.maximum(pilot.at_points, floor)
        sums = pilot.histogram(weight, rooted=False, translated=True)
        observed = jnp.cumsum(ratio(sums, area), axis=-1) / (math.pi * r_max**2)
        in_contrast = (
            jnp.ones_like(observed) * (is_counted & (radii >= r_min)) * pilot.points / STEPS
        )
        power = jnp.asarray(self.power, float)
        contrast = Contrast(observed, radii, r_max, in_contrast, power, "K", crowding=crowding)
        edges = np.linspace(0, host.reach, STEPS + 1)
        translation = jnp.interp(radii, edges[1:], mean_translation(host.region, edges))
        summary = PairSummary(ratio(translation, area), r_max, 0 * r_max, "K")
        weights = 1 / jnp.maximum(pilot.on_tiles, floor)
        return self._under_repulsion(model, contrast, pilot.points), summary, weights

    def _classical(
        self,
        pilots: Sequence[PilotIntensity],
        samples: Sequence[Sample],
        r_max: Float[np.ndarray, " fits"],
        half_width: Float[np.ndarray, " fits"],
        wanted: Bool[np.ndarray, " fits"],
    ) -> Float[np.ndarray, "fits types types steps"]:
        """The `wanted` fits' estimates with the weights 1 / λ, pooled over windows by area."""
        types = pilots[0].types
        observed = np.zeros((len(r_max), types, types, STEPS))
        unseen = np.zeros_like(observed)
        for pilot, sample in zip(pilots, samples, strict=True):
            for reach in np.unique(r_max[wanted]):
                chosen = wanted & (r_max == reach)
                some = sample.where(chosen[pilot.fit])
                radii = reach * _UNIT
                if self.statistic == "K":
                    each = k_estimate(some, radii, self._correction) / (math.pi * reach**2)
                else:
                    widths = np.repeat(half_width, pilot.copies)
                    each = g_estimate(some, radii, self._correction, widths)
                # Under the border correction, a pattern with no point deep enough is left out.
                observed[chosen] += pilot.by_fit(np.nan_to_num(each))[chosen] * pilot.region.area
                unseen[chosen] += pilot.by_fit(np.isnan(each))[chosen] * pilot.region.area
        seen = _area(pilots) - unseen
        return observed / np.where(seen > 1e-9 * _area(pilots), seen, np.nan)

    def _reweighted(
        self,
        pilots: Sequence[PilotIntensity],
        samples: Sequence[Sample],
        r_max: float,
        half_width: float,
        weights: Weighting,
    ) -> Float[np.ndarray, "types types steps"]:
        """One fit's estimate: each ring's weighted pairs over its exposure. NaN where that ends."""
        step = r_max / STEPS
        outer = step * np.arange(1, (STEPS if self.statistic == "K" else STEPS * 3 // 2) + 1)
        middles = outer - step / 2
        sums = 0.0
        for pilot, sample in zip(pilots, samples, strict=True):
            weighted = weights.capped(pilot.sample_of(weights.fit, sample))
            sums += pair_histogram(weighted, outer, self._correction).sum(axis=0)
        area = _exposure(pilots, weights, outer, self._correction)
        rings = sums / np.where(area > 0, area, np.inf)
        radii = outer[:STEPS]
        if self.statistic == "K":
            estimate = rings.cumsum(axis=-1) / (math.pi * r_max**2)
        else:
            estimate = smoothed(rings, middles, radii, np.full((1, 1, 1), half_width))
            estimate /= math.tau * radii
        is_cut = weights.floor.any() and weights.efficiency < LEAST_EFFICIENCY
        side = weights.extent(pilots) if is_cut else np.inf
        is_counted = self._counted(area[..., :STEPS], radii, side, self._start(half_width))
        return np.where(is_counted, estimate, np.nan)

    def _counted(
        self,
        area: Float[AnyArray, "types types steps"],
        radii: Float[AnyArray, " steps"],
        side: Any,
        r_min: float,
    ) -> Bool[Any, "types types steps"]:
        """The distances with enough exposure, where the weights cover a square of this `side`."""
        xp = namespace(area)
        least = _LEAST_EXPOSURE if self.r_max is None else 1 / LARGEST_WEIGHT
        is_counted = area > least * area[..., :1]
        if self.r_max is None:
            is_counted &= radii <= xp.maximum(side / 5, radii[-1] / 2)
        is_counted |= (radii <= 2 * r_min) & (area > 0)
        # K sums over all the rings inside.
        return xp.cumsum(~is_counted, axis=-1) == 0 if self.statistic == "K" else is_counted

    def _start(self, half_width: Float[np.ndarray, "..."] | float) -> Any:
        """The least distance that counts."""
        if self.r_min is None:
            return half_width * (self.statistic == "g")
        return np.full_like(half_width, self.r_min)

    def pair_summaries(
        self, pilots: Sequence[PilotIntensity], fit: int, r_max: float
    ) -> list[PairSummary]:
        """The isotropic correction's weights are taken to be the translation's, on average."""
        weights = weighting(pilots, fit, self.capped)
        half_width = _half_width(pilots, fit, r_max, weights) if self.statistic == "g" else 0.0
        edges = np.linspace(0, r_max + half_width, STEPS + 1)
        area = np.array(_area(pilots))
        if weights is not None:
            area = _exposure(pilots, weights, edges[1:], TRANSLATION)
        per_area = ratio(area > 1e-9 * area.max(), area)
        in_rings = (per_area * mean_translation(pilot.region, edges) for pilot in pilots)
        return [PairSummary(weight, r_max, half_width, self.statistic) for weight in in_rings]

    def has_plain_weights(self, pilots: Sequence[PilotIntensity], fit: int) -> bool:
        """For g they rest on a bandwidth, which is each fit's own."""
        return self.statistic == "K" and weighting(pilots, fit, self.capped) is None

    def point_weights(self, pilots: Sequence[PilotIntensity], fit: int) -> list[np.ndarray | None]:
        weights = weighting(pilots, fit, self.capped)
        weights = weights or Weighting(fit, np.zeros(pilots[0].types), 1.0)
        return [weights.on_tiles(pilot) for pilot in pilots]


def _check_room(r_min: Any, r_max: Any) -> None:
    if np.any(r_min > 0.9 * r_max):
        raise InputError(
            f"r_min = {np.max(r_min):g} leaves nothing under r_max = {np.min(r_max):g}. Lower it."
        )


def mean_translation(
    region: Window, edges: Float[np.ndarray, " steps+1"]
) -> Float[np.ndarray, " steps"]:
    """About the translation weight of a pair in each ring."""
    angle = math.pi * (np.arange(16) + 0.5) / 16
    coarse = edges[::16]
    shifts = coarse[:, None, None] * np.c_[np.cos(angle), np.sin(angle)]
    room = set_covariance_lookup(region, edges[-1])(shifts.reshape(-1, 2))
    share = room.reshape(-1, 16).mean(axis=1) / region.area
    weight = np.interp(edges[1:], coarse, 1 / np.maximum(share, 1 / LARGEST_WEIGHT))
    # Only a scrap of a replicate is narrower than the rings, and its lattice cannot hold them.
    return weight * (edges[1:] < region.sides.min())


def _exposure(
    pilots: Sequence[PilotIntensity],
    weights: Weighting,
    outer: Float[np.ndarray, " steps"],
    correction: EdgeCorrection,
) -> Float[np.ndarray, "types types steps"]:
    return np.sum([exposure(pilot, weights.cover(pilot), outer, correction) for pilot in pilots], 0)


def _area(pilots: Sequence[PilotIntensity]) -> float:
    return sum(pilot.region.area * pilot.copies for pilot in pilots)


def _half_width(
    pilots: Sequence[PilotIntensity], fit: int, r_max: float, weights: Weighting | None
) -> float:
    """Stoyan's, for the spacing of the points over the area that the weights cover."""
    area = _area(pilots) * pilots[0].types
    if weights is not None:
        area = sum((weights.cover(s) @ s.quadrature.tiling.area).sum() * s.copies for s in pilots)
    spacing = math.sqrt(area / max(pilots[0].first.fits.used[fit], 1))
    return min(STOYAN * spacing, r_max / 2) or r_max / 2


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%" if share >= 1e-4 else "under 0.01%"
