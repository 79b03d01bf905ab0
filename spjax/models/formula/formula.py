"""The formula trend."""

import copy
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from spjax._jax.arrays import is_traced, namespace
from spjax._jax.fixed import Stamp
from spjax.errors import InputError, as_floats, unknown_name
from spjax.geometry.covariates import Sites
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import parameters_of, placed
from spjax.models.formula.latent.values import LatentValues, NamedPriors
from spjax.models.formula.terms import parse

_LONG = 1 << 15  # rows, past which a float32 running sum loses accuracy
_IDENTITY = ((Fraction(1),),)
_CONSTANT = Basis(("Intercept",), (), ((((), 1.0),),), (), (), (), _IDENTITY, _IDENTITY)


class Design(eqx.Module):
    """A formula's columns and offset, worked out once at some sites."""

    matrix: Float[Any, "m p"]
    offset: Float[Any, " m"]


class Formula(eqx.Module):
    """A log-linear trend. Models take the text itself; use this class to give coefficients.

    Once it has met covariates, a formula keeps its knots and levels. Its leaf, `coefficients`, then
    refers to centred and scaled columns, which suit any optimiser. `params` gives the coefficients
    of the user's own terms.

    Args:
        text: The right side of a regression formula, in the covariates, the coordinates `x` and
            `y`, and `marks`. It has an intercept unless it starts with `0 +`. It may hold products
            (`a:b`, `a * b`), transforms (`log(a)`, `I(a**2)`), `poly(a, 3)`, `bs(a, df=5)`,
            factors, the time `t`, `season(t, 365)`            and `offset(...)`; smooths (`s(a)`,
            `s(x, y)`), random effects (`(1 | case)`) and Matérn fields (`field(x, y)`). It never
            runs code.
        params: Coefficients on the log scale, by the names that a fit reports. A simulation needs
            them all; a fit starts from any that are given.
        priors: For the variance parameters of smooths, random effects and fields, by name or by a
            stem such as `"sd"`. One with no prior is estimated by its marginal likelihood alone.

    Example:
        >>> trend = sp.Formula("elev", {"Intercept": -0.5, "elev": 1.0})
        >>> uphill = sp.simulate(key, sp.Poisson(trend), window, covariates={"elev": elev})
        >>> trend.params
        {'Intercept': -0.5, 'elev': 1.0}
    """

    text: str = eqx.field(static=True)
    coefficients: Float[Any, " p"] | None
    # Coefficients mean nothing on another basis, and this has them refused there.
    basis_stamp: Stamp | None
    basis: Basis | None = eqx.field(static=True)
    given: tuple[tuple[str, float], ...] = eqx.field(static=True)
    priors: NamedPriors | None = eqx.field(static=True)
    latent: LatentValues | None

    def __init__(
        self,
        text: str,
        params: Mapping[str, float] | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(text, str) or not isinstance(params, Mapping | None):
            raise InputError('Formula takes text and a dict, as in Formula("x", {"x": 0.5}).')
        if not parse(text).latent and priors:
            raise InputError(
                f"priors are for smooths, random effects and fields, and {text!r} has none. For "
                "priors on coefficients, use sp.posterior."
            )
        values = as_floats("A formula's params", list((params or {}).values()))
        if values.ndim != 1 or not np.isfinite(values).all():
            raise InputError(f"Each of a formula's params must be one finite number; got {params}.")
        self.text = text
        self.coefficients = None
        self.basis_stamp = None
        self.basis = None
        self.given = tuple(zip(params or {}, values.tolist(), strict=True))
        self.priors = NamedPriors.of(priors)
        self.latent = None

    @classmethod
    def constant(cls, value: Any) -> "Formula":
        xp = namespace(value)
        return cls("1").having(_CONSTANT, xp.log(xp.reshape(value, (1,))))

    def having(
        self, basis: Basis | None, coefficients: ArrayLike | None, text: str | None = None
    ) -> "Formula":
        result = copy.copy(self)
        vars(result).update(
            text=self.text if text is None else text,
            basis=basis,
            basis_stamp=basis.stamp if basis and basis.atoms else None,
            coefficients=coefficients,
            given=(),
        )
        return result

    def with_latent(self, latent: LatentValues | None, **changes: Any) -> "Formula":
        result = copy.copy(self)
        vars(result).update(latent=latent, **changes)
        return result

    def started(self, basis: Basis, level: ArrayLike | None = None) -> "Formula":
        """This formula on `basis`. Coefficients left out make the trend about `level`."""
        given = dict(self.given)
        variances = parameters_of(basis.latent)
        for name in given:
            if name not in basis.names and name not in variances:
                raise unknown_name("coefficient", name, [*basis.names, *variances])
        if basis.latent and level is None:
            raise self._no_effects(basis)
        absent = [name for name in basis.names if name not in given]
        coefficients = basis.from_user([given.get(name, 0.0) for name in basis.names])
        if absent and level is None:
            raise InputError(
                f"The trend {self.text!r} has no value for {', '.join(absent)}. Give a number as "
                "the trend, or sp.Formula(text, {name: value, ...}), or use a fitted model."
            )
        if absent and "Intercept" not in given:
            coefficients = coefficients * (1 - basis.unit) + basis.unit * level
        result = self.having(basis, coefficients)
        if not basis.latent:
            return result
        for name, kind in variances.items():
            low, high = (-1, 1) if kind == "correlation" else (0, np.inf)
            if not low < given.get(name, 0.5) < high:
                raise InputError(f"{name} must start between {low} and {high}; got {given[name]}.")
        return result.with_latent(LatentValues(held=[given.get(n, np.nan) for n in variances]))

    def _no_effects(self, basis: Basis) -> InputError:
        return InputError(
            f"The trend {self.text!r} has no values for {basis.latent[0].name}. Use a model that "
            "sp.fit or sp.solve has fitted; to simulate known effects, pass them as an offset."
        )

    def anonymous(self) -> "Formula":
        """The coefficients alone. Code compiled for these and a `Design` serves any formula."""
        return self.having(None, self.coefficients, text="").with_latent(None, priors=None)

    @property
    def has_latent_terms(self) -> bool:
        return bool(self.text and parse(self.text).latent)

    @property
    def variances(self) -> dict[str, Any]:
        """The variance parameters of the latent terms, by name."""
        if self.latent is None:
            return {}
        values = self.latent.variances(self.bound.latent)
        names = parameters_of(self.bound.latent)
        return dict(zip(names, values if is_traced(values) else values.T.tolist(), strict=True))

    @property
    def variables(self) -> tuple[str, ...]:
        return parse(self.text).variables

    @property
    def bound(self) -> Basis:
        if self.basis is None:
            raise InputError(
                f"The trend {self.text!r} has no coefficients yet. Call sp.initialize(model, data) "
                "first, or use a fitted model."
            )
        return self.basis

    @property
    def names(self) -> tuple[str, ...]:
        return self.bound.names

    @property
    def params(self) -> dict[str, Any]:
        """The coefficient of each of the user's terms, by name."""
        if self.basis is None or self.coefficients is None:
            return dict(self.given)
        coefficients = namespace(self.coefficients).asarray(self.coefficients)
        values = (coefficients[..., None, :] * self.basis.to_user).sum(axis=-1)
        values = namespace(values).moveaxis(values, -1, 0)  # a batch has leading axes
        return dict(zip(self.names, values if is_traced(values) else values.tolist(), strict=True))

    def design(self, sites: Sites) -> Design:
        """The latent terms, at their effects, are part of the offset."""
        basis = self.bound
        matrix, offset = basis.evaluate(sites)
        effects = self.latent.modes if self.latent else None
        for term, span, _ in placed(basis.latent):
            if effects is None:
                raise self._no_effects(basis)
            offset = offset + term.values(sites, effects[span])
        return Design(matrix, offset)

    def __call__(self, sites: Sites | Design) -> Float[Any, " m"]:
        design = sites if isinstance(sites, Design) else self.design(sites)
        # A matrix product would split a chain's loop into many kernels. And its gradient is a
        # running sum, which float32 cannot carry over many sites, where `sum` adds in a tree.
        long = len(design.matrix) > _LONG and design.matrix.dtype == np.float32
        if long or len(design.matrix) == 1:
            return (design.matrix * self.coefficients).sum(axis=-1) + design.offset
        return design.matrix @ self.coefficients + design.offset

    def __repr__(self) -> str:
        own = np.zeros(0) if self.coefficients is None else self.coefficients
        if (own.ndim > 1 or isinstance(own, jax.Array)) and not is_traced(self):
            # These may be a gradient, which has no form in the user's terms.
            stored = ", ".join(f"{value:.6g}" for value in np.ravel(own))
            return f"Formula({self.text!r}, coefficients=[{stored}])"
        params = {} if is_traced(self) or not self.text else self.params
        shown = ", ".join(f"{name!r}: {value:.6g}" for name, value in params.items())
        return f"Formula({self.text!r}, {{{shown}}})" if params else repr(self.text)
