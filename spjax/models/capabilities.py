"""What a model can state about itself. A method asks for one of these, and never for a family."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float

from spjax._jax.arrays import namespace
from spjax.errors import InputError
from spjax.geometry.window import Window
from spjax.models.base import Model
from spjax.models.cox.covariances import Covariance
from spjax.models.cox.cumulants import CumulantSample, log_gaussian_cumulant_sample
from spjax.models.gibbs.validity.verdict import Validity


class Simulator(abc.ABC):
    """What `HasSimulator.simulate` draws with. Return the result of one of its methods.

    Attributes:
        rng: a NumPy generator, which the user's key has seeded.
        window: where the points are wanted.
        n: how many patterns are wanted.
    """

    rng: np.random.Generator
    window: Window
    n: int

    @abc.abstractmethod
    def intensity(self, xy: Float[np.ndarray, "m d"]) -> Float[np.ndarray, " m"]:
        """exp(trend) at locations in the window, and zero where a covariate is missing."""

    @abc.abstractmethod
    def poisson(self, scale: Any = 1.0) -> Any:
        """Poisson patterns, each with the intensity times its own `scale`."""

    @abc.abstractmethod
    def clusters(self, model: Any) -> Any:
        """Patterns of a `Cluster` model."""

    @abc.abstractmethod
    def log_gaussian(self, covariance: Covariance, mixing: Float[np.ndarray, "types types"]) -> Any:
        """Patterns whose log intensities mix independent Gaussian fields of this covariance."""

    @abc.abstractmethod
    def patterns(self, xy: Sequence[Float[np.ndarray, "m d"]]) -> Any:
        """Your own `n` arrays of points. Those outside the window are left out."""


class HasSimulator(Model):
    """A model that can be drawn directly, which envelopes and bootstraps need."""

    capability: ClassVar[str] = "a direct simulator"
    holders: ClassVar[str] = "Poisson and Cox"

    @abc.abstractmethod
    def simulate(self, simulator: Simulator) -> Any:
        """Draw `simulator.n` patterns. `sp.simulate` calls this."""


class HasIntensity(Model):
    """A model whose intensity is exp(trend). It gets composite likelihood, maps and residuals."""

    capability: ClassVar[str] = "the intensity in closed form"
    holders: ClassVar[str] = "Poisson and Cox"


class HasConditionalIntensity(Model):
    """A model whose conditional intensity is exp(trend) times the factor of any `interaction`."""

    capability: ClassVar[str] = "a conditional intensity in closed form"
    holders: ClassVar[str] = "Poisson and Gibbs"
    remedy: ClassVar[str] = "Add a hard core, or use sp.Geyer or sp.AreaInteraction for clustering."

    def validity(self, dimension: int, **options: Any) -> Validity:
        """Whether a point process has these parameters. The options are those of `judge`."""
        if self.interaction is None:
            return Validity()
        least_mark = None if self.reference is None else self.reference[0]
        return self.interaction.validity(dimension, least_mark, **options)

    def defect(self, dimension: int) -> str:
        return self.validity(dimension, thorough=False).defect

    def doubt(self, dimension: int) -> str:
        return self.validity(dimension).doubt


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


class HasPairCorrelation(HasIntensity):
    """A model with an intensity and a pair correlation, as every Cox process has."""

    capability: ClassVar[str] = "a pair correlation"
    holders: ClassVar[str] = "cluster and Cox"

    def __check_init__(self) -> None:
        if self.reference is not None:
            raise InputError("reference is for Poisson and Gibbs models with numeric marks.")

    @abc.abstractmethod
    def pair_correlation(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """g(r)."""

    @property
    @abc.abstractmethod
    def width(self) -> Float[Any, ""]:
        """About the distance over which g - 1 falls away."""

    @abc.abstractmethod
    def matching(self, width: Any, excess: Any) -> Self:
        """This model with every parameter set so that g - 1 has about this width and integral."""

    def by_types(self, values: Any, r: Any) -> Float[Any, "types types *n"]:
        """The values of g or K at `r`, with the two axes over types that one type leaves out."""
        return values.reshape(*[len(self.named_types) or 1] * 2, *np.shape(r))

    def cumulant_sample(self, rng: np.random.Generator, codes: np.ndarray) -> CumulantSample | None:
        """A sample that integrates over the factorial cumulant of order `len(codes)`, if known.

        Args:
            codes: each point's type, shape (order, n).
        """
        return None

    @property
    def is_on_edge(self) -> bool:
        """Whether the parameters lie on the edge of the valid ones, where a fit has no slope."""
        return False

    def unconstrained(self) -> Float[np.ndarray, " q"] | None:
        """For a family whose parameters constrain each other: free coordinates of a valid model
        near this one, which `constrained` takes to the working vector. Otherwise None."""
        return None

    def constrained(self, free: Float[Array, " q"]) -> Float[Array, " q"]:
        return free

    def k_function(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """K(r), the integral of g over a disc of radius r.

        Gauss–Legendre nodes in log(1 + s / width) stay dense where g changes, however large r is.
        """
        xp = namespace(r, self.width)
        width = self.width / 4
        top = xp.log1p(xp.asarray(r) / width)[..., None] / 2
        s = width * xp.expm1(top * (_NODES + 1))
        excess = (self.pair_correlation(s) - 1) * s * (s + width) * top * _WEIGHTS
        return math.pi * (r**2 + 2 * excess.sum(axis=-1))


class HasLatentField(HasPairCorrelation, HasSimulator):
    """A Cox process whose log intensity, for each type, is a mix of independent Gaussian fields."""

    capability: ClassVar[str] = "a latent Gaussian field"
    holders: ClassVar[str] = "log Gaussian Cox"

    @property
    @abc.abstractmethod
    def fields(self) -> tuple[Covariance, Float[np.ndarray, "types types"]]:
        """The fields' covariance, and the matrix that mixes them."""

    @property
    @abc.abstractmethod
    def matrix(self) -> Float[Any, "types types"]:
        """The fields' covariance matrix at one place."""

    def cumulant_sample(self, rng: np.random.Generator, codes: np.ndarray) -> CumulantSample:
        covariance, mixing = self.fields
        return log_gaussian_cumulant_sample(rng, covariance, mixing @ mixing.T, codes)

    def simulate(self, simulator: Simulator) -> Any:
        return simulator.log_gaussian(*self.fields)


def has_independent_points(model: Model) -> bool:
    """Whether the model is Poisson: its conditional intensity depends on no other point."""
    return isinstance(model, HasConditionalIntensity) and model.interaction is None


# A capability, or several of which any one will do.
Needs = type[Model] | tuple[type[Model], ...]


def require(model: Model, needs: Needs, subject: str, remedy: str = "") -> None:
    """Refuse a model that has none of the capabilities, and name them."""
    if isinstance(model, needs):
        return
    missing = dict.fromkeys(needs if isinstance(needs, tuple) else [needs])
    words = " or ".join(f"{need.capability} (as {need.holders} models have)" for need in missing)
    classes = " or ".join(f"sp.{need.__name__}" for need in missing)
    remedy = remedy or f"A family gives it by deriving from {classes}."
    raise InputError(f"{subject} needs {words}, which a {model.title} does not have. {remedy}")
