"""A quadrature measures its own error, by fitting again on another.

The default quadrature is then refined until its estimates settle. A user's grid is left as it is,
and the fit says how far off it was found to be.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.errors import InputError
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.inference.estimates import COARSE, Estimates, PerFit
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.numerics.newton import Solution

# No ratio is a square, so that two lattices do not share their cells' edges.
_FINER = 4.6
_COARSER = 0.3
_MOST_TILES = 1 << 22
_MOST_NODES = 40 << 20
_MOST_VALUES = 1 << 27
_MOST_REFINEMENTS = 5
# A fit is checked if one node may hold this many times the points that the default plans for.
CROWDED = 16

Data = TypeVar("Data")


@dataclass(frozen=True)
class Solved(Generic[Data]):
    """Fits on one quadrature, with each one's largest log λ at a point, and its loss's Hessian.

    Attributes:
        data: what the solver keeps of them.
        size: that of the arrays which grow with the quadrature.
        is_streamed: whether a `refit` holds only a block of them at a time.
    """

    estimates: Estimates
    data: Data
    size: int
    peak: Float[np.ndarray, " fits"]
    hessian: Float[np.ndarray, "fits k k"]
    is_streamed: bool = False


class Solver(Protocol):
    """One model's fits, on any schemes."""

    def fit(self, quads: Sequence[QuadScheme], fits: int) -> Solved:
        """With standard errors."""
        ...

    def with_block_errors(
        self, quads: Sequence[QuadScheme], solved: Solved, before: PerFit | None = ...
    ) -> Solved:
        """`solved` with other standard errors where its own have failed."""
        ...

    def refit(self, quads: Sequence[QuadScheme], solved: Solved, rows: np.ndarray) -> Solution:
        """Estimates alone, starting from those `rows` of `solved`."""
        ...


@dataclass(frozen=True)
class Refinement:
    """The checks of one batch of fits, each of which has an equal share of every scheme.

    Attributes:
        density: the nodes for each point that the interaction asks for, or 0 if there is none.
    """

    solver: Solver
    quads: Sequence[QuadScheme]
    solved: Solved
    density: int

    @property
    def _fits(self) -> PerFit:
        return self.solved.estimates.fits

    def checked(self, sample: int, *, refine: bool) -> Estimates:
        """The estimates, after a check of the first `sample` fits and of the crowded ones.

        Args:
            refine: whether a fit that fails may be made again on a finer quadrature.
        """
        fits = self._fits
        sampled = (np.arange(len(fits.loss)) < sample) & (fits.used > 0)
        if not refine:
            return self._measured(np.flatnonzero(sampled))
        quadratures = [quad.quadrature for quad in self.quads]
        if not any(map(is_approximate, quadratures)):
            return self.solved.estimates
        mass = self._node_mass()
        unresolved = (mass > 1) | _is_unbounded(fits)
        chosen = (sampled | (mass * self.density > CROWDED)) & fits.converged & ~unresolved
        rough = self._fails(chosen)
        if (rough & sampled).any():  # the sample speaks for the batch
            rough |= self._fails(~chosen & ~unresolved & fits.converged & (fits.used > 0))
        estimates = self.solved.estimates
        for row in np.flatnonzero(rough | unresolved).tolist():
            both = map(jax.tree.leaves, (estimates.fits, self._refined(row)))
            for whole, refined in zip(*both, strict=True):
                whole[row] = refined[0]
        return estimates

    def _node_mass(self) -> Float[np.ndarray, " fits"]:
        """The most points that are expected in one node's cell."""
        quadratures = [quad.quadrature for quad in self.quads if quad.quadrature.resolution.nodes]
        cell = max((s.domain.area / s.nodes_in_domain for s in quadratures), default=0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(self._fits.converged, cell * np.exp(self.solved.peak), 0)

    def _of(self, rows: np.ndarray, quadratures: Sequence[Quadrature]) -> list[QuadScheme]:
        """The patterns of those fits, under other schemes."""
        both = zip(self.quads, quadratures, strict=True)
        return [quad.of_fits(rows, len(self._fits.loss), quadrature) for quad, quadrature in both]

    def _measured(self, rows: Int[np.ndarray, " some"]) -> Estimates:
        """The estimates, with those fits' values on a better quadrature beside them."""
        quadratures = [_yardstick(quad, self.density) for quad in self.quads]
        resolution = self.quads[0].quadrature.resolution
        given_a_grid = resolution.grid is not None or resolution.dummy is not None
        if len(rows) and (given_a_grid or any(map(is_approximate, quadratures))):
            again = self.solver.refit(self._of(rows, quadratures), self.solved, rows)
            self._fits.refined[rows] = again.value
            self._fits.refined_loss[rows] = again.loss
        return self.solved.estimates

    def _fails(self, chosen: Bool[np.ndarray, " fits"]) -> Bool[np.ndarray, " fits"]:
        """Which of the chosen fits move too far on another quadrature."""
        rows = np.flatnonzero(chosen)
        failed = np.zeros(len(chosen), bool)
        if len(rows):
            affordable = self.solved.size / len(chosen) * _FINER <= _MOST_VALUES
            quadratures = [_probe(quad.quadrature, finer_tiles=affordable) for quad in self.quads]
            again = self.solver.refit(self._of(rows, quadratures), self.solved, rows)
            failed[rows] = _shift(self.solved.estimates, rows, again) > self._tolerance
        return failed

    @property
    def _tolerance(self) -> float:
        """An interaction's error goes as nodes^(-3/4), so a gap is thrice the finer one's."""
        smooth = any(quad.quadrature.predictors.is_smooth for quad in self.quads)
        return COARSE if smooth or not self.density else 2.5 * COARSE

    def _marks_are_at_fault(self, rows: Int[np.ndarray, " one"]) -> bool:
        """Whether the classes of numeric marks need refining, and the tiles and nodes do not."""
        quadratures = [quad.quadrature for quad in self.quads]
        if all(scheme.predictors.has_exact_marks for scheme in quadratures):
            return False
        if not any(scheme.resolution.tiles or scheme.resolution.nodes for scheme in quadratures):
            return True
        if self._node_mass()[rows] > 1 or not self._fits.converged[rows]:
            return False
        probes = [
            replace(_probe(scheme, finer_tiles=False), predictors=scheme.predictors)
            for scheme in quadratures
        ]
        again = self.solver.refit(self._of(rows, probes), self.solved, rows)
        return bool(_shift(self.solved.estimates, rows, again)[0] < self._tolerance / 2)

    def _refined(self, row: int) -> PerFit:
        """One fit on ever finer quadratures, until it settles or they grow too large."""
        rows, only = np.array([row]), np.array([0])
        quadratures = [quad.quadrature for quad in self.quads]
        current = jax.tree.map(lambda leaf: leaf[rows], self._fits)
        values = self.solved.size / len(self._fits.loss)
        unsettled = None
        in_space = not self._marks_are_at_fault(rows)
        for _ in range(2 if _is_unbounded(current)[0] else _MOST_REFINEMENTS):
            finer = [_finer(quadrature, in_space=in_space) for quadrature in quadratures]
            growth = max(map(_growth, quadratures, finer))
            if values * growth > _MOST_VALUES or any(map(_is_too_large, finer)):
                break
            try:
                quads = self._of(rows, finer)
                solved = self.solver.fit(quads, 1)
            except InputError:  # past one of the limits on size
                break
            solved = self.solver.with_block_errors(quads, solved, current)
            previous = current
            current = solved.estimates.fits
            current.refined[:] = previous.value[:, solved.estimates.reported]
            quadratures = finer
            values = solved.size
            if not _shift(solved.estimates, only, previous)[0] > self._tolerance:
                current.refined[:] = np.nan
                return current
            unsettled = solved
        if not current.converged[0]:
            return current
        if unsettled is None:  # no finer one could be afforded at all
            probes = [_probe(quadrature, finer_tiles=False) for quadrature in quadratures]
            again = self.solver.refit(self._of(rows, probes), self.solved, rows)
            if _shift(self.solved.estimates, rows, again)[0] > self._tolerance:
                current.refined[:] = again.value
        elif unsettled.is_streamed:
            # The last move was the coarser scheme's error. One step on a finer gives this one's.
            probes = [_probe(quadrature, finer_tiles=True) for quadrature in quadratures]
            with contextlib.suppress(InputError):  # past one of the limits on size
                again = self.solver.refit(self._of(rows, probes), unsettled, only)
                is_rough = _shift(unsettled.estimates, only, again)[0] > self._tolerance
                if again.converged[0]:
                    current.refined[:] = again.value if is_rough else np.nan
        return current


def _is_unbounded(fits: PerFit) -> Bool[np.ndarray, " fits"]:
    return ~fits.converged & fits.drift.any(axis=1) & (fits.used > 0)


def is_approximate(quadrature: Quadrature) -> bool:
    resolution = quadrature.resolution
    predictors = quadrature.predictors
    has_rough_tiles = resolution.tiles and predictors.is_smooth
    return bool(has_rough_tiles or resolution.nodes or not predictors.has_exact_marks)


def _shift(
    estimates: Estimates, rows: np.ndarray, other: Solution | PerFit
) -> Float[np.ndarray, " rows"]:
    """The most standard errors by which a finite estimate differs in `other`'s fits."""
    fits = estimates.fits
    to_user = estimates.layout.to_user(estimates.reported)
    covariance = fits.covariance[rows]
    if estimates.no_variance:
        covariance = np.linalg.pinv(np.nan_to_num(fits.information[rows]), hermitian=True)
    variance = np.einsum("ij,fjk,ik->fi", to_user, covariance, to_user, optimize=True)
    vague = np.einsum("ij,fjj->fi", to_user**2, fits.vague[rows]) > 0
    drift = np.abs(fits.drift[rows] @ to_user.T)
    finite = (variance > 0) & ~vague & (drift <= 1e-3 * drift.max(axis=1, keepdims=True, initial=0))
    gap = np.abs((other.value - fits.value[rows]) @ to_user.T)
    shift = np.where(finite, gap / np.sqrt(np.where(finite, variance, 1)), 0).max(axis=1, initial=0)
    return np.where(other.converged & fits.converged[rows], shift, np.inf)


def _with_classes(predictors: Predictors, factor: float) -> Predictors:
    if predictors.has_exact_marks:
        return predictors
    return predictors.with_classes(math.ceil(factor * predictors.classes))


def _more_tiles(quadrature: Quadrature) -> int:
    """Pixels may outnumber the tiles asked for. They are cut if a covariate varies on them."""
    wanted = _FINER * quadrature.resolution.tiles
    if wanted and quadrature.predictors.varies_within_pixels:
        return int(max(wanted, 3.9 * len(quadrature.tiling)))
    return int(wanted)


def _finer(quadrature: Quadrature, *, in_space: bool) -> Quadrature:
    """More classes of marks, and with `in_space` more tiles and nodes too."""
    if not in_space:
        return replace(quadrature, predictors=_with_classes(quadrature.predictors, _FINER))
    nodes = int(3.9 * quadrature.nodes_in_domain) if quadrature.resolution.nodes else 0
    resolution = Resolution(None, _more_tiles(quadrature), nodes)
    predictors = _with_classes(quadrature.predictors, math.sqrt(_FINER))
    return replace(quadrature, predictors=predictors, resolution=resolution)


def _probe(quadrature: Quadrature, *, finer_tiles: bool) -> Quadrature:
    """A scheme whose error is unrelated to this one's, at little cost: fewer nodes and classes."""
    asked = quadrature.resolution
    tiles = (
        min(_more_tiles(quadrature), _MOST_TILES) if finer_tiles else int(_COARSER * asked.tiles)
    )
    if tiles and tiles < 2 * asked.tiles:
        tiles = int(_COARSER * asked.tiles)
    predictors = _with_classes(quadrature.predictors, math.sqrt(_COARSER))
    probe = Quadrature(
        predictors, quadrature.domain, Resolution(None, tiles, 0), quadrature.weights
    )
    if not asked.nodes:
        return probe
    probe = replace(probe, resolution=Resolution(None, tiles, int(_COARSER * asked.nodes)))
    if probe.node_count == quadrature.node_count and 4 * quadrature.node_count < 16 * asked.nodes:
        # Nodes are never coarser than a raster's pixels, so here they must be finer.
        return replace(probe, resolution=probe.resolution._replace(nodes=4 * quadrature.node_count))
    return probe


def _yardstick(quad: QuadScheme, density: int) -> Quadrature:
    """A scheme good enough to measure a fixed one by: the default, with tiles finer than both."""
    quadrature = quad.quadrature
    smooth = quad.quadrature.predictors.is_smooth
    default = Resolution.default(quad.patterns.counts.max(), smooth=smooth, nodes_a_point=density)
    wanted = 4 * (math.prod(quadrature.resolution.grid or [0]) or quadrature.resolution.tiles)
    tiles = max(default.tiles, min(wanted, _MOST_TILES)) * smooth
    nodes = min(4 * default.nodes, 4 * _MOST_TILES) if quadrature.is_starved else default.nodes
    predictors = (
        quadrature.predictors if smooth or density else _with_classes(quadrature.predictors, _FINER)
    )
    return Quadrature(predictors, quadrature.domain, Resolution(None, tiles, nodes))


def _growth(quadrature: Quadrature, finer: Quadrature) -> float:
    """About how many times as large the data are on the finer scheme."""
    spatial = 1 if finer.resolution == quadrature.resolution else _FINER
    return spatial * finer.predictors.classes / quadrature.predictors.classes


def _is_too_large(quadrature: Quadrature) -> bool:
    return (
        quadrature.resolution.tiles > 2 * _MOST_TILES or quadrature.resolution.nodes > _MOST_NODES
    )
