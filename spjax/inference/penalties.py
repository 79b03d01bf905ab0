"""Penalties on a model's coefficients, as functions of the model."""

import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.arrays import AnyArray, is_traced
from spjax.errors import InputError, check_number, unknown_name
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.layout import Layout


def _strength(value: Float[AnyArray, ""] | float) -> Any:
    return value if is_traced(value) else np.asarray(check_number("strength", value, zero=True))


def _names(names: str | Sequence[str] | None) -> tuple[str, ...] | None:
    return None if names is None else (names,) if isinstance(names, str) else tuple(names)


def reported(model: Model, value: Array) -> Array:
    """A working vector with a formula's entries, which come first, in the user's terms."""
    if not isinstance(model.trend, Formula):
        return value
    matrix = model.trend.bound.to_user
    return jnp.concatenate([matrix @ value[: len(matrix)], value[len(matrix) :]])


class Penalty(eqx.Module):
    """A function of the model, made of a `strength` and the `names` of the coefficients."""

    strength: Float[Any, ""] = eqx.field(converter=_strength)
    names: tuple[str, ...] | None = eqx.field(converter=_names, static=True, default=None)

    def groups(self, layout: Layout[Model]) -> list[np.ndarray]:
        """The entries of the working vector under each name."""
        names = np.array(layout.names)
        if self.names is None:
            intercept = np.char.endswith(names, "Intercept")
            return [np.flatnonzero(layout.in_trend & ~intercept | layout.opaque)]
        matches = [(names == n) | np.char.startswith(names, f"{n}[") for n in self.names]
        for name, chosen in zip(self.names, matches, strict=True):
            if not chosen.any():
                raise unknown_name("parameter", name, layout.names[:40])
        return [np.flatnonzero(chosen) for chosen in matches]

    def entries(self, layout: Layout[Model]) -> np.ndarray:
        entries = np.unique(np.concatenate(self.groups(layout)))
        if not len(entries):
            raise InputError("The model has no coefficient to penalise. Name some, with names=.")
        return entries

    def _values(self, model: Model) -> Array:
        layout = Layout(model)
        return reported(model, jnp.asarray(layout.vector()))[self.entries(layout)]


class Ridge(Penalty):
    """The penalty strength / 2 × Σ coefficient², which shrinks coefficients toward zero.

    Pass it to `sp.solve`, or call it on a model and add that to `sp.loss`. Coefficients are in the
    user's own units, so write `scale(elev)` to treat covariates alike.

    Args:
        strength: The multiplier, zero or more. It may be traced and differentiated.
        names: The coefficients to penalise, or stems such as `"soil"`. A positive parameter is
            taken on the log scale. By default they are the trend's but its intercept, and the
            arrays of any module.

    Example:
        >>> penalty = sp.Ridge(2.0)(fit.model)
        >>> bool(np.isclose(penalty, fit.params["elev"] ** 2, rtol=1e-4))
        True
    """

    def __call__(self, model: Model) -> Float[Array, ""]:
        return self.strength * (self._values(model) ** 2).sum() / 2


class Lasso(Penalty):
    """The penalty strength × Σ |coefficient|, which selects terms: `sp.solve` finds exact zeros.

    It can also be called on a model, and added to `sp.loss`. Coefficients are in the user's own
    units, so write `scale(elev)` to treat covariates alike.

    Args:
        strength: The multiplier, zero or more. It may be traced and differentiated.
        names: The coefficients to penalise, or stems such as `"soil"`. A positive parameter is
            taken on the log scale. By default they are the trend's but its intercept, and the
            arrays of any module.

    Example:
        >>> model = sp.Poisson("elev")
        >>> data = sp.prepare(model, trees, covariates={"elev": elev})
        >>> bool(sp.solve(model, data, sp.Lasso(1000.0)).trend.params["elev"] == 0)
        True
    """

    def __call__(self, model: Model) -> Float[Array, ""]:
        return self.strength * jnp.abs(self._values(model)).sum()


class Roughness(Penalty):
    """The penalty strength / 2 × Σ (second difference)² of each spline's coefficients (a P-spline).

    Pass it to `sp.solve`, or call it on a model and add that to `sp.loss`. A coefficient that the
    basis holds at zero, the first of `bs` or the last of a potential, is counted.

    Args:
        strength: The multiplier, zero or more. It may be traced and differentiated.
        names: The stem of each run of coefficients to smooth, such as `"gamma"`. A positive
            parameter is taken on the log scale. By default it takes each `bs(...)` term and any
            `SplinePotential`.

    Example:
        >>> bent = sp.SplinePotential(r=0.5, df=3, gamma=np.exp([-2.0, 0.0, 0.0]))
        >>> print(f"{sp.Roughness(1.0)(sp.Gibbs(3.0, bent)):.1f}")
        2.0
    """

    def groups(self, layout: Layout[Model]) -> list[np.ndarray]:
        if self.names is not None:
            return super().groups(layout)
        stems = [
            name.rsplit("[", 1)[0]
            for entry, name in enumerate(layout.names)
            if re.fullmatch(r"bs\([^:]*\)\[\d+\]", name)
            or getattr(layout.declaration(entry)[0], "is_spline", False)
        ]
        if not stems:
            raise InputError(
                "The model has no spline to smooth. Add bs(x, df=...), or pass names=."
            )
        return Penalty(self.strength, list(dict.fromkeys(stems))).groups(layout)

    def __call__(self, model: Model) -> Float[Array, ""]:
        layout = Layout(model)
        total = jnp.zeros(())
        values = reported(model, jnp.asarray(layout.vector()))
        for group in self.groups(layout):
            before = re.fullmatch(r"bs\(.*\)\[1\]", layout.names[group[0]]) is not None
            after = getattr(layout.declaration(group[-1])[0], "is_spline", False)
            total += (jnp.diff(jnp.pad(values[group], (int(before), int(after))), 2) ** 2).sum()
        return self.strength * total / 2
