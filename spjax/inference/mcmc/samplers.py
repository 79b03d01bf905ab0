"""How a posterior is sampled. Each object holds one sampler's options."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from spjax.errors import InputError, check_choice, check_count, check_number
from spjax.models.capabilities import HasConditionalIntensity, HasLatentField, Needs
from spjax.models.cox.cluster import Cluster


@dataclass(frozen=True, kw_only=True)
class Hamiltonian:
    """The default sampler for an LGCP: Hamiltonian Monte Carlo on field and parameters together.

    Its coordinates come from the Laplace approximation, and are centred at the frequencies that the
    data decide and whitened at the rest. Pass it to `sp.posterior` as `sampler=`.

    Args:
        leapfrog: The gradients in one path, at least 2. By default there are from 14 to 48, by the
            data.

    Example:
        >>> sp.Hamiltonian(leapfrog=32)
        Hamiltonian(leapfrog=32)
    """

    leapfrog: int | None = None

    needs: ClassVar[Needs] = HasLatentField

    def __post_init__(self) -> None:
        if self.leapfrog is not None:
            check_count("leapfrog", self.leapfrog, least=2)


@dataclass(frozen=True, kw_only=True)
class Langevin:
    """The truncated Langevin sampler for an LGCP (Møller & Waagepetersen 2001, §6.2.3).

    The whitened field and the trend each take a truncated Langevin step, and each covariance
    parameter a random-walk step. It mixes slowly, and is a baseline for `Hamiltonian`. Pass it to
    `sp.posterior` as `sampler=`.

    Args:
        truncation: The most that a cell's expected count adds to a gradient. By default it is twice
            the largest count, plus 10.
        thin: The scans for each draw.

    Example:
        >>> sp.Langevin(thin=20)
        Langevin(truncation=None, thin=20)
    """

    truncation: float | None = None
    thin: int = 10

    needs: ClassVar[Needs] = HasLatentField

    def __post_init__(self) -> None:
        check_count("thin", self.thin)
        if self.truncation is not None:
            check_number("truncation", self.truncation)


@dataclass(frozen=True, kw_only=True)
class ParentUpdates:
    """The sampler for a cluster model: births, deaths and moves of its parents.

    It is the default in `sp.posterior`; pass it as `sampler=` to change the margin. The result's
    `parents()` maps the parents.

    Args:
        margin: How far beyond the window's frame parents may lie. By default it is enough for
            nearly all their offspring.

    Example:
        >>> sp.ParentUpdates(margin=1.0)
        ParentUpdates(margin=1.0)
    """

    margin: float | None = None

    needs: ClassVar[Needs] = Cluster

    def __post_init__(self) -> None:
        if self.margin is not None:
            check_number("margin", self.margin)


@dataclass(frozen=True, kw_only=True)
class Exchange:
    """The sampler for a Gibbs model. Each proposal is weighed with a pattern simulated under it.

    That pattern cancels the likelihood's unknown normalising constant. It is the default in
    `sp.posterior`; pass it as `sampler=` to change the options.

    Args:
        ratio: How the unknown constants are cancelled. `"exchange"` is Murray's algorithm and
            `"auxiliary"` that of Møller et al. (2006), which is slower.
            `"importance"` is Bognar's (2005) estimate of their ratio, which is approximate.
        inner: `"perfect"` simulation, which is exact; or a long `"chain"` from the data, which is
            approximate. By default it is the first if that coalesces quickly.
        sweeps: The inner chain's length. By default it is three autocorrelation times.
        samples: The patterns behind an importance ratio. The default is 16.
        edge: `"none"` supposes no points outside the window. `"border"` conditions on the points
            near the edge. `"periodic"` joins a rectangle's opposite sides.
        border: The width that `"border"` conditions on. By default it is the reach; if a radius has
            a prior, it must be given.

    Example:
        >>> sp.Exchange(inner="perfect", edge="border")
        Exchange(ratio='exchange', inner='perfect', ..., edge='border', border=None)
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
