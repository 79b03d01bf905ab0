"""A trend for points that are each seen with some probability."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.errors import InputError, check_number, unknown_name
from spjax.geometry.covariates import Sites
from spjax.models.formula import Formula
from spjax.models.formula.expression import Evaluator
from spjax.models.formula.terms import parse
from spjax.models.parameters import OwnInit, parameter, real
from spjax.models.trends.base import Trend


def _names(text: str) -> list[str]:
    terms = parse(text)
    factors = [*(factor for term in terms.terms for factor in term), *terms.latent]
    nodes = (n for f in (*factors, *terms.offsets) for root in f.inputs for n in root.walk())
    if any(f.kind != "value" for f in factors) or {n.op for n in nodes} & {
        "center",
        "scale",
        "label",
    }:
        raise InputError(
            f"In sp.Detected, {text!r} may hold only arithmetic on numeric covariates. Pass a "
            "spline, a factor's indicator or a scaled map as a covariate of its own."
        )
    return [":".join(factor.name for factor in term) or "Intercept" for term in terms.terms]


def _linear(text: str, coefficients: Float[Array, "..."], site: Mapping[str, Array]) -> Array:
    terms = parse(text)
    values = {name: site[name][None] for name in terms.variables}
    for name in (name for name, value in values.items() if value.dtype.kind == "i"):
        raise InputError(f"sp.Detected takes numeric covariates, and {name} has levels.")
    value = Evaluator(Sites(jnp.zeros(1), jnp.zeros((1, 1)), values, ()))
    columns = (math.prod(value(f.inputs[0]) for f in term) for term in terms.terms)
    total = sum(coefficients[k] * column for k, column in enumerate(columns))
    return jnp.sum(total + sum(value(offset.inputs[0]) for offset in terms.offsets))


class Detected(Trend):
    """The log intensity of the points that are seen: a formula, plus log(detection probability).

    Use it as a model's trend. It is exact for Poisson and Cox models. A Gibbs process, once
    thinned, is of another kind. Its formulas may hold only arithmetic on numeric covariates.

    Args:
        text: The formula of the log intensity of all the points, seen or not.
        detection: A known probability, as a number; or the formula of its logit, whose coefficients
            are reported as `detection.NAME`. It needs a covariate of its own. For a known map `p`,
            write `"0 + offset(log(p / (1 - p)))"`.
        params: Values for any coefficients, by name. The rest start at zero.

    Attributes:
        actual: The trend of all the points, seen or not, as a `Formula`.

    Example:
        >>> half_seen = sp.Poisson(sp.Detected("1", 0.5))
        >>> fit = sp.fit(half_seen, trees)
        >>> total = window.area * np.exp(fit.params["Intercept"])
        >>> print(f"{total / len(trees):.1f} trees for each one seen")
        2.0 trees for each one seen
    """

    text: str = eqx.field(static=True, default="1")
    detection: str | float = eqx.field(static=True, default=1.0)
    coefficients: Float[Any, " p"] = parameter(real)

    __post_init__ = OwnInit()  # pyright: ignore[reportAssignmentType]

    def __init__(
        self, text: str, detection: str | float, params: Mapping[str, float] | None = None
    ) -> None:
        if not isinstance(text, str) or not isinstance(detection, str | numbers.Real):
            raise InputError('Detected takes a formula, then a number or a formula such as "road".')
        if (
            not isinstance(detection, str)
            and (detection := check_number("detection", detection)) > 1
        ):
            raise InputError(f"detection is a probability, at most 1; got {detection}.")
        self.text = text
        self.detection = detection
        names = self.labels_of("")
        params = params or {}
        if isinstance(detection, str) and _names(detection) == ["Intercept"]:
            raise InputError(
                "A constant detection probability cannot be told from the intensity. Give it as a "
                "number, or add a covariate that it depends on."
            )
        for name in params.keys() - set(names):
            raise unknown_name("coefficient", name, names)
        self.coefficients = np.array([params.get(name, 0.0) for name in names])  # pyright: ignore
        Trend.__post_init__(self)

    def labels_of(self, name: str) -> list[str]:
        of_detection = _names(self.detection) if isinstance(self.detection, str) else []
        return _names(self.text) + [f"detection.{name}" for name in of_detection]

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (len(self.labels_of(name)),)

    @property
    def actual(self) -> Formula:
        """The trend of all the points, seen or not."""
        values = np.asarray(self.coefficients).tolist()
        return Formula(self.text, dict(zip(_names(self.text), values, strict=False)))

    def __call__(self, site: Mapping[str, Array]) -> Array:
        log = _linear(self.text, self.coefficients, site)
        if not isinstance(self.detection, str):
            return log + math.log(self.detection)
        rest = self.coefficients[len(parse(self.text).terms) :]
        return log + jax.nn.log_sigmoid(_linear(self.detection, rest, site))
