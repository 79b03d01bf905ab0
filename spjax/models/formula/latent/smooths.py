"""Penalised splines (Eilers & Marx 1996), and Matérn fields on a lattice of knots."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace
from spjax.geometry.covariates import Sites
from spjax.models.cox.covariances import matern
from spjax.models.formula.expression import Evaluator, Node
from spjax.models.formula.latent.base import Kind, LatentTerm
from spjax.models.formula.latent.knots import Knots, Local, tensor_product
from spjax.numerics.low_rank import AnyMatrix

_MARGIN = 0.1  # of a variable's range; a prediction further out gets a warning
_NUGGET = 1e-6  # keeps the correlation matrix positive definite


def matern_correlations(lags: Float[Any, " n"], smoothness: float) -> Float[Any, " n"]:
    """At lags in units of the scale."""
    return matern(math.sqrt(2 * smoothness) * lags, smoothness)


@dataclass(frozen=True, eq=False)
class OnKnots(LatentTerm):
    """A function of some `inputs`, which is multiplied by `by` if that is not None."""

    inputs: tuple[Node, ...]
    labels: tuple[str, ...]
    knots: tuple[Knots, ...]
    by: Node | None

    @property
    def width(self) -> int:
        return math.prod(axis.size for axis in self.knots)

    def _above_low(self, value: Evaluator) -> list[Any]:
        return [value(node, axis.low) for node, axis in zip(self.inputs, self.knots, strict=True)]

    def local(self, sites: Sites) -> Local:
        value = Evaluator(sites)
        index, weight = tensor_product(self.knots, self._above_low(value))
        return Local(index, weight if self.by is None else weight * value(self.by)[..., None])

    def doubt(self, sites: Sites) -> str:
        value = Evaluator(sites)
        acts = True if self.by is None else value(self.by) != 0
        return self.doubt_at(self._above_low(value), acts)

    def doubt_at(self, above_low: list[Any], acts: Any = True) -> str:
        for label, axis, above in zip(self.labels, self.knots, above_low, strict=True):
            outside = acts & (np.abs(above / (axis.high - axis.low) - 0.5) > 0.5 + _MARGIN)
            if axis.kind != "cyclic" and np.any(outside):
                how = "is a straight line" if isinstance(self, Smooth) else "keeps its last value"
                return (
                    f"{self.name} was fitted with {label} from {axis.low:.6g} to {axis.high:.6g}, "
                    f"and some predictions lie well outside. There it {how}, which no data support."
                )
        return ""


@dataclass(frozen=True, eq=False)
class Smooth(OnKnots):
    """The part of a spline that bends. Its straight part is among the formula's own terms.

    Its effects are independent, with one sd: about the root mean square of the curve over the
    window. The curve is orthogonal there to the constant and to the straight part.

    Attributes:
        bends: from the effects to the splines' coefficients.
        straight: each coefficient of the straight part, with its input, or -1 for the constant.
        centres: the inputs' means, at which the straight part is zero.
    """

    bends: Float[np.ndarray, "width size"]
    straight: tuple[tuple[str, int], ...]
    centres: tuple[float, ...]

    @property
    def transform(self) -> Float[np.ndarray, "width size"]:
        return self.bends

    @property
    def parameters(self) -> dict[str, Kind]:
        return {f"sd[{self.name}]": "sd"}

    def coloured(
        self, variances: Float[Any, " 1"], white: Float[Any, " size"]
    ) -> Float[AnyArray, "..."]:
        return variances[0] * white


@dataclass(frozen=True, eq=False)
class MaternField(OnKnots):
    """A stationary Gaussian field. Its effects are its values at the knots."""

    smoothness: float

    @property
    def parameters(self) -> dict[str, Kind]:
        return {f"sd[{self.name}]": "sd", f"scale[{self.name}]": "scale"}

    @property
    def spacing(self) -> float:
        return max(axis.step for axis in self.knots)

    @property
    def extent(self) -> float:
        return math.hypot(*(axis.high - axis.low for axis in self.knots))

    @property
    def start(self) -> list[float]:
        return [0.5, math.sqrt(self.spacing * self.extent / 2)]

    @cached_property
    def _lags(self) -> tuple[Float[np.ndarray, " size"], np.ndarray]:
        """Each lag's length, and the lag between each two knots."""
        shape = [axis.size for axis in self.knots]
        place = np.indices(shape).reshape(len(shape), -1)
        lengths = np.linalg.norm(place.T * [axis.step for axis in self.knots], axis=1)
        between = np.ravel_multi_index(tuple(np.abs(place[:, :, None] - place[:, None])), shape)
        return lengths, np.asarray(between)

    @property
    def lags(self) -> Float[np.ndarray, " size"]:
        return self._lags[0]

    @property
    def distinct_covariances(self) -> int:
        return self.size

    def covariance_matrix(self, distinct: Float[np.ndarray, " size"], like: AnyMatrix) -> AnyMatrix:
        return distinct[self._lags[1]]

    def coloured(self, variances: Float[Any, " 2"], white: Float[Any, " size"]) -> Any:
        xp = namespace(variances, white)
        correlation = matern_correlations(self.lags / variances[1], self.smoothness)[self._lags[1]]
        nugget = max(_NUGGET, 1e3 * float(xp.finfo(correlation.dtype).eps))
        return variances[0] * (xp.linalg.cholesky(correlation + nugget * xp.eye(self.size)) @ white)
