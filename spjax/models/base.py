"""What every model has."""

from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from spjax.errors import InputError, as_floats
from spjax.geometry.covariates import Sites
from spjax.geometry.time.domain import SpaceTime
from spjax.models.formula import Formula
from spjax.models.parameters import Parametrised, declarations
from spjax.models.trends.base import AnyTrend, as_trend, log_trend

if TYPE_CHECKING:
    from spjax.models.gibbs.interactions.base import Interaction

_REFERENCE_SIZE = 1 << 16  # a larger sample of marks is thinned to this


def as_reference(values: ArrayLike | None) -> tuple[float, ...] | None:
    """A sample of numeric marks, sorted; of a long one, evenly spaced quantiles."""
    if values is None:
        return None
    sample = np.sort(as_floats("reference", values), axis=None)
    if np.ndim(values) != 1 or not sample.size or not np.isfinite(sample).all():
        raise InputError("reference must be a list of finite marks, which are all as likely.")
    size = min(len(sample), _REFERENCE_SIZE)
    return tuple(sample[((np.arange(size) + 0.5) * len(sample) / size).astype(int)].tolist())


class Model(Parametrised):
    """The base of every model: a point process with a trend.

    A model is an immutable pytree. Give it values to simulate from it, or leave them out for a fit
    to estimate. `model.replace(name=value)` makes a changed copy.

    A new family declares its fields with `sp.parameter` and `sp.irregular`, and derives from each
    capability that it has: `HasIntensity`, `HasConditionalIntensity`, `HasPairCorrelation`,
    `HasLatentField` or `HasSimulator`. A call that needs another is refused, with its name. A bare
    `Model` serves only a method of your own; see `MEstimator`.

    Args:
        trend: The log intensity, or a Gibbs model's log activity: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or an Equinox module from one site (a dict of its
            coordinates and covariates) to a number. A number is a constant intensity, not its log.
        reference: For numeric marks, a sample of the distribution that the intensity is relative
            to. A fit that reads such marks takes the data's own by default.

    Example:
        >>> model = sp.Thomas(4.0, kappa=0.5, sigma=0.25)
        >>> isinstance(model, sp.Model), isinstance(model, sp.HasConditionalIntensity)
        (True, False)
        >>> print(model.replace(sigma=1.0).sigma)
        1.0
    """

    trend: Any = eqx.field(converter=as_trend, default="1")
    reference: Any = eqx.field(converter=as_reference, static=True, default=None, kw_only=True)

    # For messages: what a capability gives, which models have it, and how to mend a `defect`.
    capability: ClassVar[str] = "a trend"
    holders: ClassVar[str] = "all"
    remedy: ClassVar[str] = ""

    @property
    def point_interaction(self) -> "Interaction | None":
        """The `interaction`, for a model that has that field."""
        return vars(self).get("interaction")

    @property
    def formula_variables(self) -> tuple[str, ...] | None:
        """The names that its formulas read; or None, if its trend is no formula."""
        names = getattr(self.trend, "variables", None) if isinstance(self.trend, Formula) else None
        strength = vars(self).get("strength")
        others = self.event_variables if strength is None else strength.variables
        return None if names is None else (*names, *others)

    @property
    def event_variables(self) -> tuple[str, ...]:
        """The names that it reads at its points alone: covariates, marks or columns."""
        return ()

    @property
    def reads_types(self) -> bool:
        """Whether it tells types apart, whatever its trend."""
        return False

    def within(self, predictors: Any) -> Self:
        """The model for one study region, if its interaction differs between them."""
        return self

    @property
    def has_latent_terms(self) -> bool:
        """Whether its trend has smooths, random effects or fields."""
        return isinstance(self.trend, Formula) and self.trend.has_latent_terms

    @property
    def has_strength(self) -> bool:
        """Whether its interaction has a formula of its own."""
        return False

    @property
    def reads_time(self) -> bool:
        """Whether its points depend on each other through their times."""
        return any(map(_reads_time, self._parts()))

    def check_domain(self, domain: Any) -> None:
        """Refuse points with times if its dependence is in the plane alone, and the reverse."""
        has_times = isinstance(domain, SpaceTime)
        if self.reads_time and not has_times:
            raise InputError(
                f"A {self.title} lives in space and time. Give the points times= and period=; or "
                "to simulate, pass period= to sp.simulate."
            )
        has_dependence = bool(declarations(type(self))) or any(
            part is not self.trend for part in self._parts()
        )
        if has_times and has_dependence and not self.reads_time:
            raise InputError(
                f"A {self.title} knows nothing of time. In space and time, use sp.Hawkes, "
                "sp.SpaceTimeThomas, sp.LGCP with sp.Separable, or sp.Gibbs with "
                "sp.SpaceTimeStrauss. For the places alone, pass pattern.without_times()."
            )

    def log_trend(self, sites: Sites) -> Float[Any, " m"]:
        """The trend, on the log scale, at some locations. JAX can differentiate it.

        Args:
            sites: The locations' covariates: the `.sites` of a `BoundPattern`'s `points()` or
                `quadrature(size)`.

        Returns:
            One value for each site.
        """
        return log_trend(self.trend, sites)

    @property
    def title(self) -> str:
        return f"{type(self).__name__} process"

    @property
    def named_types(self) -> tuple[str, ...]:
        """The types of point, if the model itself lists them all."""
        return ()

    def defect(self, dimension: int) -> str:
        """Why no point process has these parameters, or "" if no reason is known."""
        return ""

    def doubt(self, dimension: int) -> str:
        """Why it is not known whether a point process has these parameters, or "" if it is."""
        return ""


def _reads_time(part: Parametrised) -> bool:
    return getattr(part, "reads_time", False) or any(map(_reads_time, part._parts()))


M = TypeVar("M", bound=Model)


def check_model(model: object) -> Model:
    if not isinstance(model, Model):
        got = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise InputError(
            f'model must be a model, such as sp.Poisson("1") or sp.Gibbs("1", sp.Strauss(r=1)); '
            f"got {got}."
        )
    return model


def latent_terms_of(model: Model) -> tuple[Any, ...]:
    """Those of a fitted model's trend, and then those of its interaction's strength."""
    of_trend = model.trend.bound.latent if model.has_latent_terms else ()
    return (*of_trend, *vars(model)["strength"].terms) if model.has_strength else of_trend


def with_trend(model: M, trend: AnyTrend | None) -> M:
    return model.with_static(trend=trend)


def with_interaction(model: M, interaction: "Interaction") -> M:
    return model.with_static(interaction=interaction)


def coded(model: M, types: tuple[str, ...] | None) -> M:
    """`model`, reading a type's code as its place in `types`."""
    interaction = model.point_interaction
    if interaction is None or types is None:
        return model
    return with_interaction(model, interaction.coded(types))
