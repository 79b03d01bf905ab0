"""Neyman–Scott and shot-noise processes (Møller & Waagepetersen 2001, §6.1 and §6.4)."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from spjax._jax.arrays import AnyArray, namespace
from spjax._jax.compat import float64
from spjax.errors import InputError
from spjax.models.capabilities import HasPairCorrelation, HasSimulator, Simulator
from spjax.models.cox.cumulants import CumulantSample, directions
from spjax.models.cox.kernels import Kernel, tabulate
from spjax.models.cox.notes import POISSON_LIMIT, TOO_NARROW, TOO_WIDE
from spjax.models.parameters import declarations, parameter, positive

_TABLES: dict[tuple[Any, ...], Kernel] = {}


class HeldParents(NamedTuple):
    """The parents that a chain holds. Of infinitely many, those are all but the faintest.

    Attributes:
        in_kappa: their intensity, over kappa.
        share: that of the offspring which are theirs. The rest are taken as Poisson.
        log_weights: where the faintest are left out, the log weight that each of `HELD_TAILS` of
            the others exceed.
    """

    in_kappa: float
    share: float = 1.0
    log_weights: np.ndarray | None = None


# Minus the logs of shares, at which a law of weights is tabulated.
HELD_TAILS = np.linspace(0, 25, 2048)


class Cluster(HasPairCorrelation, HasSimulator):
    """The base of cluster processes: offspring scattered around unseen Poisson parents.

    The trend is the log intensity of the offspring, so a cluster at u has exp(trend(u)) / κ points
    on average. A fit estimates the trend, κ and the clusters' width.

    A subclass declares that width as the parameter `scale`, and gives `offspring_density`. It then
    gets g and K, simulation, the two-step methods with standard errors, `MonteCarloMLE` and
    posteriors. `radius_at`, `sibling_density` and `siblings_within` are tabulated from the density,
    so any further field must be static. To estimate one, give those three too.

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        kappa: The parents' intensity, κ.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> class Biweight(sp.Cluster):
        ...     scale: float = sp.parameter("positive", lengths=1)
        ...
        ...     def offspring_density(self, squared):
        ...         return 3 / jnp.pi * jnp.maximum(1 - squared, 0) ** 2
        >>> print(f"{Biweight(4.0, kappa=0.5, scale=0.6).pair_correlation(0.0):.1f}")
        4.2
    """

    kappa: Float[Any, ""] = parameter(positive, high=POISSON_LIMIT, lengths=-2)

    capability: ClassVar[str] = "parents with offspring"
    holders: ClassVar[str] = "cluster"
    width_name: ClassVar[str] = "scale"
    # Whether the offspring's density has derivatives in the width.
    smooth: ClassVar[bool] = True

    def offspring_density(self, squared: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The density of the vector from a parent to a child. Its integral over the plane is 1.

        Args:
            squared: The vectors' squared lengths, in units of the width.

        Returns:
            The density at each.
        """
        raise InputError(
            f"A {self.title} gives no offspring_density, which this needs. Add it, or fit by "
            "sp.MinimumContrast with radius_at, sibling_density and siblings_within."
        )

    @property
    def table(self) -> Kernel:
        """The kernel, integrated numerically, for a family that gives no closed forms."""
        fields = {field.name for field in dataclasses.fields(self)}
        shape = sorted(fields - {"trend", "reference", "kappa", self.width_name})
        for name in shape:
            if name in declarations(type(self)):
                raise InputError(
                    f"The shape of a {self.title} depends on {name}, so it cannot be tabulated. "
                    "Make that a static field, or give radius_at, sibling_density and "
                    "siblings_within."
                )
        key = type(self), *(getattr(self, name) for name in shape)
        if key not in _TABLES:
            with float64():
                _TABLES[key] = _normalised_table(self)
        return _TABLES[key]

    def radius_at(self, share: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The quantile function of a child's distance from its parent.

        Args:
            share: Shares of the offspring, as a NumPy array.

        Returns:
            The distance within which each share falls, in units of the width.
        """
        return self.table.radius_at(share)

    def sibling_density(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The density of the vector between two siblings.

        Args:
            t: The vectors' lengths, in units of the width.

        Returns:
            The density at each.
        """
        return self.table.sibling_density(t)

    def siblings_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        """The distribution function of the distance between two siblings.

        Args:
            t: Distances, in units of the width.

        Returns:
            The probability that two siblings are within each.
        """
        return self.table.siblings_within(t)

    def __check_init__(self) -> None:
        if "constraint" not in declarations(type(self)).get(self.width_name, {}):
            raise InputError(
                f"{type(self).__name__} needs its clusters' width as a field: "
                f'{self.width_name}: float = sp.parameter("positive", lengths=1).'
            )

    def meaning(self, name: str, end: str) -> str:
        if name == self.width_name:
            return TOO_NARROW if end == "low" else TOO_WIDE
        return super().meaning(name, end)

    def simulate(self, simulator: Simulator) -> Any:
        return simulator.clusters(self)

    def offspring_within(self, t: Float[Any, ""]) -> Float[Any, ""]:
        """The share of a parent's offspring within `t` of it."""
        shares = np.linspace(0, 1, 4097)[:-1]
        return namespace(t).interp(t, self.radius_at(shares), shares, right=1.0)

    @property
    def weight_law(self) -> tuple[float, float] | None:
        """The shape and scale of the gamma law of `weights`, or None if they are all 1."""
        return None

    def weights(self, rng: np.random.Generator, n: int, *, size_biased: bool) -> Any:
        """Each cluster's mean size, relative to the overall mean.

        With `size_biased`, the clusters are those of points picked at random.
        """
        if self.weight_law is None or not n:
            return np.ones(n)
        shape, scale = self.weight_law
        return rng.gamma(shape + size_biased, scale, n)

    @property
    def parent_intensity(self) -> float:
        return float(self.kappa)

    @property
    def held_parents(self) -> HeldParents:
        return HeldParents(self.parent_intensity / float(self.kappa))

    def held_weights(self, rng: np.random.Generator, n: int) -> Any:
        table = self.held_parents.log_weights
        if table is None:
            return self.weights(rng, n, size_biased=False)
        return np.exp(np.interp(rng.standard_exponential(n), HELD_TAILS, table))

    @property
    def excess(self) -> Float[Any, ""]:
        """The integral of g - 1 over the plane."""
        return self.cumulant_integral(2)

    @property
    def width(self) -> Float[Any, ""]:
        return getattr(self, self.width_name)

    def pair_correlation(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return 1 + self.excess * self.sibling_density(r / self.width) / self.width**2

    def k_function(self, r: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return math.pi * r**2 + self.excess * self.siblings_within(r / self.width)

    def matching(self, width: Any, excess: Any) -> Self:
        return self.replace(kappa=1 / excess, **{self.width_name: width / 2}).started()

    def steps(self, rng: np.random.Generator, n: int) -> Float[np.ndarray, "n 2"]:
        """Vectors from parents to offspring."""
        return (float(self.width) * self.radius_at(rng.random(n)) * directions(rng, n)).T

    def cumulant_draws(self, rng: np.random.Generator, order: int, n: int) -> Float[Any, "k 2 n"]:
        """The vectors from one child to its siblings, in units of the width."""
        steps = self.radius_at(rng.random(order * n)) * directions(rng, order * n)
        steps = steps.reshape(2, order, n).swapaxes(0, 1)
        return steps[1:] - steps[0]

    def cumulant_sample(self, draws: Any, codes: Int[Any, "order #n"]) -> CumulantSample:
        offsets = namespace(draws).pad(draws * self.width, ((1, 0), (0, 0), (0, 0)))
        return CumulantSample(offsets, self.cumulant_integral(len(codes)))

    def cumulant_integral(self, order: int) -> Float[Any, ""]:
        """The integral of the cumulant density, around one of its points. For pairs it is `excess`.

        It is E wᵐ / κᵐ, where m is `order` - 1, and w is the weight of a random point's cluster.
        """
        return self.kappa ** (1 - order)


def _normalised_table(model: Cluster) -> Kernel:
    table = tabulate(lambda t: model.offspring_density(t**2))
    if abs(table.integral - 1) > 1e-3:
        raise InputError(
            f"The offspring_density of a {model.title} integrates to {table.integral:.6g} over the "
            "plane, and not to 1. Divide it by that."
        )
    return table


class Thomas(Cluster):
    """Gaussian clusters: g(r) = 1 + exp(-r² / 4σ²) / (4πκσ²) (Møller 2008, §3.3).

    Unseen Poisson parents each have exp(trend) / κ offspring on average. A fit estimates the trend,
    `kappa` and `sigma`.

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        kappa: The parents' intensity, κ.
        sigma: The standard deviation of a child's offset from its parent, along each axis.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.Thomas(4.0, kappa=0.5, sigma=0.25)  # 8 points in a cluster
        >>> print(model.pair_correlation(np.array([0, 0.5, 2])).round(2))
        [3.55 1.94 1.  ]
        >>> list(sp.fit(sp.Thomas(), seedlings).params)
        ['Intercept', 'kappa', 'sigma']
    """

    sigma: Float[Any, ""] = parameter(positive, lengths=1)

    width_name: ClassVar[str] = "sigma"

    def radius_at(self, share: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.sqrt(-2 * np.log1p(-share))

    def offspring_density(self, squared: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return namespace(squared).exp(-squared / 2) / (2 * math.pi)

    def offspring_within(self, t: Float[Any, ""]) -> Float[Any, ""]:
        return -namespace(t).expm1(-(t**2) / 2)

    def sibling_density(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return namespace(t).exp(-(t**2) / 4) / (4 * math.pi)

    def siblings_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return -namespace(t).expm1(-(t**2) / 4)


class MaternCluster(Cluster):
    """Clusters whose offspring are uniform in a disc around each unseen Poisson parent.

    A fit estimates the trend, `kappa` and `radius`. `MonteCarloMLE` does not serve it.

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        kappa: The parents' intensity, κ.
        radius: The disc's radius. Beyond twice this, g is 1.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.MaternCluster(4.0, kappa=0.5, radius=0.5)
        >>> print(model.pair_correlation(np.array([0, 0.5, 1])).round(2))
        [3.55 2.   1.  ]
    """

    radius: Float[Any, ""] = parameter(positive, lengths=1)

    width_name: ClassVar[str] = "radius"
    smooth: ClassVar[bool] = False

    @property
    def title(self) -> str:
        return "Matérn cluster process"

    def radius_at(self, share: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.sqrt(share)

    def offspring_density(self, squared: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return (squared <= 1) / math.pi

    def offspring_within(self, t: Float[Any, ""]) -> Float[Any, ""]:
        return namespace(t).minimum(t**2, 1)

    def _lens(self, t: Float[AnyArray, "..."] | float) -> tuple[Any, Any, Any]:
        """The cosine, the sine and the half angle of the lens where two unit discs overlap."""
        xp = namespace(t)
        z = xp.where(t < 2, t / 2, 0)
        return z, xp.sqrt(1 - z**2), xp.arccos(z)

    def sibling_density(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        cosine, sine, angle = self._lens(t)
        return (t < 2) * 2 * (angle - cosine * sine) / math.pi**2

    def siblings_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        cosine, sine, angle = self._lens(t)
        part = (4 * cosine**2 - 1) * angle - cosine * sine * (1 + 2 * cosine**2)
        return 1 + (t < 2) * 2 * part / math.pi


class Cauchy(Cluster):
    """Clusters with a heavy tail: the offspring's density goes as (1 + r² / scale²)^(-3/2).

    A fit estimates the trend, `kappa` and `scale`.

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        kappa: The parents' intensity, κ.
        scale: The clusters' width. Half the offspring lie within √3 times this of their parent.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.Cauchy(4.0, kappa=0.5, scale=0.25)
        >>> print(model.pair_correlation(np.array([0, 0.5, 2])).round(2))
        [2.27 1.45 1.02]
    """

    scale: Float[Any, ""] = parameter(positive, lengths=1)

    @property
    def title(self) -> str:
        return "Cauchy cluster process"

    def radius_at(self, share: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.sqrt(share * (2 - share)) / (1 - share)

    def offspring_density(self, squared: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return 1 / (2 * math.pi * (1 + squared) * namespace(squared).sqrt(1 + squared))

    def offspring_within(self, t: Float[Any, ""]) -> Float[Any, ""]:
        return 1 - (1 + t**2) ** -0.5

    def sibling_density(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        return (1 + t**2 / 4) ** -1.5 / (8 * math.pi)

    def siblings_within(self, t: Float[Any, "*n"]) -> Float[Any, "*n"]:
        xp = namespace(t)
        return -xp.expm1(-xp.log1p(t**2 / 4) / 2)
