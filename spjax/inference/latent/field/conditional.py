"""An LGCP's field given its points, under the estimates: what a prediction with the field needs.

Expectation propagation's Gaussian gives the dependence between cells. It has too long a right
tail where a cell is empty, and the mean of exp(field) would follow that tail. So each cell's own
law is the *tilted* one: its cavity times its true Poisson likelihood.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.backend import quickly_compiled
from spjax._jax.compat import float64
from spjax.inference.engine.likelihood import Matrix
from spjax.inference.engine.rows import EXACT
from spjax.inference.first_order.data.quad_scheme import bare_quads
from spjax.inference.first_order.kernel import compiled_form
from spjax.inference.latent.field.covariance import Cells
from spjax.inference.latent.field.gaussian import GaussianField
from spjax.inference.latent.field.lattice import Axes, CellModel, lattice_of
from spjax.inference.latent.field.posterior import FieldPosterior, field_posterior
from spjax.inference.latent.field.propagation import Propagation, conditioned
from spjax.inference.latent.field.sensitivity import Coordinates, cell_model
from spjax.inference.latent.field.sites import Counts, Sites, tilted_nodes
from spjax.models.capabilities import HasLatentField
from spjax.models.frames import ModelFrame
from spjax.models.layout import Layout
from spjax.simulation.latent.latent_field import Spectra, unfolded

Map = Float[np.ndarray, "types ny nx"]

# Each cell's quantiles are kept at these normal scores, and are straight between and beyond them.
_SCORES = np.linspace(-4, 4, 33)
_NODES = 192  # under a cavity variance of 40 they are 0.2 apart, which resolves the Poisson wall
_CELLS_AT_ONCE = 1024
_TOLERANCE = 1e-6  # a residual's variance is a difference of near numbers


class Marginals(NamedTuple):
    """The law of each cell's field Z, and of its multiplier exp Z.

    Attributes:
        mean, variance: of Z.
        quantiles: of Z, at `_SCORES`.
        multiplier, multiplier_variance: the mean and the variance of exp Z.
        regression: the slope of exp Z on Z, which is Cov(Z, exp Z) / Var Z.
    """

    mean: Map
    variance: Map
    quantiles: Float[np.ndarray, "scores types ny nx"]
    multiplier: Map
    multiplier_variance: Map
    regression: Map

    def at_scores(self, scores: Map | float) -> Map:
        """Each cell's Z at the quantile where a standard normal variable has this value."""
        position = np.broadcast_to((scores - _SCORES[0]) / np.diff(_SCORES)[0], self.mean.shape)
        knot = np.clip(position, 0, len(_SCORES) - 2).astype(int)
        below, above = (np.take_along_axis(self.quantiles, knot[None] + k, 0)[0] for k in (0, 1))
        return below + (position - knot) * (above - below)


@dataclass(frozen=True, eq=False)
class ConditionalField:
    """Its methods take and give arrays on the lattice of `axes`, without the padding."""

    axes: Axes
    model: HasLatentField
    cells: CellModel
    posterior: FieldPosterior

    @classmethod
    def of(
        cls, model: HasLatentField, effects: np.ndarray, frame: ModelFrame, axes: Axes
    ) -> "ConditionalField":
        """For a `frame` of one pattern. The `effects` are those of the model's formula."""
        with float64():
            (quad,) = bare_quads([frame])
            lattice = lattice_of(model, quad, 0, axes)
            coordinates = Coordinates(compiled_form(model))
            value = np.r_[Layout(model).vector(), effects]
            posterior = field_posterior(lattice, coordinates, value, None)
            return cls(axes, model, cell_model(lattice, coordinates, value), posterior)

    @cached_property
    def slopes(self) -> Float[np.ndarray, "p types ny nx"]:
        """The derivatives of the field's mean in the working vector, and then in any effects."""
        return self._unpadded(self.posterior.slopes.field)

    def surface(self, covariance: Matrix) -> tuple[Map, Map]:
        """The field's mean and deviation, which are NaN where the likelihood has no area.

        The delta method adds the estimates' errors, of this `covariance`, to the deviation.
        """
        from_estimates = (np.tensordot(covariance, self.slopes, 1) * self.slopes).sum(axis=0)
        deviation = np.sqrt(self._variance + from_estimates)
        outside = np.where(self._unpadded(self.cells.counts.is_surveyed).any(axis=0), 0, np.nan)
        return self._unpadded(self.posterior.mean) + outside, deviation + outside

    @cached_property
    def marginals(self) -> Marginals:
        with float64():
            laws = quickly_compiled(_marginals, optimisation=1)(
                self.cells, self.posterior.state, self.cells.counts
            )
        return Marginals(*map(self._unpadded, laws))

    @cached_property
    def multiplier_without_a_point(self) -> Map:
        """The mean of exp Z, had the cell one point fewer."""
        with float64():
            counts = self.cells.counts
            fewer = replace(counts, points=jnp.maximum(counts.points - 1, 0))
            laws = quickly_compiled(_marginals, optimisation=1)(
                self.cells, self.posterior.state, fewer
            )
        return self._unpadded(Marginals(*laws).multiplier)

    def covariance_times(self, cells: Map) -> Map:
        """Σ `cells`, for the posterior covariance Σ = (C⁻¹ + W)⁻¹."""
        return self._solve(cells)[1]

    def residual_covariance_times(self, cells: Map) -> Map:
        """R `cells`. R = (C + W⁻¹)⁻¹ is the covariance of the counts less their posterior means."""
        return self._solve(self._unpadded(self._gaussian.weight) * cells)[0]

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Map]:
        """Draws of the field: the `marginals`, joined by the Gaussian's copula."""
        scale = float(self.model.width)
        with float64():
            root = Spectra.of(self.model, *self.axes, scale).at(scale)
        for _ in range(count):
            with float64():
                sites = self.posterior.state.sites
                draw = gaussian_draw(rng, self.cells, self._gaussian, sites, root)
            yield self.tilted(self._unpadded(draw))

    def tilted(self, draw: Map) -> Map:
        """A draw from the Gaussian, with each cell moved to the same quantile of its tilted law."""
        scores = (draw - self._unpadded(self.posterior.mean)) / np.sqrt(self._variance)
        return self.marginals.at_scores(scores)

    @cached_property
    def _variance(self) -> Map:
        with float64():
            return self._unpadded(self.posterior.state.variance)

    @cached_property
    def _gaussian(self) -> GaussianField:
        with float64():
            return conditioned(self.cells.prior, self.posterior.state.sites, _TOLERANCE)

    def _solve(self, right: Map) -> list[Map]:
        whole = self.cells.log_exposure.shape
        padded = np.pad(right, [(0, a - b) for a, b in zip(whole, right.shape, strict=True)])
        with float64():
            solved = quickly_compiled(_solve, optimisation=1)(self._gaussian, padded)
        return [self._unpadded(cells) for cells in solved]

    def _unpadded(self, cells: Array | np.ndarray) -> np.ndarray:
        x, y = self.axes
        return np.asarray(cells)[..., : len(y), : len(x)]


def gaussian_draw(
    rng: np.random.Generator,
    cells: CellModel,
    field: GaussianField,
    sites: Sites,
    root: Float[np.ndarray, "rows columns"],
) -> Cells:
    """A field from the Gaussian that the sites give. `root` is from `Spectra.at`."""
    types = len(sites.weight)
    white = rng.standard_normal((types, 2 * root.shape[0] - 2, 2 * root.shape[1] - 2))
    noise = rng.standard_normal(sites.weight.shape)
    return quickly_compiled(_matherons_rule, optimisation=1)(
        cells, field, sites, root, white, noise
    )


def _matherons_rule(
    cells: CellModel, field: GaussianField, sites: Sites, root: Array, white: Array, noise: Cells
) -> Cells:
    """A draw from the prior, moved by what noisy sites say of its error."""
    ny, nx = noise.shape[1:]
    on_torus = jnp.fft.irfft2(unfolded(root) * jnp.fft.rfft2(white), white.shape[1:])
    # The padding may reach beyond the torus. It has no weight, so any values serve there.
    correlated = jnp.pad(on_torus, ((0, 0), (0, ny), (0, nx)))[:, :ny, :nx]
    mixing = jnp.linalg.cholesky(field.covariance.matrix)
    eta = cells.prior.mean + jnp.tensordot(mixing, correlated, 1, precision=EXACT)
    slope = sites.slope_at(eta) + jnp.sqrt(field.weight) * noise
    return eta + field.covariance.times(field.solve(slope)) - cells.log_exposure


def _solve(field: GaussianField, right: Cells) -> tuple[Cells, Cells]:
    """(I + WC)⁻¹ `right`, and C times that."""
    solved = field.solve(right)
    return solved, field.covariance.times(solved)


def _marginals(cells: CellModel, state: Propagation, counts: Counts) -> tuple[Array, ...]:
    cavity_mean = cells.prior.eta(state.residual) - state.cavity * state.residual
    mode, _, offsets, _ = tilted_nodes(counts, cavity_mean, state.cavity)
    ends = mode + offsets[0], mode + offsets[-1]
    parts = counts, cavity_mean, state.cavity, cells.log_exposure, ends
    by_cell = jax.tree.map(jnp.ravel, parts)
    laws = jax.lax.map(lambda cell: _tilted(*cell), by_cell, batch_size=_CELLS_AT_ONCE)
    return tuple(part.T.reshape(*part.shape[1:], *cavity_mean.shape) for part in laws)


def _tilted(
    counts: Counts, mean: Array, variance: Array, log_exposure: Array, ends: tuple[Array, Array]
) -> tuple[Array, ...]:
    """One cell's `Marginals`, by the trapezium rule. Its cavity is for η = Z + `log_exposure`."""
    eta = jnp.linspace(*ends, _NODES)
    chance = jax.nn.softmax(counts.log_likelihood(eta) - (eta - mean) ** 2 / (2 * variance))
    field = eta - log_exposure
    multiplier = jnp.exp(field)
    field_error, multiplier_error = field - chance @ field, multiplier - chance @ multiplier
    field_variance = chance @ field_error**2
    below = jnp.clip(jnp.cumsum(chance) - chance / 2, 1e-12, 1 - 1e-12)
    return (
        chance @ field,
        field_variance,
        jnp.interp(_SCORES.view(), jax.scipy.special.ndtri(below), field),
        chance @ multiplier,
        chance @ multiplier_error**2,
        chance @ (field_error * multiplier_error) / field_variance,
    )
