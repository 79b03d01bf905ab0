"""A model's parameters by name, as pure functions."""

from collections.abc import Mapping
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from spjax._jax.arrays import is_traced, namespace
from spjax._jax.compat import usual_arithmetic
from spjax.errors import (
    InputError,
    as_floats,
    unknown_name,
)
from spjax.models.base import M, Model, check_model, with_trend
from spjax.models.capabilities import HasPairCorrelation
from spjax.models.formula import Formula
from spjax.models.formula.latent.values import LatentValues
from spjax.models.layout import Layout
from spjax.models.parameters import declarations


@usual_arithmetic()
def get_params(model: Model) -> dict[str, Any]:
    """A model's parameters, named and scaled as in `fit.params`.

    Args:
        model: One model; or a batch of them, as `jax.vmap` returns it. It is not a gradient,
            whose leaves are slopes on the stored scale.

    Returns:
        Each value by name; for a batch, an array. Those that were left out are absent.

    Example:
        >>> round(float(sp.get_params(sp.Thomas(4.0, 0.5, 0.25))["sigma"]), 2)
        0.25
    """
    trend = check_model(model).trend
    size = _batch_size(model)
    if size is not None:
        arrays = eqx.filter(model, lambda leaf: np.shape(leaf)[:1] == (size,))
        values = jax.vmap(lambda leaves: list(get_params(eqx.combine(leaves, model)).values()))(
            arrays
        )
        first = eqx.combine(jax.tree.map(lambda leaf: leaf[0], arrays), model)
        return dict(zip(get_params(first), values, strict=True))
    given = trend.params if isinstance(trend, Formula) and trend.basis is None else {}
    if not model.has_latent_terms:
        return given | Layout(model).named()
    return given | Layout(with_trend(model, trend.with_latent(None))).named() | trend.variances


def _batch_size(model: Model) -> int | None:
    """The length of the leading axis that `vmap` has added to the leaves, if it has."""
    trend = model.trend
    if isinstance(trend, Formula) and trend.coefficients is not None:
        return len(trend.coefficients) if trend.coefficients.ndim > 1 else None
    for part in (
        model,
        getattr(model, "covariance", None),
        *getattr(model.point_interaction, "parts", ()),
    ):
        for name in declarations(type(part)):
            value = getattr(part, name)
            shape = cast(Any, part).shape_of(name)
            if value is not None and shape is not None and value.ndim > len(shape):
                return len(value)
    return None


@usual_arithmetic()
def set_params(model: M, values: Mapping[str, Any]) -> M:
    """A copy of a model with some parameters changed. The values may be traced.

    Args:
        model: One model. A formula with terms needs its basis, from `initialize` or a fit, to take
            traced values.
        values: One number for each name, named and scaled as in `fit.params`. They must include
            every parameter that the model leaves out.

    Returns:
        The model with those values.

    Example:
        >>> model = sp.Gibbs(3.0, sp.Strauss(0.5, 0.3))
        >>> sp.set_params(model, {"gamma": 0.6}).interaction
        Strauss(r=0.5, gamma=0.6)
    """
    check_model(model)
    if not isinstance(values, Mapping) or any(np.ndim(value) for value in values.values()):
        raise InputError(
            'values must be a dict of numbers, such as {"gamma": 0.5}. For many, use jax.vmap.'
        )
    values = {
        name: value if is_traced(value) else as_floats(name, value)
        for name, value in values.items()
    }
    known = get_params(model)
    if model.has_latent_terms and model.trend.basis is not None:
        return _with_variances(model, values)
    filled: Any = model.started()
    if isinstance(filled, HasPairCorrelation) and filled.unset():
        filled = eqx.combine(filled, filled.matching(1.0, 1.0))
    names = Layout(filled).names
    absent = [name for name in names if name not in known and name not in values]
    if absent or filled.unset():
        raise InputError(
            f"The model has no value for {', '.join(absent or filled.unset())}. Give it one, or "
            "call sp.initialize first."
        )
    for_trend = {name: values.pop(name) for name in list(values) if name not in names}
    if for_trend:
        filled = with_trend(filled, _with_coefficients(filled.trend, for_trend, names))
    return cast(M, Layout(filled).with_named(values))


def _with_variances(model: M, values: dict[str, Any]) -> M:
    """`set_params` for a formula with latent terms. Any effects stay as they are."""
    trend = model.trend
    variances = trend.variances
    for name in variances.keys() & values.keys():
        variances[name] = values.pop(name)
        low, high = (-1, 1) if name.startswith("correlation") else (0, np.inf)
        if not (is_traced(variances[name]) or low <= variances[name] <= high):
            raise InputError(f"{name} must lie between {low} and {high}; got {variances[name]}.")
    xp = namespace(*variances.values())
    vector = xp.stack([xp.asarray(variance, float) for variance in variances.values()])
    latent = LatentValues(held=vector, effects=trend.latent.modes)
    if trend.latent.free is not None:
        latent = LatentValues.freed(trend.bound.latent, vector)
    layout = Layout(with_trend(model, trend.with_latent(None)))
    for name in values.keys() - layout.names:
        raise unknown_name("parameter", name, [*layout.names, *variances])
    changed = layout.with_named(values)
    return with_trend(changed, changed.trend.with_latent(latent))


def _with_coefficients(trend: Formula, values: dict[str, Any], others: list[str]) -> Formula:
    """A formula that has no basis yet, with these coefficients."""
    is_unbound = isinstance(trend, Formula) and trend.basis is None
    if is_unbound and trend.text.strip() == "1":
        others = ["Intercept", *others]
        if list(values) == ["Intercept"]:
            return Formula.constant(namespace(values["Intercept"]).exp(values["Intercept"]))
        is_unbound = False
    if not is_unbound:
        raise unknown_name("parameter", next(name for name in values if name not in others), others)
    if is_traced(values):
        raise InputError(
            f"The trend {trend.text!r} has no basis yet, so it cannot take traced values. Call "
            "sp.initialize first, or use a fitted model."
        )
    return Formula(trend.text, trend.params | values, trend.priors)
