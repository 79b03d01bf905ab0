"""A Cox model's trend, fitted as if it were Poisson, as the later steps need it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import namespace
from spjax._jax.calls import filter_jit
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.pairs.histogram import Sample
from spjax.geometry.predictors import for_each_mark
from spjax.inference.estimates import Estimates
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.second_order.lattice import REFINEMENTS, PairLattice
from spjax.models.base import Model
from spjax.models.capabilities import HasDeterminantalKernel
from spjax.models.formula import Formula
from spjax.models.layout import Layout
from spjax.models.poisson import Poisson
from spjax.models.trends.base import log_trend, log_trend_on_host

_NO_POINTS = 1e-5  # expected on a tile whose intensity the solver has driven toward zero
_SCRAPS = 0.02  # of the whole area
# The points within the default r_max. A determinantal process repels only the nearest few.
_NEIGHBOURS = 1000
_REPELLED_NEIGHBOURS = 25


@filter_jit
def trend_and_gradient(model: Poisson, sites: Sites) -> tuple[Array, Array]:
    layout = Layout(model)
    scores = jax.jacfwd(lambda value: log_trend(layout.model(value).trend, sites))(layout.vector())
    return log_trend(model.trend, sites), scores


class PilotIntensity:
    """One window under a batch of fitted trends. Each fit has an equal share of its patterns.

    Args:
        pooled: whether the trend's types share their clusters. The pairs then see one type, whose
            intensity is the total.
        dummies: the intensity of a logistic first step's dummy points, or 0.
    """

    def __init__(
        self, quad: QuadScheme, first: Estimates, pooled: bool = False, dummies: float = 0.0
    ) -> None:
        self.is_pooled = pooled
        self._dummies = dummies
        self.quad = quad
        self.quadrature = quad.quadrature
        self.first = first
        self.predictors = quad.quadrature.predictors
        self.region = quad.quadrature.tiling.region()
        self.values = first.fits.value
        self._marks = len(self.predictors.types or " ")
        self.types = 1 if pooled else self._marks
        self.copies = len(quad.patterns) // len(self.values)
        self.fit = quad.owner // self.copies
        self.code = quad.mark[quad.used].astype(np.intp)
        self.tile_sites = for_each_mark(self.quadrature.sites, self.predictors)
        self.sites = quad.sites
        if MARKS in self.predictors.used:
            self.sites = self.sites.with_marks(self.code.astype(np.int32))
        self.code *= not pooled
        self._trend = first.layout.model(self.values[0]).trend
        self.design = (
            self._trend.design(self.tile_sites) if isinstance(self._trend, Formula) else None
        )
        self._lattices: dict[tuple[float, int], PairLattice] = {}
        self._last_intensity: tuple[int, np.ndarray] | None = None

    def scores(
        self, value: np.ndarray, sites: Sites
    ) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, "m p"]]:
        """The trend and its gradient. A trend with too many parameters to report has none."""
        if self.design is not None:
            design = self.design if sites is self.tile_sites else self._trend.design(sites)
            return design.matrix @ value + design.offset, design.matrix
        model = self.first.layout.model(value)
        if not self.first.reported.all():
            return log_trend_on_host(model.trend, sites), np.zeros((len(sites.xy), 0))
        return jax.device_get(trend_and_gradient(Poisson(model.trend), sites))

    def on_tiles(
        self, value: np.ndarray, fit: int
    ) -> tuple[Float[np.ndarray, "types tiles"], Float[np.ndarray, "p types tiles"]]:
        """The expected points on each tile of a fit's `support`, and the trend's gradient."""
        log, gradient = self.scores(value, self.tile_sites)
        mass = (
            np.exp(log).reshape(self._marks, -1) * self.quadrature.tiling.area * self.support(fit)
        )
        return mass, gradient.T.reshape(gradient.shape[1], *mass.shape)

    def estimating(self, value: np.ndarray, fit: int) -> tuple[np.ndarray, np.ndarray]:
        """`on_tiles`. A logistic step's estimating functions follow the gradient."""
        mass, gradient = self.on_tiles(value, fit)
        if not self._dummies:
            return mass, gradient
        damping = self._dummies / (self._dummies + mass / self.quadrature.tiling.area)
        return mass, np.concatenate([gradient, gradient * damping])

    def _pooled(self, log: Float[np.ndarray, "marks m"]) -> Float[np.ndarray, "types m"]:
        return np.logaddexp.reduce(log, keepdims=True) if self.is_pooled else log

    def support(self, fit: int) -> Bool[np.ndarray, "types tiles"]:
        """Where the fitted intensity is not zero, as it is on a level with no points.

        The solver stops on its way to minus infinity, so what it leaves there is only rounding.
        """
        drift = self.first.fits.drift[fit]
        area = self.quadrature.tiling.area
        if not (drift.any() and self.first.reported.all()):
            return np.ones((self._marks, len(area)), bool)
        log, gradient = self.scores(self.values[fit], self.tile_sites)
        is_falling = gradient @ drift < -1e-4 * np.abs(drift).max()
        is_spent = np.exp(log) * np.tile(area, self._marks) < _NO_POINTS
        return ~(is_falling & is_spent).reshape(self._marks, -1)

    def intensity(self, fit: int) -> Float[np.ndarray, "types tiles"]:
        """The first step's intensity on each tile."""
        if self._last_intensity is None or self._last_intensity[0] != fit:
            each = np.exp(self._log_intensity(fit)) * self.support(fit)
            self._last_intensity = fit, each.sum(axis=0, keepdims=True) if self.is_pooled else each
        return self._last_intensity[1]

    def _log_intensity(self, fit: int) -> Float[np.ndarray, "types tiles"]:
        if self.design is None:
            log = log_trend_on_host(
                self.first.layout.model(self.values[fit]).trend, self.tile_sites
            )
        else:
            log = self.design.matrix @ self.values[fit] + self.design.offset
        return np.reshape(log, (self._marks, -1))

    @cached_property
    def log_range(self) -> Float[np.ndarray, "fits types 2"]:
        """The least and the greatest log intensity."""
        logs = map(self._pooled, map(self._log_intensity, range(len(self.values))))
        return np.array([np.c_[log.min(axis=1), log.max(axis=1)] for log in logs])

    def pair_lattice(self, reach: float, mass: Float[np.ndarray, "types tiles"]) -> PairLattice:
        """The coarsest lattice for pairs within `reach` that does not blur `mass`."""
        self._lattices = {
            key: lattice for key, lattice in self._lattices.items() if key[0] == reach
        }

        for times in REFINEMENTS:
            if (reach, times) not in self._lattices:
                self._lattices[reach, times] = PairLattice(self.quadrature, reach, times)
            lattice = self._lattices[reach, times]
            if lattice.is_finest or lattice.resolves(mass):
                return lattice
        raise AssertionError

    def deposited(self, fit: int, lattice: PairLattice) -> Float[np.ndarray, "types ny nx"]:
        """One fit's points, shared among a lattice's cells."""
        xy = self.quad.xy[self.rows(fit)] - lattice.corner
        code = self.code[self.rows(fit)]
        return np.array([lattice.cells.deposit(xy[code == k]) for k in range(self.types)])

    def rows(self, fit: int) -> slice:
        """One fit's points."""
        return slice(*np.searchsorted(self.fit, [fit, fit + 1]))

    def sample(self, *, weighted: bool) -> Sample:
        """The points, each `weighted` by one over its fitted intensity, or else by 1."""
        log = np.zeros(len(self.fit))
        if weighted and self.is_pooled:
            log = self._pooled(self._log_of_each_type())[0]
        elif weighted:
            log = self._log_at(self.sites)
        quad = self.quad
        return Sample(
            self.region,
            quad.xy,
            quad.owner,
            len(quad.patterns),
            np.exp(-log),
            self.code,
            self.types,
        )

    def _log_of_each_type(self) -> Float[np.ndarray, "marks n"]:
        codes = (np.full(len(self.fit), code, np.int32) for code in range(self._marks))
        return np.array([self._log_at(self.sites.with_marks(code)) for code in codes])

    def typed_sample(self, fit: int) -> tuple[Sample, Float[np.ndarray, "n marks"]]:
        """One fit's points with their own types, and each type's intensity at each."""
        rows = self.rows(fit)
        code = self.quad.mark[self.quad.used][rows].astype(np.intp)
        return replace(self.sample_of(fit), code=code), self._typed_intensities[rows]

    @cached_property
    def _typed_intensities(self) -> Float[np.ndarray, "n marks"]:
        return np.exp(self._log_of_each_type()).T

    def _log_at(self, sites: Sites) -> Float[np.ndarray, " n"]:
        """Each point's own fit's trend, at the points' `sites`."""
        if self.design is not None:
            design = self._trend.design(sites)
            return np.einsum("np,np->n", design.matrix, self.values[self.fit]) + design.offset
        log = np.zeros(len(self.fit))
        for fit, value in enumerate(self.values):
            rows = self.rows(fit)
            log[rows] = log_trend_on_host(self.first.layout.model(value).trend, sites.take(rows))
        return log

    def sample_of(self, fit: int, whole: Sample | None = None) -> Sample:
        """One fit's patterns, out of the `whole` sample; by default with weights of 1."""
        sample = (whole or self.sample(weighted=False)).where(self.fit == fit)
        return replace(sample, owner=sample.owner - fit * self.copies, patterns=self.copies)

    def by_fit(self, values: np.ndarray) -> np.ndarray:
        """Sums over each fit's patterns, on the first axis."""
        return values.reshape(len(self.values), self.copies, *values.shape[1:]).sum(axis=1)

    def duplicates(self) -> Float[np.ndarray, " fits"]:
        """How many points repeat another."""
        keys = np.c_[self.quad.owner, self.quad.xy]
        keys = keys[
            np.argsort(keys[:, 1] + 0.618034 * keys[:, 2] + keys[:, 0] * self.region.sides.sum())
        ]
        repeats = keys[1:][(keys[1:] == keys[:-1]).all(axis=1), 0]
        return np.bincount(repeats.astype(int) // self.copies, minlength=len(self.values))


def shorter_side(pilots: Sequence[PilotIntensity]) -> float:
    """The shortest side of any window, but for scraps too small to bias the others' pairs."""
    sides = np.array([pilot.region.sides.min() for pilot in pilots])
    areas = np.array([pilot.region.area * pilot.copies for pilot in pilots])
    order = np.argsort(sides)
    is_scrap = np.cumsum(areas[order]) <= _SCRAPS * areas.sum()
    return float(sides[order][is_scrap.sum()])


def pair_range(model: Model, r_max: float | None, side: float, area: float, count: Any) -> Any:
    """`r_max`, or its default for `count` points in an `area` whose shorter side is given."""
    xp = namespace(count)
    if r_max is None:
        repels = isinstance(model, HasDeterminantalKernel)
        neighbours = _REPELLED_NEIGHBOURS if repels else _NEIGHBOURS
        return xp.minimum(side / 5, xp.sqrt(neighbours * area / math.pi / xp.maximum(count, 1)))
    if r_max >= side:
        raise InputError(
            f"r_max = {r_max:g} is not under the window's shorter side, {side:g}, so pairs cannot "
            "be seen that far apart. Check its units, or leave it out."
        )
    return xp.full(np.shape(count), float(r_max))


def types_present(pilots: Sequence[PilotIntensity]) -> Bool[np.ndarray, "fits types"]:
    """Whether each fit has any point of each type."""
    present = np.zeros((len(pilots[0].values), pilots[0].types), bool)
    for pilot in pilots:
        present[pilot.fit, pilot.code] = True
    return present


def pairs_present(pilots: Sequence[PilotIntensity]) -> Bool[np.ndarray, "fits types types 1"]:
    present = types_present(pilots)
    return present[:, :, None, None] & present[:, None, :, None]


def check_quads(quads: Sequence[QuadScheme], model: Model | None = None) -> None:
    family = "determinantal" if isinstance(model, HasDeterminantalKernel) else "cluster"
    if any(quad.quadrature.predictors.reference is not None for quad in quads):
        raise InputError(
            f"A {family} model's trend cannot use numeric marks. Make them into labels, with "
            "levels=[...], or cut them into classes."
        )
    if quads[0].patterns.window.dimension != 2:
        raise InputError(f"A {family} model needs a plane window. Try sp.Poisson or sp.Gibbs.")
