"""The approximate posterior that an LGCP's samplers start from, and draws of its field."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.backend import quickly_compiled
from spjax.inference.engine.laplace.search import maximise_marginal
from spjax.inference.engine.likelihood import Vector
from spjax.inference.first_order.kernel import compiled_form
from spjax.inference.latent.field.conditional import ConditionalField, gaussian_draw
from spjax.inference.latent.field.gaussian import GaussianField
from spjax.inference.latent.field.lattice import Axes, Lattice
from spjax.inference.latent.field.posterior import MOST_STEPS, FieldLikelihood, FieldPosterior
from spjax.inference.latent.field.propagation import conditioned
from spjax.inference.latent.field.ridge import Ridge, along_ridge
from spjax.inference.latent.field.sensitivity import Coordinates, cell_model
from spjax.inference.priors.defaults import Specification
from spjax.models.cox.covariances import Covariance
from spjax.simulation.latent.latent_field import LatentField, Spectra

_DRAWS = 400  # of the scale, for its upper quantile
_UPPER = 0.975  # the quantile of the scale that the torus must be wide enough for


class FieldApproximation(NamedTuple):
    """What `sp.fit` finds, on a sampler's lattice.

    Attributes:
        data: the sampler's, on a torus that has room for the scales that this posterior allows.
    """

    data: LatentField
    lattice: Lattice
    coordinates: Coordinates
    conditional: ConditionalField
    ridge: Ridge
    converged: bool

    @classmethod
    def of(cls, data: LatentField, axes: Axes, spec: Specification) -> "FieldApproximation":
        template = compiled_form(spec.parameters.template)
        parameters = eqx.tree_at(lambda tree: tree.template, spec.parameters, template)
        model = parameters.model(spec.start, smooth=False)
        lattice = Lattice.bucketed(model, data.counts, data.exposure, axes)
        likelihood = FieldLikelihood(parameters, [lattice])
        optimum = maximise_marginal(likelihood, (), {}, (spec.start, np.zeros(0)), MOST_STEPS)
        ridge = along_ridge(likelihood, optimum)

        draws = ridge.mixture.drawn(np.random.default_rng(0), _DRAWS)
        scales = [float(parameters.model(u).width) for u in draws]
        spectra = Spectra.of(model, *axes, float(np.quantile(scales, _UPPER)))
        (at_mode,) = likelihood.fields
        coordinates = Coordinates(parameters)
        cells = cell_model(lattice, coordinates, at_mode.value)
        conditional = ConditionalField(axes, coordinates.model(at_mode.value), cells, at_mode)
        data = data.on_torus(spectra)
        return cls(data, lattice, coordinates, conditional, ridge, optimum.converged)

    @property
    def at_mode(self) -> FieldPosterior:
        return self.conditional.posterior

    def unpadded(self, cells: Array) -> np.ndarray:
        ny, nx = self.data.counts.shape[1:]
        return np.asarray(cells)[..., :ny, :nx]

    @property
    def covariance(self) -> Covariance:
        return self.coordinates.model(self.at_mode.value).fields[0]

    @property
    def weight(self) -> Float[np.ndarray, "types ny nx"]:
        return self.unpadded(self.at_mode.state.sites.weight)

    def level_slopes(self) -> Float[np.ndarray, "types types ny nx"]:
        """The residual's derivative in a constant that is added to one type's prior mean."""
        prior = cell_model(self.lattice, self.coordinates, self.at_mode.value).prior
        field = conditioned(prior, self.at_mode.state.sites)
        return self.unpadded(quickly_compiled(_level_slopes, optimisation=1)(field))

    def drawn(self, rng: np.random.Generator, u: Vector) -> Float[np.ndarray, "types ny nx"]:
        """A field from the Gaussian that the mode's sites give under the parameters `u`.

        Its log expected counts are then given the mode's tilted laws. The Gaussian's right tail
        would put points all over empty ground.
        """
        cells = cell_model(self.lattice, self.coordinates, u)
        sites = self.at_mode.state.sites
        root = self.data.spectra.at(float(self.coordinates.model(u).width))
        draw = gaussian_draw(rng, cells, conditioned(cells.prior, sites), sites, root)
        trend_change = self.unpadded(cells.log_exposure - self.conditional.cells.log_exposure)
        return self.conditional.tilted(self.unpadded(draw) + trend_change) - trend_change


def _level_slopes(field: GaussianField) -> Float[Array, "types types ny nx"]:
    levels = jnp.eye(len(field.weight))[..., None, None]
    return -jax.lax.map(field.solve, levels * field.weight)
