"""Summary functions of one pattern, or of each pattern of a batch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from spjax._jax.calls import host_call
from spjax.api.checks.point_intensity import (
    in_envelope,
    intensity_at,
    maps_behind,
    sources_by_type,
    warn_if_of_all_types,
)
from spjax.diagnostics.predictions.known_region import KnownRegion, warn_of_gaps
from spjax.errors import (
    InputError,
    as_floats,
    check_choice,
    check_distances,
    check_number,
    unknown_name,
    warn,
)
from spjax.geometry.observations import Observations, PatternGroup
from spjax.geometry.pairs.corrections import EDGE_CORRECTIONS
from spjax.geometry.pairs.histogram import CORRECTIONS, Sample
from spjax.geometry.pairs.ripley import STOYAN, g_estimate, k_estimate, normaliser
from spjax.geometry.pattern import PatternStack, PointPattern
from spjax.geometry.quadrature.discs import ball
from spjax.results.checks.curve import Curve
from spjax.results.fit import Fit

Data = PointPattern | Sequence[PointPattern]


@host_call("sp.k_estimator")
def k_function(
    pattern: Data,
    r: Any = None,
    correction: str = "translation",
    intensity: Any = None,
    *,
    between: tuple[str, str] | None = None,
    renormalise: bool = False,
    sector: tuple[float, float] | None = None,
) -> Curve:
    """Ripley's K: the mean number of other points within r of a point, over the intensity.

    A Poisson process has K(r) = πr². Larger values suggest clustering, and smaller ones inhibition.

    Args:
        pattern: one pattern, or a sequence.
        r: increasing distances. By default 513, up to a quarter of the window's shorter side or
            to the radius that holds 1,000 points, whichever is less.
        correction: the edge correction: `"translation"`, `"isotropic"`, `"border"` or `"none"`.
        intensity: for the inhomogeneous K: a fit, a raster, a function of (x, y), a value for each
            point, a number, or `"kernel"` for leave-one-out estimates. Between two types, each
            needs its own: a fit with `marks` in its trend, or a dict by type. Where a fit's
            covariates are missing, that part of the window is left out, with a warning.
        between: two types: neighbours of the second are counted around the first. A pattern of a
            sequence that lacks either has a curve of NaN.
        renormalise: scale `intensity` so that the sum of its inverse over the points is the area.
            Each type is scaled apart, so one map may then serve two.
        sector: for the directional K, two angles in degrees, anticlockwise from the x axis. Only
            neighbours in directions from the first to the second count, so a Poisson process has
            that share of πr².

    Returns:
        The estimate and its Poisson value, πr² in the plane, at each r.

    Example:
        >>> k = sp.k_function(seedlings, [0.25, 0.5])
        >>> (k.value > k.theory).tolist()
        [True, True]
        >>> inhomogeneous = sp.k_function(trees, intensity=fit)
        >>> sp.k_function(species, between=("oak", "ash")).name
        'K[oak, ash]'
    """
    options = _Pairs(correction, intensity, between, renormalise, sector)
    batch = Batch(pattern, r)
    value = options.curves(
        batch, lambda sample: k_estimate(sample, batch.r, EDGE_CORRECTIONS[correction])
    )
    return Curve(options.name("K"), batch.r, value, options.share * ball(batch.r, batch.dimension))


@host_call("sp.k_estimator")
def l_function(
    pattern: Data,
    r: ArrayLike | None = None,
    correction: str = "translation",
    intensity: Any = None,
    **options: Any,
) -> Curve:
    """Besag's L = √(K / π), which is r for a Poisson process.

    Larger values suggest clustering, and smaller ones inhibition. In one or three dimensions, L is
    the radius of the ball whose size is K.

    Args:
        pattern: one pattern, or a sequence.
        r: increasing distances. By default 513, up to a quarter of the window's shorter side or
            to the radius that holds 1,000 points, whichever is less.
        correction: the edge correction: `"translation"`, `"isotropic"`, `"border"` or `"none"`.
        intensity: for the inhomogeneous form: a fit, a raster, a function of (x, y), a value for
            each point, a number, or `"kernel"`. See `k_function`.
        options: `between`, a pair of types; `renormalise`, which rescales `intensity`; and
            `sector`, a range of directions. See `k_function`.

    Returns:
        The estimate and its Poisson value at each r.

    Example:
        >>> curve = sp.l_function(pines, [0.25, 0.5])
        >>> (curve.value < curve.r).tolist()
        [True, True]
    """
    k = k_function(pattern, r, correction, intensity, **options)
    dimension = Batch(pattern, r).dimension
    unit = (
        k.theory[-1] / k.r[-1] ** dimension
        if options.get("sector") is not None
        else ball(1, dimension)
    )
    return replace(
        k,
        name="L" + k.name[1:],
        value=(k.value / unit) ** (1 / dimension),
        theory=k.r,
    )


@host_call("sp.k_estimator")
def pair_correlation(
    pattern: Data,
    r: ArrayLike | None = None,
    correction: str = "translation",
    intensity: Any = None,
    *,
    between: tuple[str, str] | None = None,
    renormalise: bool = False,
    half_width: float | None = None,
    sector: tuple[float, float] | None = None,
) -> Curve:
    """The pair correlation: how common pairs at distance r are, relative to a Poisson process.

    In the plane g(r) = K′(r) / 2πr. Values over 1 suggest clustering at that distance, and values
    under 1 inhibition.

    Args:
        pattern: one pattern, or a sequence.
        r: increasing distances. By default 513, up to a quarter of the window's shorter side or
            to the radius that holds 1,000 points, whichever is less.
        correction: the edge correction: `"translation"`, `"isotropic"`, `"border"` or `"none"`.
        intensity: for the inhomogeneous form: a fit, a raster, a function of (x, y), a value for
            each point, a number, or `"kernel"`. See `k_function`.
        between: two types: neighbours of the second are counted around the first.
        renormalise: scale `intensity` so that the sum of its inverse over the points is the area.
        half_width: of Epanechnikov's kernel. By default it is Stoyan's: 0.15 / √intensity.
        sector: two angles in degrees, between which the pairs' directions lie. See `k_function`.

    Returns:
        The kernel estimate, which is NaN at r = 0, and its Poisson value, 1, at each r.

    Example:
        >>> (sp.pair_correlation(seedlings, [0.25, 0.5]).value > 1).tolist()
        [True, True]
    """
    options = _Pairs(correction, intensity, between, renormalise, sector)
    batch = Batch(pattern, r)
    if half_width is not None:
        check_number("half_width", half_width)

    def estimate(sample: Sample) -> np.ndarray:
        count = np.maximum(sample.totals(None)[:, -1, 0], 1)
        widths = STOYAN * (sample.window.area / count) ** (1 / batch.dimension)
        widths = widths if half_width is None else np.full(len(count), half_width)
        return np.maximum(g_estimate(sample, batch.r, EDGE_CORRECTIONS[correction], widths), 0)

    value = options.curves(batch, estimate)
    return Curve(options.name("g"), batch.r, value / options.share, np.ones(len(batch.r)))


class Batch:
    """The patterns by window, and the distances."""

    def __init__(self, pattern: Any, r: Any, crowd: float = 1000) -> None:
        self.single = isinstance(pattern, PointPattern)
        self.groups = Observations.bind(pattern, None, times="ignore")
        windows = [group.patterns.window for group in self.groups]
        self.dimension = windows[0].dimension
        if r is None:
            area = sum(w.area * len(g.patterns) for w, g in zip(windows, self.groups, strict=True))
            points = max(sum(len(group.patterns.xy) for group in self.groups), 1)
            holding = (crowd * area / points / ball(1, self.dimension)) ** (1 / self.dimension)
            r = np.linspace(0, min(holding, *(window.sides.min() / 4 for window in windows)), 513)
        self.r = check_distances(r)

    def each(self, function: Callable[[PatternStack], np.ndarray]) -> np.ndarray:
        values = np.concatenate([function(group.patterns) for group in self.groups])
        values = values[np.argsort(np.concatenate([group.places for group in self.groups]))]
        return values[0] if self.single else values


@dataclass(frozen=True)
class _Pairs:
    correction: str
    intensity: Any
    between: Any
    renormalise: bool
    sector: Any

    def __post_init__(self) -> None:
        check_choice("correction", self.correction, CORRECTIONS)
        if self.sector is not None:
            angles = as_floats("sector", self.sector)
            if angles.shape != (2,) or not 0 < angles[1] - angles[0] <= 360:
                raise InputError(
                    "sector must be two rising angles in degrees, at most 360 apart, such as "
                    "(-15, 15)."
                )
            if self.correction == "isotropic":
                raise InputError(
                    "The isotropic correction supposes that directions do not matter. With sector, "
                    'use "translation" or "border".'
                )
        if self.between is not None and np.shape(self.between) != (2,):
            raise InputError('between must be a pair of types, such as ("oak", "ash").')
        if self.renormalise and self.intensity is None:
            raise InputError(
                "renormalise scales the intensity that is passed. Pass one, or leave it out."
            )

    def name(self, letter: str) -> str:
        types = "" if self.between is None else "[{}, {}]".format(*self.between)
        types += "" if self.sector is None else ", from {:g}° to {:g}°".format(*self.sector)
        return letter + types + ", inhomogeneous" * (self.intensity is not None)

    @property
    def share(self) -> float:
        """That of all directions which count."""
        return 1.0 if self.sector is None else float(self.sector[1] - self.sector[0]) / 360

    @property
    def types(self) -> list[str]:
        return [] if self.between is None else list(dict.fromkeys(map(str, self.between)))

    def curves(self, batch: Batch, estimator: Callable[[Sample], np.ndarray]) -> np.ndarray:
        """The estimate for each pattern, and NaN for one that has no pair."""
        self._check_types(batch.groups)
        if self.sector is not None and batch.dimension != 2:
            raise InputError("sector needs a plane window. Leave it out.")
        lacking = []

        def of_group(patterns: PatternStack) -> np.ndarray:
            values, few = self._estimate(patterns, estimator)
            lacking.extend(few)
            return values

        curves = batch.each(of_group)
        if any(lacking):
            places = np.concatenate([group.places for group in batch.groups])
            of_types = f" of {' and '.join(map(repr, self.types))}" if self.types else ""
            first = "" if batch.single else f" The first is pattern {places[lacking].min()}."
            warn(
                f"{sum(lacking):,} of {len(lacking):,} patterns have no pair of points{of_types}, "
                f"and their curves are NaN.{first}"
            )
        return curves

    def _check_types(self, groups: Sequence[PatternGroup]) -> None:
        known = dict.fromkeys(name for group in groups for name in group.patterns.levels or ())
        for name in self.types:
            if name not in known:
                raise unknown_name("type of point", name, known)
        for patterns, _, places in groups if self.types else ():
            if patterns.levels is None and len(patterns.xy):
                raise InputError(
                    f"The points of pattern {places[np.argmax(patterns.counts > 0)]} have no "
                    "types. Give them labels, or leave that pattern out."
                )

    def _on_known_region(self, sources: Sequence[Any], patterns: PatternStack) -> PatternStack:
        """The patterns less any gap in the intensity, which would count as empty space."""
        if in_envelope():  # it has cropped them
            return patterns
        distinct = {id(source): source for source in sources}.values()
        maps = [raster for source in distinct for raster in maps_behind(source, patterns)]
        region = KnownRegion.of(patterns.window, maps)
        cropped = region.crop(patterns)
        if len(cropped.xy) < len(patterns.xy) and not all(isinstance(s, Fit) for s in sources):
            return patterns  # a map that misses points is refused; a fit has left them out already
        warn_of_gaps("The curve", [region], [patterns], [cropped])
        return cropped

    def _estimate(
        self, patterns: PatternStack, estimator: Callable[[Sample], np.ndarray]
    ) -> tuple[Float[np.ndarray, "patterns r"], Bool[np.ndarray, " patterns"]]:
        types = self.types
        sources = {}
        if self.intensity is not None:
            sources = sources_by_type(self.intensity, types, renormalise=self.renormalise)
            patterns = self._on_known_region(list(sources.values()), patterns)
        window = patterns.window
        code = np.full(len(patterns.xy), -1 if types else 0, np.intp)
        for k, name in enumerate(types if len(code) else ()):
            code[patterns.marks == name] = k
        weight = np.ones(len(code))
        if sources:
            weight[code >= 0] = 1 / intensity_at(sources, patterns, code)
            if types and not self.renormalise:
                rarest = np.argmin(np.bincount(code[code >= 0], minlength=len(types)))
                warn_if_of_all_types(self.intensity, patterns, code == rarest)
        sample = Sample(
            window, patterns.xy, patterns.owner, len(patterns), weight, code, len(types) or 1
        )
        sample = sample.where(code >= 0) if types else sample
        if self.sector is not None:
            sample = replace(sample, sector=(math.radians(self.sector[0]), math.tau * self.share))
        counts = sample.totals(None)[..., 0]
        few = (counts.min(axis=1) < 1) | (counts.sum(axis=1) < 2)
        curves = estimator(sample)[:, 0, -1]
        if self.intensity is None or self.renormalise:
            correction = EDGE_CORRECTIONS[self.correction]
            curves *= normaliser(sample, correction, unbiased=self.intensity is None)[:, 0, -1:]
        return np.where(few[:, None], np.nan, curves), few
