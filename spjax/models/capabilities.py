"""What a model can state about itself. A method asks for one of these, and never for a family."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float, Int

from spjax._jax.arrays import namespace
from spjax.errors import InputError
from spjax.geometry.window import Window
from spjax.models.base import Model
from spjax.models.cox.covariances import Covariance
from spjax.models.cox.cumulants import CumulantSample, TreeDraws, log_gaussian_cumulant_sample
from spjax.models.determinantal.cumulants import unit_cumulant_sample
from spjax.models.determinantal.notes import MOST_REPULSIVE, NO_REPULSION
from spjax.models.gibbs.validity.verdict import Validity


class Simulator(abc.ABC):
    """What `HasSimulator.simulate` draws with. `sp.simulate` makes one and passes it in.

    Return the result of `poisson`, `clusters`, `log_gaussian` or `determinantal`. Or draw the
    points yourself, with `rng` and `intensity`, and return `patterns` of them.

    Attributes:
        rng: A NumPy generator, which the user's key has seeded.
        window: Where the points are wanted.
        n: How many patterns are wanted.

    Example:
        >>> class Transect(sp.HasSimulator):
        ...     def simulate(self, simulator: sp.Simulator):
        ...         x = simulator.rng.uniform(0, 10, (simulator.n, 20))
        ...         return simulator.patterns([np.c_[own, own] for own in x])
        >>> len(sp.simulate(key, Transect(1.0), window))
        20
    """

    rng: np.random.Generator
    window: Window
    n: int

    @abc.abstractmethod
    def intensity(self, xy: Float[np.ndarray, "m d"]) -> Float[np.ndarray, " m"]:
        """The model's exp(trend).

        Args:
            xy: Locations in the window, one to a row.

        Returns:
            Its value at each, and zero where a covariate is missing.
        """

    @abc.abstractmethod
    def poisson(self, scale: Any = 1.0) -> Any:
        """Draw Poisson patterns with intensity `scale` × exp(trend).

        Args:
            scale: One number, or one for each of the `n` patterns.

        Returns:
            The draw, for `simulate` to return.
        """

    @abc.abstractmethod
    def clusters(self, model: Any) -> Any:
        """Draw patterns of a cluster process, with mean intensity exp(trend).

        Args:
            model: The `Cluster` that gives the parents' intensity and the kernel.

        Returns:
            The draw, for `simulate` to return.
        """

    @abc.abstractmethod
    def log_gaussian(
        self,
        covariance: Covariance | Sequence[Covariance],
        mixing: Float[np.ndarray, "types types"],
    ) -> Any:
        """Draw log Gaussian Cox patterns, with mean intensity exp(trend).

        Args:
            covariance: That of some independent Gaussian fields, or a list with one for each.
            mixing: A square matrix, whose rows mix those fields into each type's. For one type it
                is `np.ones((1, 1))`.

        Returns:
            The draw, for `simulate` to return.
        """

    @abc.abstractmethod
    def determinantal(self, kernel: Covariance) -> Any:
        """Draw patterns of a determinantal process, with intensity exp(trend).

        Args:
            kernel: The correlation and its scale. Its variance is not read.

        Returns:
            The draw, for `simulate` to return.
        """

    @abc.abstractmethod
    def patterns(self, xy: Sequence[Float[np.ndarray, "m d"]]) -> Any:
        """Hand over points that you drew yourself, for a model without marks.

        Args:
            xy: A list of `n` arrays, with a row for each point. Points outside the window are left
                out.

        Returns:
            The draw, for `simulate` to return.
        """


class HasSimulator(Model):
    """The capability of a model that can be drawn directly, without a Markov chain.

    A subclass gives `simulate`. It then gets `sp.simulate` and, once it is fitted, envelopes and
    the bootstrap.

    Args:
        trend: The log intensity: a formula such as `"elev + x"`, a `Formula` with coefficients, or
            a module of one site. A number is a constant intensity, not its log.
        reference: For numeric marks, a sample of the distribution that the intensity is relative
            to. A fit that reads such marks takes the data's own by default.

    Example:
        >>> class GoodOrBadYear(sp.HasIntensity, sp.HasSimulator):
        ...     def simulate(self, simulator):
        ...         return simulator.poisson(simulator.rng.choice([0.5, 1.5], simulator.n))
        >>> len(sp.simulate(key, GoodOrBadYear(2.0), window, n=3))
        3
    """

    capability: ClassVar[str] = "a direct simulator"
    holders: ClassVar[str] = "Poisson and Cox"

    @abc.abstractmethod
    def simulate(self, simulator: Simulator) -> Any:
        """Draw `simulator.n` patterns. `sp.simulate` calls this.

        Args:
            simulator: It holds the window, the trend and the random numbers.

        Returns:
            The result of its `poisson`, `clusters`, `log_gaussian` or `patterns`.
        """


class HasIntensity(Model):
    """The capability of a model whose intensity is exp(trend).

    A subclass gives nothing more. It gets estimates of its trend by `CompositeLikelihood`, maps and
    residuals. Its points may be dependent, so it gets no standard errors: for those, derive from
    `HasPairCorrelation`, or add `HasSimulator` and use `sp.bootstrap`. `CompositeLikelihood`
    refuses a model with parameters outside its trend.

    Args:
        trend: The log intensity: a formula such as `"elev + x"`, a `Formula` with coefficients, or
            a module of one site. A number is a constant intensity, not its log.
        reference: For numeric marks, a sample of the distribution that the intensity is relative
            to. A fit that reads such marks takes the data's own by default.

    Example:
        >>> class TrendOnly(sp.HasIntensity):
        ...     pass
        >>> isinstance(TrendOnly("elev"), sp.CompositeLikelihood.needs)
        True
    """

    capability: ClassVar[str] = "the intensity in closed form"
    holders: ClassVar[str] = "Poisson and Cox"


class HasConditionalIntensity(Model):
    """The capability of a model whose conditional intensity is known: Poisson or Gibbs.

    The conditional intensity is the intensity at a location, given all the other points. Here it is
    exp(trend) times the factor of the model's `interaction`. Such a model gets `Pseudolikelihood`,
    `Logistic`, `MonteCarloMLE` and `sp.posterior`.

    A subclass with no `interaction` is taken to be Poisson. For a new Gibbs model, derive from
    `Interaction` instead, and pass that to `sp.Gibbs`.

    Args:
        trend: The log activity: a formula such as `"elev + x"`, a `Formula` with coefficients, or a
            module of one site. A number is a constant activity, not its log.
        reference: For numeric marks, a sample of the distribution that the intensity is relative
            to. A fit that reads such marks takes the data's own by default.

    Example:
        >>> models = sp.Poisson(), sp.Gibbs("1", sp.Strauss(0.5)), sp.Thomas()
        >>> [isinstance(model, sp.HasConditionalIntensity) for model in models]
        [True, True, False]
    """

    capability: ClassVar[str] = "a conditional intensity in closed form"
    holders: ClassVar[str] = "Poisson and Gibbs"
    remedy: ClassVar[str] = (
        "Add a hard core, or use sp.Geyer or sp.AreaInteraction for clustering; between types, "
        "sp.MultitypeGeyer."
    )

    def validity(self, dimension: int, **options: Any) -> Validity:
        """Whether a point process has these parameters. The options are those of `judge`."""
        if self.point_interaction is None:
            return Validity()
        least_mark = None if self.reference is None else self.reference[0]
        return self.point_interaction.validity(dimension, least_mark, **options)

    def defect(self, dimension: int) -> str:
        return self.validity(dimension, thorough=False).defect

    def doubt(self, dimension: int) -> str:
        return self.validity(dimension).doubt


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


class HasPairCorrelation(HasIntensity):
    """The capability of a model with an intensity and a pair correlation, as a Cox process has.

    The pair correlation g(r) is the density of pairs of points at distance r, over that of a
    Poisson process with the same intensity. Values above 1 mean clustering.

    A subclass declares its parameters, and gives `pair_correlation`, `width` and `matching`. It
    then gets `k_function` and the two-step methods, such as `MinimumContrast`, with standard errors
    for the trend. For its other parameters' errors, add `HasSimulator` and use `sp.bootstrap`. A
    `Cluster` or a `Covariance` is less to write, and gets more.

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> class Patchy(sp.HasPairCorrelation):
        ...     height: float = sp.parameter("positive")
        ...     scale: float = sp.parameter("positive", lengths=1)
        ...
        ...     @property
        ...     def width(self):
        ...         return self.scale
        ...
        ...     def pair_correlation(self, r):
        ...         return 1 + self.height * jnp.exp(-((r / self.scale) ** 2))
        ...
        ...     def matching(self, width, excess):
        ...         return self.replace(height=excess / (jnp.pi * width**2), scale=width)
        >>> print(f"{Patchy(4.0, height=2.0, scale=0.5).k_function(1.0):.2f}")
        4.68
    """

    capability: ClassVar[str] = "a pair correlation"
    holders: ClassVar[str] = "cluster and Cox"

    def __check_init__(self) -> None:
        if self.reference is not None:
            raise InputError("reference is for Poisson and Gibbs models with numeric marks.")

    @abc.abstractmethod
    def pair_correlation(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The pair correlation g(r), which is 1 for a Poisson process.

        Args:
            r: Distances, of any shape. A fit passes JAX arrays.

        Returns:
            g at each. A model that names its types has two leading axes over them.
        """

    @property
    @abc.abstractmethod
    def width(self) -> Float[Any, ""]:
        """About the distance over which g - 1 falls away."""

    @abc.abstractmethod
    def matching(self, width: Any, excess: Any) -> Self:
        """This model with rough values for its parameters, from which a fit starts.

        Args:
            width: About the distance over which g - 1 should fall away. It may be traced.
            excess: About what g - 1 should integrate to over the plane. It may be traced.

        Returns:
            A copy in which every parameter outside the trend has a value.
        """

    def by_types(self, values: Any, r: Any) -> Float[Any, "types types *n"]:
        """The values of g or K at `r`, with the two axes over types that one type leaves out."""
        return values.reshape(*[len(self.named_types) or 1] * 2, *np.shape(r))

    def cumulant_draws(self, rng: np.random.Generator, order: int, n: int) -> Any:
        """The random numbers of `cumulant_sample`, as a pytree."""
        raise NotImplementedError

    def cumulant_sample(self, draws: Any, codes: Int[Any, "order #n"]) -> CumulantSample:
        """A sample that integrates over the factorial cumulant of points with these types."""
        raise NotImplementedError

    @property
    def is_on_edge(self) -> bool:
        """Whether the parameters lie on the edge of the valid ones, where a fit has no slope."""
        return False

    def fit_limits(self) -> dict[str, tuple[float, float]]:
        """The range that a fit keeps any positive parameter in, apart from its width, by name."""
        return {}

    def unconstrained(self) -> Float[np.ndarray, " q"] | None:
        """For a family whose parameters constrain each other: free coordinates of a valid model
        near this one, which `constrained` takes to the working vector. Otherwise None."""
        return None

    def constrained(self, free: Float[Array, " q"]) -> Float[Array, " q"]:
        return free

    def k_function(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """Ripley's K(r): the integral of g over a disc of radius r.

        By default it is found numerically. Gauss–Legendre nodes in log(1 + s / width) stay dense
        where g changes, however large r is.

        Args:
            r: Distances, as a number or an array.

        Returns:
            K at each. A model that names its types has two leading axes over them.
        """
        xp = namespace(r, self.width)
        width = self.width / 4
        top = xp.log1p(xp.asarray(r) / width)[..., None] / 2
        s = width * xp.expm1(top * (_NODES + 1))
        excess = (self.pair_correlation(s) - 1) * s * (s + width) * top * _WEIGHTS.view()
        return math.pi * (r**2 + 2 * excess.sum(axis=-1))


class HasLatentField(HasPairCorrelation, HasSimulator):
    """The capability of a Cox process whose log intensities mix independent Gaussian fields.

    A subclass gives `fields` and `matrix`, beside the `pair_correlation`, `width` and `matching` of
    `HasPairCorrelation`. It then gets simulation, standard errors for all its parameters,
    `MonteCarloMLE`, and posteriors by `Hamiltonian`, `Langevin` or `Laplace`. For a new shape of
    correlation alone, derive from `Covariance` and pass that to `sp.LGCP`.

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.LGCP(4.0, sp.Exponential(variance=1.0, scale=0.5))
        >>> isinstance(model, sp.HasLatentField)
        True
        >>> covariance, mixing = model.fields
        >>> print(covariance.variance * mixing @ mixing.T, model.matrix)
        [[1.]] [[1.]]
    """

    capability: ClassVar[str] = "a latent Gaussian field"
    holders: ClassVar[str] = "log Gaussian Cox"

    @property
    @abc.abstractmethod
    def fields(self) -> tuple[Covariance, Float[np.ndarray, "types types"]]:
        """The independent fields' `Covariance`, and the matrix that mixes them into each type's."""

    @property
    @abc.abstractmethod
    def matrix(self) -> Float[Any, "types types"]:
        """The covariance matrix of the types' fields at one place."""

    def cumulant_draws(self, rng: np.random.Generator, order: int, n: int) -> TreeDraws:
        return TreeDraws.of(rng, order, n, is_path=False)

    def cumulant_sample(self, draws: TreeDraws, codes: Int[Any, "order #n"]) -> CumulantSample:
        xp = namespace(draws.parent)
        scales = xp.asarray([covariance.scale for covariance in self.each_field[0]])

        def log_g(r: Any) -> Any:
            return xp.log(xp.asarray(self.by_types(self.pair_correlation(r), r)))

        return log_gaussian_cumulant_sample(draws, log_g, scales, codes)

    @property
    def each_field(self) -> tuple[Sequence[Covariance], Float[np.ndarray, "types types"]]:
        """`fields`, with a covariance for each of them. They may then differ in their scale."""
        covariance, mixing = self.fields
        return [covariance] * len(mixing), mixing

    def check_one_scale(self, subject: str, remedy: str) -> None:
        """Refuse a family whose fields have scales of their own."""

    def simulate(self, simulator: Simulator) -> Any:
        return simulator.log_gaussian(*self.each_field)


class HasDeterminantalKernel(HasPairCorrelation, HasSimulator):
    """The capability of a process whose product densities are determinants of a kernel.

    The kernel is C(u, v) = √(λ(u) λ(v)) R(|u - v| / scale), where λ is exp(trend) and R is a
    correlation. So g = 1 - R², and the points repel (Lavancier, Møller & Rubak 2015).

    A subclass gives `kernel` and `matching`, and has one parameter outside its trend: the kernel's
    scale. It then gets g and K, simulation, the two-step methods and `SpectralLikelihood`, with
    standard errors. For a new shape of correlation alone, derive from `Covariance` and pass that
    to `sp.Determinantal`.

    Args:
        trend: The log of the intensity: a formula such as `"elev + x"`, a `Formula` with
            coefficients, or a module of one site. A number is a constant intensity, not its log.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.Determinantal(2.0, sp.Gaussian(scale=0.3))
        >>> isinstance(model, sp.SpectralLikelihood.needs)
        True
    """

    capability: ClassVar[str] = "a determinantal kernel"
    holders: ClassVar[str] = "determinantal"

    @property
    @abc.abstractmethod
    def kernel(self) -> Covariance:
        """The correlation R, with its scale and its spectral density. Its variance is not read."""

    @property
    def width(self) -> Float[Any, ""]:
        return self.kernel.scale

    def greatest_scale(self, intensity: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The scale up to which the process exists: there, intensity × scale² × ∫ R is 1.

        Args:
            intensity: The intensity; under a trend, the greatest in the window.

        Returns:
            The scale of the most repulsive process with this kernel.

        Example:
            >>> print(f"{sp.Determinantal('1', sp.Gaussian()).greatest_scale(100.0):.4f}")
            0.0564
        """
        return (intensity * float(self.kernel.spectral_density(np.zeros(())))) ** -0.5

    def pair_correlation(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        xp = namespace(r, self.width)
        correlation = self.kernel.correlation(xp.asarray(r) / self.width)
        return xp.maximum(1 - correlation**2, 0)

    def k_function(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        xp = namespace(r, self.width)
        t = xp.asarray(r) / self.width
        return self.width**2 * xp.maximum(math.pi * t**2 - self.kernel.squared_within(t), 0)

    def cumulant_draws(self, rng: np.random.Generator, order: int, n: int) -> CumulantSample:
        return unit_cumulant_sample(rng, self.kernel, order, n)

    def cumulant_sample(self, draws: CumulantSample, codes: Int[Any, "order #n"]) -> CumulantSample:
        weight = draws.weight * self.width ** (2 * len(codes) - 2)
        return CumulantSample(self.width * draws.offsets, weight)

    def meaning(self, name: str, end: str) -> str:
        return NO_REPULSION if end == "low" else MOST_REPULSIVE

    def simulate(self, simulator: Simulator) -> Any:
        return simulator.determinantal(self.kernel)


def has_cumulants(model: HasPairCorrelation) -> bool:
    """Whether it gives the higher moments that its own parameters' standard errors need."""
    return type(model).cumulant_sample is not HasPairCorrelation.cumulant_sample


def has_independent_points(model: Model) -> bool:
    """Whether the model is Poisson: its conditional intensity depends on no other point."""
    return isinstance(model, HasConditionalIntensity) and model.point_interaction is None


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


def with_rough_clusters(model: Model, area: float) -> Model:
    """`model`, with a start from its window's area if a pair correlation lacks any value."""
    if isinstance(model, HasPairCorrelation) and model.unset():
        return model.matching(math.sqrt(area) / 10, area / 20)
    return model
