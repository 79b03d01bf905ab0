"""How a model declares its parameters.

A constrained parameter is stored on an unconstrained scale, so any optimiser or sampler may
move the model's leaves freely. Reading the field gives the value as the literature writes it.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import AnyArray, is_traced, namespace
from spjax._jax.compat import Tracer
from spjax._jax.fixed import Fixed
from spjax.errors import InputError, as_floats, check_choice
from spjax.models.priors import LogNormal, Normal, Prior
from spjax.numerics.elementary import safe_log


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """The values a parameter may take.

    Attributes:
        store, restore: the map to the unconstrained scale that the leaves hold, and back.
        logarithmic: whether solvers and intervals work on the log of the value.
        upper: the largest value allowed, which an estimate may reach.
    """

    description: str
    allows: Callable[[np.ndarray], np.ndarray]
    store: Callable[[Any], Any]
    restore: Callable[[Any], Any]
    logarithmic: bool = True
    upper: float = math.inf

    def __repr__(self) -> str:
        return self.description

    def __reduce__(self) -> str:
        return next(name for name, value in globals().items() if value is self)


def _logit(value: Float[AnyArray, "..."] | float) -> Float[AnyArray, "..."] | float:
    return safe_log(value) - safe_log(1 - value)


def _logistic(raw: Float[AnyArray, "..."] | float) -> Float[AnyArray, "..."] | float:
    return jax.nn.sigmoid(raw) if isinstance(raw, jax.Array) else np.exp(-np.logaddexp(0, -raw))


def _exp(raw: Float[AnyArray, "..."] | float) -> Float[AnyArray, "..."] | float:
    return namespace(raw).exp(raw)


real = Constraint("finite", lambda v: abs(v) < np.inf, lambda v: v, lambda v: v, logarithmic=False)
positive = Constraint("positive and finite", lambda v: (v > 0) & (v < np.inf), safe_log, _exp)
non_negative = Constraint(
    "zero or more, and finite", lambda v: (v >= 0) & (v < np.inf), safe_log, _exp
)
unit_interval = Constraint(
    "between 0 and 1", lambda v: (v >= 0) & (v <= 1), _logit, _logistic, upper=1.0
)


class Parameter(eqx.Module):
    """A constrained value, held on its unconstrained scale."""

    raw: Float[Any, "..."]
    constraint: Constraint = eqx.field(static=True)

    @classmethod
    def of(cls, value: Float[AnyArray, "..."] | float, constraint: Constraint) -> "Parameter":
        raw = constraint.store(value)
        return cls(namespace(raw).asarray(raw), constraint)

    @classmethod
    def given(cls, value: Float[AnyArray, "..."], constraint: Constraint) -> "Parameter":
        """A user's value. One that is traced cannot be refused, and is NaN if it is not allowed."""
        parameter = cls.of(value, constraint)
        return cls(_or_nan(parameter.raw, value, constraint), constraint)

    @property
    def value(self) -> Float[Any, "..."]:
        return self.constraint.restore(self.raw)


def _or_nan(stored: Any, value: Any, constraint: Constraint) -> Any:
    return jax.numpy.where(constraint.allows(value), stored, np.nan) if is_traced(value) else stored


def _named(constraint: Constraint | str) -> Constraint:
    known = {"real": real, "positive": positive, "non-negative": non_negative}
    known["unit interval"] = unit_interval
    if isinstance(constraint, Constraint):
        return constraint
    check_choice("constraint", constraint, known)
    return known[constraint]


def parameter(
    constraint: Constraint | str,
    *,
    start: float | None = None,
    why: str = "",
    low: str = "",
    high: str = "",
    stride: float = math.inf,
    lengths: int = 0,
) -> Any:
    """Declare a field that is estimated. It may be left out, and a fit then starts it.

    Use it in a subclass of `Model`, `Interaction` or `Covariance`. The value is stored on an
    unconstrained scale, where an optimiser may move it freely. Reading the field gives it back on
    its own scale.

    Args:
        constraint: `"real"`, `"positive"`, `"non-negative"` or `"unit interval"`.
        start: The value it starts from, where one value suits any data.
        why: Added to the error for a value that breaks the constraint.
        low: What an estimate at the low end of the range says about the data, for the fit's notes.
        high: The same for the high end.
        stride: The longest step that a solver may take in it, for one raised to a high power.
        lengths: The power of length in its unit, or in its log's for a factor: 1 for a distance, -2
            for an intensity. Default priors scale by it.

    Returns:
        A dataclass field.

    Example:
        >>> class Weighted(sp.Model):
        ...     share: float = sp.parameter("unit interval", start=0.5)
        >>> print(f"{Weighted(share=0.2).share:.1f}")
        0.2
        >>> Weighted(share=2)
        Traceback (most recent call last):
        spjax.errors.InputError: Weighted's share must be between 0 and 1; got 2.
    """
    constraint = _named(constraint)
    declared = {"constraint": constraint, "start": start, "why": why, "low": low, "high": high}
    return eqx.field(default=None, metadata={**declared, "stride": stride, "lengths": lengths})


def irregular(constraint: Constraint | str = "positive", **field: Any) -> Any:
    """Declare a field that a fit holds fixed, such as a radius. No optimiser can move it.

    In an interaction, `sp.profile` can choose its value from a list.

    Args:
        constraint: `"real"`, `"positive"`, `"non-negative"` or `"unit interval"`.
        **field: Options for `equinox.field`, such as `default`. Without a default, the field is
            required.

    Returns:
        A dataclass field.

    Example:
        >>> class Cone(sp.PairInteraction):
        ...     r: float = sp.irregular(default=0.5)
        ...
        ...     @property
        ...     def reach(self):
        ...         return self.r
        ...
        ...     def log_factor(self, distance):
        ...         return distance / self.r - 1
        >>> print(Cone().reach)
        0.5
    """
    return eqx.field(
        metadata={"irregular": _named(constraint), "optional": field.get("default", 0) is None},
        **field,
    )


@functools.cache
def declarations(cls: type) -> dict[str, Any]:
    """The metadata of each field of `cls` made by `parameter` or `irregular`."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return {f.name: f.metadata for f in fields if f.metadata.keys() & {"constraint", "irregular"}}


class PriorEntry(NamedTuple):
    """One entry of a parameter, as a family sees it when it picks a default prior.

    Attributes:
        lengths: the power of length in its unit.
        area: that of the window.
        cannot_attract: whether it is a factor that could leave no process if it passed 1.
    """

    label: str
    constraint: Constraint
    lengths: int
    area: float
    cannot_attract: bool

    @property
    def stem(self) -> str:
        return self.label.split("[")[0]


def _held(value: Float[AnyArray, "..."] | None) -> Any:
    return value if value is None or isinstance(value, Tracer | Fixed) else Fixed.of(value)


class OwnInit:
    """Takes the place of `__post_init__` in a class with its own `__init__`, which never calls it.

    Equinox warns of a class that has both.
    """

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        raise AttributeError("__post_init__")


class Parametrised(eqx.Module):
    """A module with fields declared by `parameter` and `irregular`."""

    # Whether its parameters are a spline's coefficients, after which comes one held at zero.
    is_spline: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, declared in declarations(type(self)).items():
            value = getattr(self, name)
            if value is None and ("constraint" in declared or declared["optional"]):
                continue
            constraint = declared.get("constraint") or declared["irregular"]
            value = self._checked(name, value, constraint, declared.get("why", ""))
            if "constraint" in declared:
                stored = Parameter.given(value, constraint)
            else:
                stored = _held(_or_nan(value, value, constraint))
            object.__setattr__(self, name, stored)

    def _checked(
        self, name: str, given: Any, constraint: Constraint, why: str
    ) -> Float[AnyArray, "..."]:
        label = f"{type(self).__name__}'s {name}"
        shape = self.shape_of(name)
        value = jax.numpy.asarray(given, float) if is_traced(given) else as_floats(label, given)
        if shape and value.shape == ():
            value = value + np.zeros(shape)
        if shape is not None and value.shape != shape:
            wanted = f"an array of shape {shape}" if shape else "one number"
            raise InputError(f"{label} must be {wanted}; got shape {value.shape}.")
        if isinstance(value, np.ndarray) and not constraint.allows(value).all():
            raise InputError(f"{label} must be {constraint}; got {given}. {why}".strip())
        return value

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        """The shape of a declared field, or None if any will do."""
        return ()

    def labels_of(self, name: str) -> list[str]:
        """The reported name of each entry of a parameter."""
        shape = self.shape_of(name) or ()
        return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]

    def meaning(self, name: str, end: str) -> str:
        """What an estimate at the "low" or "high" end of a field's range says about the data."""
        return declarations(type(self)).get(name, {}).get(end, "")

    def default_prior(self, entry: PriorEntry) -> tuple[str, Prior]:
        """The name that an entry's default prior is listed under, and that prior."""
        if not entry.constraint.logarithmic:
            return entry.stem, Normal(0, 10)
        if entry.lengths < 0:
            return entry.stem, LogNormal(math.log(30 / entry.area), 2)
        median = entry.lengths * math.log(math.sqrt(entry.area) / 20)
        return entry.stem, LogNormal(median + 0.0, 1.5)

    def replace(self, **changes: Any) -> Self:
        """A copy with the named fields changed."""
        return dataclasses.replace(self, **changes)

    def with_static(self, **fields: Any) -> Self:
        """A copy with fields that are not declared by `parameter` changed, without any check."""
        result = copy.copy(self)
        vars(result).update(fields)
        return result

    def prefix_of(self, index: int) -> str:
        """What goes before the names of the parameters of one of its parts."""
        return ""

    def unset(self) -> list[str]:
        """The names of the parameters that were left out, here or in any part."""
        missing = [name for name in declarations(type(self)) if self.__dict__[name] is None]
        return missing + [name for part in self._parts() for name in part.unset()]

    def started(self) -> Self:
        """A copy in which each parameter left out has its declared start, if it has one."""
        changes = {
            name: np.full(self.shape_of(name) or (), declared["start"])
            for name, declared in declarations(type(self)).items()
            if self.__dict__[name] is None and declared.get("start") is not None
        }
        filled = self.replace(**changes) if changes else self
        if not any(part.unset() for part in filled._parts()):
            return filled
        return filled._with_each_part(lambda part: part.started())

    def with_irregular_held(self) -> Self:
        """A copy whose irregular parameters are out of an optimiser's reach, as a new one's are."""
        fields = declarations(type(self))
        held = {name: _held(vars(self)[name]) for name in fields if "irregular" in fields[name]}
        return self.with_static(**held)._with_each_part(lambda part: part.with_irregular_held())

    def _with_each_part(self, change: Callable[["Parametrised"], "Parametrised"]) -> Self:
        def changed(value: Any) -> Any:
            if isinstance(value, Parametrised):
                return change(value)
            is_parts = type(value) is tuple and value and isinstance(value[0], Parametrised)
            return tuple(map(changed, value)) if is_parts else value

        return self.with_static(**{name: changed(value) for name, value in vars(self).items()})

    def _parts(self) -> list["Parametrised"]:
        values = [v if isinstance(v, tuple) else (v,) for v in self.__dict__.values()]
        return [part for group in values for part in group if isinstance(part, Parametrised)]

    def _shown_field(self, name: str) -> tuple[str, Any]:
        """What JAX has computed may be a gradient, so it is shown as it is stored."""
        stored = vars(self).get(name)
        if isinstance(stored, Parameter) and isinstance(stored.raw, jax.Array):
            scale = "logit" if stored.constraint.upper == 1 else "log"
            return (f"{scale}({name})" if stored.constraint.logarithmic else name), stored.raw
        return name, getattr(self, name)

    def __repr__(self) -> str:
        values = dict(self._shown_field(field.name) for field in dataclasses.fields(self))
        given = {name: value for name, value in values.items() if value is not None}
        shown = (
            f"{name}={text}" for name, value in given.items() if (text := _show(value)) != "()"
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Equinox would wrap each method in a pytree, which costs more than most of them do.
            value = object.__getattribute__(self, name)
            if type(value) is Parameter and eqx.is_array(value.raw):
                return value.value
            if isinstance(value, Tracer) and "irregular" in declarations(type(self)).get(name, ()):
                return jax.lax.stop_gradient(value)
            return value


def _show(value: Any) -> str:
    if eqx.is_array(value) and not isinstance(value, Tracer):
        return np.array2string(
            np.asarray(value), separator=", ", formatter={"float_kind": "{:.6g}".format}
        ).replace("\n", "")
    if isinstance(value, tuple) and len(value) > 16:
        return f"({len(value)} values)"
    if isinstance(value, tuple):
        return f"({', '.join(map(_show, value))})"
    text = repr(value)
    return f"{type(value).__name__}(...)" if "\n" in text else text
