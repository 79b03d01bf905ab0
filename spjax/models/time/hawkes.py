"""Self-exciting processes."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace
from spjax.errors import InputError, check_choice
from spjax.geometry.labels import check_levels
from spjax.models.base import Model
from spjax.models.cox.covariances import Covariance
from spjax.models.formula import Formula
from spjax.models.parameters import OwnInit, Parametrised, parameter, positive
from spjax.models.time.kernels import ExponentialDelay, GaussianSpread, Kernel, Spread
from spjax.models.time.productivity import as_productivity


class Hawkes(Model):
    """A self-exciting process: each event raises the rate of later events near it.

    Given the past, the intensity at a place u and a time t is exp(trend), the background, plus a
    term for each earlier event i: branching × space(u - xᵢ) × time(t - tᵢ). Both kernels are
    densities, so `branching` is the mean number of an event's direct offspring. Those that would
    fall outside the window are lost.

    Args:
        trend: The log of the background's intensity, per unit area and time: a formula such as
            `"offset(log(people)) + season(t, 365)"`, or a `Formula` with coefficients. A number is
            a constant intensity, not its log.
        branching: The mean number of direct offspring. With `offspring="any"` it is a matrix, with
            a row for each type of parent.
        sigma: The scale of the kernel in space.
        delay: The scale of the kernel in time.
        space: `GaussianSpread` (the default), `PowerLawSpread` or your own `Spread`.
        time: `ExponentialDelay` (the default), `PowerLawDelay`, `ConstantDelay` or your own
            `Delay`.
        productivity: A formula for the log of a factor on `branching`, in the parent's `marks`, its
            other columns, and the covariates where it lay. `branching` is then that of a parent
            whose terms are all zero. To give coefficients, pass a `Formula`.
        offspring: For events with types: `"same"` if each excites only its own type, or `"any"`
            for a branching ratio between each pair of types. The default is `"any"` if the trend
            uses `marks`. Otherwise all events share one intensity.
        types: With `offspring="any"`, the order of the types in `branching`.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.Hawkes(0.03, branching=0.5, sigma=0.2, delay=2.0)
        >>> events = sp.simulate(key, model, window, period=(0, 100))
        >>> list(sp.fit(sp.Hawkes("1"), events).params)
        ['Intercept', 'branching', 'sigma', 'delay']
    """

    branching: Float[Any, "..."] = parameter(
        positive, stride=2.0, low="The data show no such excitation."
    )
    productivity: Formula | None = None
    space: Spread = GaussianSpread()
    time: Kernel = ExponentialDelay()
    offspring: str | None = eqx.field(static=True, default=None)
    types: tuple[str, ...] | None = eqx.field(static=True, default=None)

    capability: ClassVar[str] = "a conditional intensity given the past"
    holders: ClassVar[str] = "Hawkes"

    def __init__(
        self,
        trend: Any = "1",
        branching: Any = None,
        sigma: Any = None,
        delay: Any = None,
        *,
        space: Spread | None = None,
        time: Kernel | None = None,
        productivity: str | Formula | None = None,
        offspring: Literal["same", "any"] | None = None,
        types: Sequence[str] | None = None,
        reference: None = None,
    ) -> None:
        if offspring is not None:
            check_choice("value of offspring", offspring, ("same", "any"))
        if types is not None and offspring == "same":
            raise InputError('types is for offspring="any". To simulate, pass it to sp.simulate.')
        if reference is not None:
            raise InputError("reference is for Poisson and Gibbs models. Leave it out.")
        self.trend = trend
        self.reference = None
        self.branching = branching
        self.productivity = as_productivity(productivity)
        self.space = _kernel("space", GaussianSpread() if space is None else space, 2, sigma)
        self.time = _kernel("time", ExponentialDelay() if time is None else time, 1, delay)
        self.offspring = offspring if types is None else "any"
        self.types = None if types is None else check_levels(types)
        if self.types is None and np.ndim(branching):
            raise InputError("A matrix of branching ratios needs types=, the names of its rows.")
        Parametrised.__post_init__(self)

    __post_init__ = OwnInit()  # pyright: ignore[reportAssignmentType]

    @property
    def sigma(self) -> Float[Any, ""]:
        """The scale of the kernel in space."""
        return self.space.sigma

    @property
    def delay(self) -> Float[Any, ""] | None:
        """The scale of the kernel in time, if it has one."""
        return getattr(self.time, "delay", None)

    @property
    def reads_time(self) -> bool:
        return True

    @property
    def reads_types(self) -> bool:
        return self.offspring is not None

    @property
    def named_types(self) -> tuple[str, ...]:
        return self.types or ()

    @property
    def event_variables(self) -> tuple[str, ...]:
        return () if self.productivity is None else self.productivity.variables

    @property
    def structure(self) -> tuple[Any, ...]:
        """What no value of a parameter changes, apart from the formulas."""
        kernels = [(type(kernel), kernel.cutoff) for kernel in (self.space, self.time)]
        return *kernels, self.offspring == "same"

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (len(self.types),) * 2 if self.types else ()

    def labels_of(self, name: str) -> list[str]:
        pairs = [(parent, child) for parent in self.named_types for child in self.named_types]
        return [f"{name}[{parent}→{child}]" for parent, child in pairs] or [name]

    def between(self, types: tuple[str, ...] | None) -> "Hawkes":
        """This model for events whose intensity tells these types apart, or none."""
        if types is None or self.offspring == "same" or self.types:
            return self
        shared = None if self.branching is None else self.branching / len(types)
        return self.replace(types=types, branching=shared)

    @property
    def ratios(self) -> Float[Any, "parent child"]:
        """`branching`, as a matrix. It is 1 × 1 unless the offspring may be of any type."""
        return namespace(self.branching).reshape(self.branching, (len(self.types or " "),) * 2)


def _kernel(name: str, kernel: Covariance | Kernel, dimension: int, scale: float | None) -> Any:
    if not isinstance(kernel, Kernel) or kernel.dimension != dimension:
        example = "sp.GaussianSpread()" if dimension == 2 else "sp.ExponentialDelay()"
        raise InputError(f"{name} must be a kernel such as {example}; got {kernel!r}.")
    if scale is None:
        return kernel
    if kernel.scale_name == "cutoff":
        raise InputError(f"A {type(kernel).__name__} has no delay. Leave it out.")
    return kernel.replace(**{kernel.scale_name: scale})


def reproduction(
    model: Hawkes, productivity: Float[np.ndarray, " n"], code: np.ndarray, *, is_typed: bool
) -> float:
    """The factor by which each generation outnumbers the last, for parents like these events."""
    code = code if is_typed else np.zeros(len(code), int)
    size = max(len(model.ratios), code.max(initial=0) + 1)
    mean = np.bincount(code, productivity, size) / np.bincount(code, minlength=size).clip(1)
    matrix = np.asarray(model.ratios) if model.types else float(model.branching) * np.eye(size)
    return float(np.abs(np.linalg.eigvals(mean[:, None] * matrix)).max())
