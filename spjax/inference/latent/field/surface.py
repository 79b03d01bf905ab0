"""The posterior mean and standard deviation of an LGCP's field, in each cell."""

import numpy as np
from jaxtyping import Float

from spjax.geometry.observations import PatternGroup
from spjax.geometry.predictors import Predictors
from spjax.inference.first_order.data.quad_scheme import bare_quads
from spjax.inference.first_order.kernel import compiled_form
from spjax.inference.latent.field.lattice import Axes, lattice_of
from spjax.inference.latent.field.posterior import field_posterior
from spjax.inference.latent.field.sensitivity import Coordinates
from spjax.inference.latent.result import FittedField, LatentFit
from spjax.models.base import Model
from spjax.models.capabilities import HasLatentField
from spjax.models.frames import ModelFrame
from spjax.models.layout import Layout
from spjax.numerics.axis import Axis
from spjax.numerics.low_rank import dense

Map = Float[np.ndarray, "types ny nx"]


def field_surface(
    field: FittedField, model: Model, latent: LatentFit, group: PatternGroup, predictors: Predictors
) -> tuple[Axes, Map, Map]:
    """The lattice, the mean and the deviation. They are NaN where the likelihood has no area.

    The field is found at the estimates, and the delta method adds their errors to its variance.
    """
    assert isinstance(model, HasLatentField)
    x, y = axes = Axis(field.x), Axis(field.y)
    (quad,) = bare_quads([ModelFrame(group.patterns, predictors)])
    lattice = lattice_of(model, quad, 0, axes)
    value = np.r_[Layout(model).vector(), latent.effects]
    posterior = field_posterior(lattice, Coordinates(compiled_form(model)), value, None)
    slopes = np.asarray(posterior.slopes.field)
    from_estimates = (np.tensordot(dense(latent.covariance), slopes, 1) * slopes).sum(axis=0)
    deviation = np.sqrt(np.asarray(posterior.state.variance) + from_estimates)
    outside = np.where(lattice.exposure.area.any(axis=0), 0, np.nan)
    unpadded = np.s_[:, : len(y), : len(x)]
    return axes, (posterior.mean + outside)[unpadded], (deviation + outside)[unpadded]
