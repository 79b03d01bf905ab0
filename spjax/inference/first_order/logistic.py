"""Logistic regression of the points against random dummy points (Waagepetersen 2013, lecture 5)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.geometry.predictors import Predictors, complete
from spjax.geometry.quadrature.dummies import own_points
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.quadrature.tiling import Tiling
from spjax.geometry.window import Window
from spjax.inference.engine.objectives import logistic_terms
from spjax.inference.first_order.data.arrays import QuadratureData, Terms, Variance, pair_terms
from spjax.inference.first_order.data.discretise import Discretiser
from spjax.inference.first_order.data.prepared import LEAST_RATIO
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.data.rows import Rows
from spjax.inference.first_order.pseudolikelihood import Pseudolikelihood
from spjax.models.base import Model
from spjax.models.layout import Layout
from spjax.models.trends.base import log_trend
from spjax.numerics.linear import is_sound
from spjax.numerics.ragged import bucket, positions

_MOST_STATISTICS = 1 << 26


class LogisticData(QuadratureData):
    """The nodes are dummy points, each weighing 1 / ρ, where ρ is their intensity.

    Attributes:
        spare: for stratified points, a second and independent set, cell for cell.
        centring: 1 / m for m binomial points, whose fixed number lowers their variance; else 0.
    """

    log_rho: Float[Any, " replicates"]
    spare: Terms | None
    centring: Float[Any, " replicates"]

    def loss_from(self, nodes: Array, points: Array, node_weight: Array) -> Float[Array, ""]:
        # By replicate, since each has its own intensity of dummy points.
        nodes, points, node_weight, count = (
            values.reshape(*self.log_rho.shape, -1)
            for values in (nodes, points, node_weight, self.points.weight)
        )
        log_rho = self.log_rho[..., None]
        dummies = logistic_terms(nodes - log_rho, node_weight * jnp.exp(log_rho), 0.0)
        # A point's term is a dummy point's with the odds turned over. So written, it is infinite
        # and not NaN at a hard core, and no digit cancels where the odds are long.
        return dummies.sum() + logistic_terms(log_rho - points, count, 0.0).sum()

    @property
    def dummy_log_intensity(self) -> Float[Any, " replicates"]:
        return self.log_rho

    def damping(self, log: Array) -> Array:
        return jax.nn.sigmoid(self.log_rho - log)

    def for_subsets(self) -> QuadratureData:
        return replace(self, links=None, spare=None, centring=self.centring * np.nan)

    def covariance(
        self, layout: Layout[Model], value: Array, barred: Array, is_free: Bool[Array, " p"]
    ) -> tuple[Float[Array, "p p"], Bool[Array, ""]]:
        variance = self.total_variance(layout, value, barred)
        hessian, _ = self.information(layout, value)
        covariance, singular, noise = variance.covariances(hessian, ~is_free)
        covariance += noise
        # With no interaction the variance cannot fail, though it is less than the slope.
        least_ratio = 0 if self.links is None else LEAST_RATIO
        return covariance, is_sound(covariance, singular, variance.slope, ~is_free, least_ratio)

    def variance(
        self, layout: Layout[Model], value: Array, barred: Bool[Array, " p"]
    ) -> Variance | None:
        if self.links is None and self.nodes.neighbours is not None:  # no variance was asked for
            return None

        def chances(value: Array, terms: Terms) -> Array:
            """log(1 + λ / ρ) at each dummy point, whose gradient is its term of the score."""
            model = layout.model(value, smooth=True)
            log = log_trend(model.trend, self.sites)[terms.site] + terms.log_factor(model)
            return jax.nn.softplus(jnp.where(terms.weight > 0, log - self.log_rho, -jnp.inf))

        terms = jax.jacfwd(chances)(value, self.nodes)
        if self.spare is not None:
            terms = (terms - jax.jacfwd(chances)(value, self.spare)) / math.sqrt(2)
        dummies = terms.T @ terms - self.centring * jnp.outer(terms.sum(axis=0), terms.sum(axis=0))
        of_points, pairs = pair_terms(self, layout, value, barred, self.damping)
        # Like the pseudolikelihood's, the slope is estimated from the points, to match A₁.
        slope, _ = pair_terms(self, layout, value, barred, lambda log: jnp.sqrt(self.damping(log)))
        return Variance(slope, of_points + pairs - slope, dummies)


@dataclass(frozen=True, kw_only=True)
class Logistic(Pseudolikelihood):
    """Tell the points from random dummy points by logistic regression, in place of an integral.

    The odds that a location is a data point are λ / ρ, where λ is the conditional intensity and ρ
    the dummy points' intensity (Waagepetersen 2013, lecture 5). The estimating equation is unbiased
    for any number of dummy points. Their noise is part of the standard errors, and
    `fit.dummy_share` says how large a part. The `key` of `sp.fit` seeds them.

    For a cluster or Cox model it fits the trend, and stands for `MinimumContrast(trend=...)`.

    Args:
        grid: Cells a side, or the root of the number of dummy points, for each type. By default
            there are 32 or more for each data point, and 4 or more on large patterns; with five
            types or more there may be fewer, down to one.
        weights: Leave it out. There is no quadrature to weight.
        max_steps: The most steps that the solver may take.
        edge: The edge correction: `"border"`, `"none"`, `"periodic"`, `"translation"` or
            `"isotropic"`. See `Pseudolikelihood`.
        border: The width that `"border"` sets aside. By default it is the reach.
        dummy: `"stratified"` puts one point in each cell of a grid; `"binomial"` scatters a fixed
            number; `"poisson"` a random number. Your own, as a pattern or an array, must be a
            uniform sample of the window.

    Example:
        >>> method = sp.Logistic(dummy="stratified")
        >>> fit = sp.fit(sp.Poisson("elev"), trees, method, covariates={"elev": elev}, key=key)
        >>> bool(fit.dummy_share["elev"] < 0.05)
        True
    """

    dummy: Any = "stratified"

    title: ClassVar[str] = "logistic regression"
    objective: ClassVar[str] = "Log logistic likelihood"
    has_quadrature_error: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_dummy()
        if self.weights is not None or self.edge in ("hybrid", "missing"):
            raise InputError(
                'Logistic has no quadrature, so it takes no weights, nor edge="hybrid" or '
                '"missing".'
            )

    def resolution(self, model: Model, predictors: Predictors, points: int) -> Resolution:
        return self._regular(model, predictors, points)

    def intensity(self, quad: QuadScheme) -> float:
        """That of each type's dummy points."""
        domain = quad.quadrature.domain
        if isinstance(self.dummy, str):
            return math.prod(self.cells(quad)) / float(np.prod(domain.sides))
        return len(own_points(self.dummy, domain)) / domain.area

    def cells(self, quad: QuadScheme) -> tuple[int, ...]:
        return self._cells(quad.quadrature, quad.patterns.counts.max())

    def _cells(self, quadrature: Quadrature, points: int) -> tuple[int, ...]:
        domain = quadrature.domain
        grid = quadrature.resolution.grid
        if grid is None:
            points = bucket(points, 256)
            wanted = min(32 * points, max(1 << 20, 4 * points))
            types = len(quadrature.predictors.types or " ")
            if types > 4:  # each type's dummy points have a statistic for every pair of types
                wanted = min(wanted, max(_MOST_STATISTICS / types**3, points / types))
            wanted *= min(np.prod(domain.sides) / domain.area, 16)
            grid = np.ceil(
                domain.sides / (np.prod(domain.sides) / wanted) ** (1 / domain.dimension)
            )
        check_limit("quadrature", math.prod(grid), "The number of dummy points", "Lower grid=")
        return tuple(int(n) for n in grid)

    def settings(self, model: Model, quads: Sequence[QuadScheme]) -> dict[str, str]:
        lines = super().settings(model, quads)
        del lines["Quadrature"]
        sizes = "; ".join(dict.fromkeys(" × ".join(map(str, self.cells(quad))) for quad in quads))
        kind = self.dummy
        if not isinstance(kind, str):
            inside = (len(own_points(kind, quad.quadrature.domain)) for quad in quads)
            sizes = "; ".join(dict.fromkeys(f"{count:,}" for count in inside))
            kind = f"of the {len(kind):,} given"
        lines["Standard errors"] = "innovation variance, and the dummy points'"
        return {"Dummy points": f"{sizes}, {kind}", **lines}

    def rows_of(self, model: Model, quadrature: Quadrature, points: int) -> int:
        if not isinstance(self.dummy, str):
            return 2 * len(self.dummy) * len(quadrature.predictors.types or " ")
        return (
            2 * math.prod(self._cells(quadrature, points)) * len(quadrature.predictors.types or " ")
        )

    def _dummies(self, rng: np.random.Generator, quad: QuadScheme) -> tuple[np.ndarray, ...]:
        """Locations over the domain's frame, their patterns and their marks."""
        domain = quad.quadrature.domain
        predictors = quad.quadrature.predictors
        cells = self.cells(quad)
        kinds = len(predictors.types or " ")
        lattice = (
            None
            if isinstance(self.dummy, str)
            else _if_even(own_points(self.dummy, domain), domain)
        )
        size = math.prod(cells) if lattice is None else len(lattice)
        counts = np.full((len(quad.patterns), kinds), size)
        counts = rng.poisson(counts) if self.dummy == "poisson" else counts
        owner, mark = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), kinds)
        unit = rng.random((len(owner), domain.dimension))
        if self.dummy == "stratified":
            unit = (
                unit + np.transpose(np.unravel_index(np.arange(len(owner)) % size, cells))
            ) / cells
        if predictors.reference is not None:
            mark = rng.choice(predictors.reference, len(owner))
        if lattice is not None:
            return np.tile(lattice, (counts.size, 1)), owner, mark
        return domain.lower + unit * domain.sides, owner, mark

    def discretise(self, job: Discretiser) -> QuadratureData:
        quad = job.quad
        predictors = job.predictors
        domain = job.quadrature.domain
        rng = np.random.default_rng(quad.seed)
        rho = self.intensity(quad)
        if not isinstance(self.dummy, str) and predictors.types:
            raise InputError("Each type needs dummy points of its own. Use random ones.")
        paired = self.dummy == "stratified" and job.has_variance
        sets = [self._dummies(rng, quad) for _ in range(1 + paired)]
        xy, owner, mark = map(np.concatenate, zip(*sets, strict=True))
        kept = domain.contains(xy)
        sites, gaps = predictors.at(xy[kept])
        kept[kept] = known = complete(gaps, len(sites.xy))

        # Each pattern's sites are its kept dummy points, then its own points.
        flat = sites.take(known).then(quad.sites)
        owners = np.r_[owner[kept], quad.owner]
        if predictors.types or predictors.reference:
            marks = np.r_[mark[kept], quad.mark[quad.used]]
            flat = flat.with_marks(marks.astype(np.int32) if predictors.types else marks)
        place, longest = positions(owners, job.patterns)
        index = np.zeros((job.patterns, bucket(longest, job.least)), np.intp)
        index[owners, place] = np.arange(len(owners))
        site = np.zeros(len(xy), np.intp)
        site[kept] = place[: kept.sum()]

        def rows(part: slice) -> Rows:
            plain = Rows(owner[part], site[part], kept[part] / rho)
            if not job.variants:
                return plain
            pairs = job.search.near(xy[part], owner[part])
            pairs = pairs.where(kept[part][pairs.i])
            weight = job.search.weights(xy[part], pairs)
            neighbours = (
                job.search.neighbours(v, xy[part], mark[part], pairs, weight) for v in job.variants
            )
            return Rows.join(
                [
                    plain._replace(owner=plain.owner + k * job.patterns, neighbours=e)
                    for k, e in enumerate(neighbours)
                ]
            )

        first = len(sets[0][0])
        points = job.at_points(place[kept.sum() :], np.ones(len(quad.owner)), quad.mark[quad.used])
        data = job.assemble(flat, index, rows(slice(first)), points)
        return LogisticData(
            **{field.name: getattr(data, field.name) for field in fields(data)},
            log_rho=np.full(job.layers, math.log(rho)),
            spare=rows(slice(first, None)).padded(job.layers, job.least) if paired else None,
            centring=np.full(
                job.layers, (self.dummy not in ("stratified", "poisson")) / (first / job.patterns)
            ),
        )


def _if_even(xy: Float[np.ndarray, "m d"], domain: Window) -> Float[np.ndarray, "m d"]:
    """The odds suppose one intensity of dummy points, so these must pass a quadrat test."""
    from scipy.special import chdtrc

    quadrats = Tiling.regular(domain, (4,) * domain.dimension)
    counts = np.bincount(np.maximum(quadrats.locate(xy), 0), minlength=len(quadrats))
    expected = len(xy) * quadrats.area / domain.area
    if chdtrc(len(quadrats), np.sum((counts - expected) ** 2 / (expected + 1))) < 1e-6:
        raise InputError(
            "These dummy points are not spread evenly over the window, as logistic regression "
            "supposes. Use random ones, or a method that weights them, such as the default."
        )
    return xy
