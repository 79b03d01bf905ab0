"""How a posterior is sampled. Each object holds one sampler's options."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from spjax.errors import InputError, check_choice, check_count, check_number
from spjax.models.capabilities import HasConditionalIntensity, HasLatentField, Needs
from spjax.models.cox.cluster import Cluster


@dataclass(frozen=True, kw_only=True)
class Hamiltonian:
    """The default for an LGCP: blackjax's HMC on field and parameters together.

    Its coordinates come from the Laplace approximation, and are centred at the frequencies that
    the data decide and whitened at the rest.

    Args:
        leapfrog: the gradients in one path. By default there are from 16 to 64, by the data.
    """

    leapfrog: int | None = None

    needs: ClassVar[Needs] = HasLatentField

    def __post_init__(self) -> None:
        if self.leapfrog is not None:
            check_count("leapfrog", self.leapfrog, least=2)


@dataclass(frozen=True, kw_only=True)
class Langevin:
    """The papers' sampler for an LGCP (Møller & Waagepetersen 2001, §6.2.3). It mixes slowly.

    The whitened field and the trend each take a truncated Langevin step, and each covariance
    parameter a random-walk step.

    Args:
        truncation: the most that a cell's expected count adds to a gradient. By default it is
            twice the largest count, plus 10.
        thin: the scans for each draw.
    """

    truncation: float | None = None
    thin: int = 10

    needs: ClassVar[Needs] = HasLatentField

    def __post_init__(self) -> None:
        check_count("thin", self.thin)
        if self.truncation is not None:
            check_number("truncation", self.truncation)


@dataclass(frozen=True, kw_only=True)
class Laplace:
    """The quick option for an LGCP: independent draws from a Gaussian approximation."""

    needs: ClassVar[Needs] = HasLatentField


@dataclass(frozen=True, kw_only=True)
class ParentUpdates:
    """The sampler for a cluster model: births, deaths and moves of its parents.

    Args:
        margin: how far beyond the window's frame parents may lie. By default it is enough for
            nearly all their offspring.
    """

    margin: float | None = None

    needs: ClassVar[Needs] = Cluster

    def __post_init__(self) -> None:
        if self.margin is not None:
            check_number("margin", self.margin)


@dataclass(frozen=True, kw_only=True)
class Exchange:
    """The sampler for a Gibbs model. Each proposal is weighed with a pattern simulated under it.

    Args:
        ratio: how the unknown constants are cancelled. `"exchange"` is Murray's algorithm and
            `"auxiliary"` that of Møller et al. (2006). `"importance"` is Bognar's (2005) estimate
            of their ratio, which is approximate.
        inner: `"perfect"` simulation, which is exact; or a long `"chain"` from the data, which is
            approximate. By default it is the first if that coalesces quickly.
        sweeps: the inner chain's length. By default it is three autocorrelation times.
        samples: the patterns behind an importance ratio. The default is 16.
        edge, border: `"none"`, `"border"` or `"periodic"`, as for `MonteCarloMLE`.
    """

    ratio: Literal["exchange", "auxiliary", "importance"] = "exchange"
    inner: Literal["perfect", "chain"] | None = None
    sweeps: int | None = None
    samples: int | None = None
    edge: Literal["none", "border", "periodic"] = "none"
    border: float | None = None

    needs: ClassVar[Needs] = HasConditionalIntensity

    def __post_init__(self) -> None:
        check_choice("ratio", self.ratio, ("exchange", "auxiliary", "importance"))
        check_choice("edge", self.edge, ("none", "border", "periodic"))
        if self.inner is not None:
            check_choice("inner", self.inner, ("perfect", "chain"))
        for name in ("sweeps", "samples"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.inner == "perfect" if self.ratio == "importance" else self.samples is not None:
            raise InputError('ratio="importance" takes samples, and always runs an inner chain.')
        if self.border is not None and self.edge != "border":
            raise InputError('border is for edge="border". Leave it out.')
