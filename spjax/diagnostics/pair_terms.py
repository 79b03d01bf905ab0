"""What dependence between the points adds to the variance of Σ a(point) - ∫ a λ.

The covariance of two such sums is ∫ a b λ + ∬ a(u) b(v) λ(u) λ(v) k(|u - v|). For a Poisson
process k is zero, and for a Cox process it is g - 1. For a Gibbs process λ is the conditional
intensity, and k is one less the pair factor (Coeurjolly & Rubak 2013).
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spjax._jax.compat import float64
from spjax.diagnostics.predictions.fitted_intensity import FittedIntensity
from spjax.geometry.window import Window
from spjax.models.capabilities import HasPairCorrelation
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.pairwise import profile
from spjax.numerics.axis import Axis, bilinear
from spjax.numerics.fft import host_fft

_RINGS = 2048
_ANGLES = 16  # in a quadrant
_CELLS_IN_SCALE = 4
_FEWEST_CELLS = 64**2
_MOST_CELLS = 512**2
_PAIRS_A_RING = 40


class PairKernel(NamedTuple):
    """The integral of k over each of some thin rings. One type stands for all if k ignores marks.

    Attributes:
        pearson: the same for two Pearson residuals, whose weight 1 / √λ feels the neighbours too.
        scale: about the distance over which k changes.
    """

    radius: Float[np.ndarray, " rings"]
    raw: Float[np.ndarray, "types types rings"]
    pearson: Float[np.ndarray, "types types rings"]
    scale: float

    @property
    def types(self) -> int:
        return len(self.raw)

    def lattice(self, window: Window, blocks: tuple[int, int] = (1, 1)) -> list[Axis]:
        """Cells over the window's frame that resolve k, and divide evenly into the `blocks`."""
        frame = float(np.prod(window.sides))
        most = max(_MOST_CELLS // self.types**2, _FEWEST_CELLS)
        cells = np.clip(frame * (_CELLS_IN_SCALE / self.scale) ** 2, _FEWEST_CELLS, most)
        in_block = np.ceil(window.sides / math.sqrt(frame / cells) / blocks - 1e-6).astype(int)
        limits = zip(window.lower, window.upper, in_block * blocks, strict=True)
        return [Axis.regular(*axis) for axis in limits]


def pair_kernel(fitted: FittedIntensity) -> PairKernel | None:
    """The model's k, or None if its points are independent."""
    model = fitted.model
    interaction = model.point_interaction
    with float64():
        if isinstance(model, HasPairCorrelation):
            return _cox_kernel(model, float(np.linalg.norm(fitted.predictors.window.sides)))
        if interaction is None or not float(interaction.reach) > 0:
            return None
        reach = float(interaction.reach)
        edges = np.linspace(0, reach, _RINGS + 1)
        radius = (edges[1:] + edges[:-1]) / 2
        if interaction.is_pairwise and interaction.reads != "numbers":
            factor = _pair_factors(interaction, fitted.marks, radius)
        else:
            factor = _mean_factor(fitted, interaction, radius)[None, None]
    areas = math.pi * np.diff(edges**2)
    neighbours_effect = np.where(factor > 0, (1 - np.sqrt(factor)) ** 2, 0)
    return PairKernel(radius, (1 - factor) * areas, (1 - factor + neighbours_effect) * areas, reach)


def _cox_kernel(model: HasPairCorrelation, diameter: float) -> PairKernel:
    edges = diameter * np.geomspace(1e-5, 1, _RINGS)
    excess = np.asarray(model.by_types(model.k_function(edges), edges)) - math.pi * edges**2
    rings = np.diff(excess, prepend=0)
    scale = float(np.nan_to_num(np.min(model.width), nan=diameter))
    return PairKernel(edges, rings, rings, float(np.clip(scale, edges[0], diameter)))


def _pair_factors(
    interaction: Interaction, marks: np.ndarray, radius: np.ndarray
) -> Float[np.ndarray, "types types rings"]:
    marks = marks if interaction.reads else marks[:1]
    factor = np.ones((len(marks), len(marks), len(radius)))
    for i, j in np.ndindex(factor.shape[:2]):
        # In a hierarchy, each type's residual has mean zero given the types before it.
        if i == j or not interaction.hierarchy:
            distance, logs = profile(interaction, marks[i], marks[j])
            factor[i, j] = np.interp(radius, distance, np.exp(logs))
    return factor


def _mean_factor(
    fitted: FittedIntensity, interaction: Interaction, radius: np.ndarray
) -> Float[np.ndarray, " rings"]:
    """The factor by which one point changes λ at a distance, on average over the pattern.

    By the Georgii–Nguyen–Zessin identity, its mean over pairs of locations, weighted by their λ,
    is its harmonic mean over the pairs of points.
    """
    search = fitted.search
    links = search.pairs.where(fitted.quad.used[search.pairs.i])
    if not len(links.i):
        return np.zeros(len(radius))
    change = search.change(interaction, links, search.weights(search.xy, links))
    inverse = np.exp(-np.asarray(change.log_factor(interaction)))
    core = np.min(interaction.hard_core_between(fitted.marks[:, None], fitted.marks))
    rings = int(np.clip(len(inverse) // _PAIRS_A_RING, 1, 8))
    edges = np.sqrt(np.linspace(core**2, search.reach**2, rings + 1))[1:-1]
    ring = np.searchsorted(edges, links.distance)
    factor = np.bincount(ring, None, rings) / np.maximum(np.bincount(ring, inverse, rings), 1e-300)
    return np.where(radius > core, factor[np.searchsorted(edges, radius)], 0)


class Convolution:
    """From masses spread evenly over cells to their integral against k, averaged over each cell.

    The lag between two uniform points in two cells has a tent-shaped density. So sharing each ring
    bilinearly among the lags is exact, however much smaller than a cell the clusters are.
    """

    def __init__(
        self,
        radius: Float[np.ndarray, " rings"],
        amounts: Float[np.ndarray, "types types rings"],
        steps: tuple[float, float],
        shape: tuple[int, int],
    ) -> None:
        from scipy.sparse import csr_array

        self._shape = shape
        self._torus = 2 * shape[0], 2 * shape[1]
        ring = np.arange(len(radius))[:, None]
        angle = (np.arange(_ANGLES) + ring * 0.618034 % 1) * (math.pi / 2 / _ANGLES)
        across = radius[:, None] * np.cos(angle) / steps[0]
        up = radius[:, None] * np.sin(angle) / steps[1]
        lags = shape[0] + 1, shape[1] + 1  # the last row and column take what is out of reach
        index, share = bilinear(across, up, lags)
        places = index.ravel(), np.broadcast_to(ring, index.shape).ravel()
        sharing = csr_array((share.ravel() / _ANGLES, places), (math.prod(lags), len(radius)))
        quadrant = sharing @ amounts.reshape(-1, len(radius)).T
        quadrant = quadrant.T.reshape(*amounts.shape[:2], *lags) / math.prod(steps)
        quadrant[..., -1, :] = quadrant[..., -1] = 0
        quadrant[..., 1:, :] /= 2  # each lag off an axis stands for its mirror image too
        quadrant[..., 1:] /= 2
        rows, columns = (np.minimum(np.arange(n), n - np.arange(n)) for n in self._torus)
        self._spectrum = host_fft().rfft2(quadrant[..., rows[:, None], columns]).real

    def __call__(
        self, mass: Float[np.ndarray, "... types ny nx"]
    ) -> Float[np.ndarray, "... types ny nx"]:
        fft = host_fft()
        product = np.einsum("abij,...bij->...aij", self._spectrum, fft.rfft2(mass, self._torus))
        return fft.irfft2(product, self._torus)[..., : self._shape[0], : self._shape[1]]
