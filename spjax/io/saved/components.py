"""The records of models, methods and their parts.

One of spjax's classes is saved as its public name and constructor arguments. A user's class is
saved as its name and its fields, and is found again only among those that the user hands over.
"""

import copy
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from spjax._jax.fixed import Fixed, lifted
from spjax.errors import InputError
from spjax.io.saved.arguments import (
    argument_names,
    arguments_of,
    constructed,
    estimated_fields,
    is_public,
    public_classes,
)
from spjax.io.saved.formulas import design_from, design_record
from spjax.io.saved.geometry import Record
from spjax.models import parameters
from spjax.models.contracts import is_users
from spjax.models.formula import Formula
from spjax.models.formula.latent.values import LatentValues, NamedPriors
from spjax.models.gibbs.interactions.multitype import MultitypeStrauss
from spjax.models.gibbs.process import Gibbs
from spjax.models.gibbs.strength import Strength
from spjax.models.parameters import Constraint, Parameter, declarations

_RANGES = {
    "real": parameters.real,
    "positive": parameters.positive,
    "non-negative": parameters.non_negative,
    "unit interval": parameters.unit_interval,
}
# A model's leaves at several draws, stacked; each under the `id` of the first draw's leaf.
Draws = dict[int, np.ndarray]


class Writer:
    """Turns a model or a method into plain data.

    Args:
        draws: for a posterior's model, the leaves that vary.
    """

    def __init__(self, draws: Draws | None = None) -> None:
        self._draws = draws or {}

    def record(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.inexact):  # a leaf that is estimated, as a Python float is not
            return {"scalar": np.asarray(value)}
        if isinstance(value, np.generic):
            return value.item()
        if _is_plain_array(value):
            return np.asarray(value)
        if type(value) in (tuple, list, dict) and not self._varies_directly(value):
            return self._container(value)
        if is_public(value):
            return self._public(value)
        if _is_its_fields(value) and not any(map(self._varies_directly, _fields(value).values())):
            return self._own(value)
        return self._opaque(value)

    def _container(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {"entries": [[self.record(k), self.record(v)] for k, v in value.items()]}
        items = [self.record(item) for item in value]
        return items if isinstance(value, tuple) else {"list": items}

    def _varies_directly(self, value: Any) -> bool:
        """Whether `value` is a container of arrays that vary, which no field's name would reach."""
        if type(value) not in (tuple, list, dict):
            return False
        items = value.values() if isinstance(value, dict) else value
        return any(id(item) in self._draws or self._varies_directly(item) for item in items)

    def _public(self, value: Any) -> Record:
        arguments = arguments_of(value)
        record = {
            "class": type(value).__name__,
            "arguments": {
                name: self.record(_number(argument)) for name, argument in arguments.items()
            },
            **self._values(value, arguments),
        }
        if isinstance(value, Formula) and value.basis is not None:
            record["design"] = design_record(value.basis)
        if isinstance(value, Formula) and value.latent is not None:
            record["variances"] = np.array(list(value.variances.values()))
            record["effects"] = value.latent.modes
        if isinstance(value, Gibbs) and value.has_strength and value.strength.factors:
            record["strength"] = {
                "formula": self.record(value.strength.formula),
                "factors": value.strength.factors,
                "coefficients": np.asarray(value.strength.coefficients),
            }
        if isinstance(value, MultitypeStrauss):
            record["types"] = value.types
        return record

    def _own(self, value: Any) -> Record:
        fields = {}
        estimated = estimated_fields(type(value))
        for name, member in _fields(value).items():
            if name not in estimated:
                is_declared = name in declarations(type(value))
                fields[name] = self.record(_number(member) if is_declared else member)
        return {"own": _name(value), "fields": fields, **self._values(value, fields)}

    def _values(self, value: Any, fixed: Iterable[str]) -> Record:
        """The estimated parameters, and each field's draws, on the user's scale."""
        estimates = {name: _number(getattr(value, name)) for name in estimated_fields(type(value))}
        stored = _fields(value)
        draws = {name: self._drawn(stored.get(name)) for name in (*estimates, *fixed)}
        draws = {name: values for name, values in draws.items() if values is not None}
        record = {"parameters": estimates, "draws": draws}
        return {name: entry for name, entry in record.items() if entry}

    def _drawn(self, slot: Any) -> np.ndarray | None:
        if not isinstance(slot, Parameter):
            return self._draws.get(id(slot))
        raw = self._draws.get(id(slot.raw))
        return None if raw is None else np.asarray(slot.constraint.restore(raw))

    def _opaque(self, value: Any) -> Record:
        slots = [leaf for leaf in _leaves(value)[0] if _is_slot(leaf)]
        return {"own": _name(value), "leaves": [self._leaf(slot) for slot in slots]}

    def _leaf(self, slot: Any) -> Record:
        record: Record = {"value": None}
        if isinstance(slot, Parameter):
            record["value"] = np.asarray(slot.value)
            record["range"] = next(
                name for name, constraint in _RANGES.items() if constraint is slot.constraint
            )
        elif _is_plain_array(slot):
            record["value"] = np.asarray(slot)
        elif slot is not None:
            record["value"] = np.asarray(jax.random.key_data(slot))
            record["algorithm"] = str(jax.random.key_impl(slot))
        drawn = self._drawn(slot)
        return record if drawn is None else {**record, "draws": drawn}


class Reader:
    """Turns plain data back into a model or a method.

    Args:
        classes: the user's own classes and functions.
        like: a model that holds them.

    Attributes:
        draws: the leaves that vary, in all that has been read.
        used_like: whether anything has been taken from `like`.
    """

    def __init__(self, classes: Iterable[Any] = (), like: Any = None) -> None:
        self.like = like
        self.used_like = False
        self.draws: Draws = {}
        self._classes = _by_name(classes)
        self._kept: list[Any] = []  # so that no `id` in `draws` is used again

    def model(self, record: Record) -> Any:
        return self.value(record, self.like)

    def value(self, record: Any, twin: Any = None) -> Any:
        """What `record` describes. `twin` is what `like` has in the same place, if anything."""
        if isinstance(record, list):
            return tuple(self.value(item, _item(twin, k)) for k, item in enumerate(record))
        if not isinstance(record, dict):
            return record
        if "scalar" in record:
            return record["scalar"][()]
        if "list" in record:
            return list(self.value(record["list"], twin))
        if "entries" in record:
            entries = {self.value(name): entry for name, entry in record["entries"]}
            return {name: self.value(entry, _item(twin, name)) for name, entry in entries.items()}
        if "class" in record:
            return self._public(record, twin)
        return self._own(record, twin) if "fields" in record else self._opaque(record, twin)

    def _public(self, record: Record, twin: Any) -> Any:
        name = record["class"]
        cls = public_classes().get(name)
        if cls is None:
            raise _unknown(f"a {name}")
        for argument in record["arguments"].keys() - argument_names(cls):
            raise _unknown(f"a {name} with the argument {argument}")
        for field in record.get("parameters", {}).keys() - set(estimated_fields(cls)):
            raise _unknown(f"a {name} with the parameter {field}")
        twins = arguments_of(twin) if is_public(twin) else {}
        arguments = {
            k: self.value(argument, twins.get(k)) for k, argument in record["arguments"].items()
        }
        result: Any
        if "design" in record:
            result = Formula("1").having(design_from(record["design"]), None, arguments["text"])
            latent = None
            if "variances" in record:
                latent = LatentValues(held=record["variances"], effects=record["effects"])
            result = result.with_latent(latent, priors=NamedPriors.of(arguments.get("priors")))
        elif cls is Formula:
            result = Formula(**arguments)
        else:
            try:
                result = constructed(cls, arguments)
            except InputError as error:
                raise ValueError(str(error).rstrip(".")) from error
        if "strength" in record:
            of_strength = record["strength"]
            strength = Strength(
                self.value(of_strength["formula"]), tuple(of_strength["factors"])
            ).started()
            strength = self._with_values(
                strength, {"parameters": {"coefficients": of_strength["coefficients"]}}
            )
            result = result.with_static(strength=strength)
        if "types" in record:
            result = result.with_static(types=tuple(record["types"]))
        return self._with_values(result, record)

    def _own(self, record: Record, twin: Any) -> Any:
        name = record["own"]
        twins = self._twins(name, twin)
        cls = self._classes.get(name, type(twins[0]) if twins else None)
        if cls is None:
            raise _absent(name, f"sp.load(path, classes=[{name}])")
        if not (isinstance(cls, type) and dataclasses.is_dataclass(cls)):
            raise _changed(name, "it is not a module or a dataclass")
        self.used_like |= bool(twins)
        _check_fields(cls, record)
        result = object.__new__(cls)
        for field in dataclasses.fields(cls):
            if field.name in record["fields"]:
                inner = getattr(twins[0], field.name, None) if twins else None
                member = self.value(record["fields"][field.name], inner)
            else:
                member = _default(field)
            if member is not None and field.name in declarations(cls):
                member = Fixed.of(member)
            object.__setattr__(result, field.name, member)
        return self._with_values(result, record)

    def _with_values(self, value: Any, record: Record) -> Any:
        """Put the parameters in place without a check, as an estimate may be 0, inf or NaN."""
        declared = declarations(type(value))
        for name, stored in record.get("parameters", {}).items():
            constraint = declared.get(name, {}).get("constraint")
            stored = None if stored is None else np.array(stored, float)
            object.__setattr__(value, name, _stored(stored, constraint))
        for name, draws in record.get("draws", {}).items():
            constraint = declared.get(name, {}).get("constraint")
            object.__setattr__(value, name, self._varying(draws, constraint))
        return value

    def _varying(self, draws: np.ndarray, constraint: Constraint | None) -> Any:
        """The first draw, as a model holds it. The rest are noted in `draws`."""
        first = _stored(np.array(draws[0]), constraint)
        (leaf,) = jax.tree.leaves(first)
        (self.draws[id(leaf)],) = jax.tree.leaves(_stored(draws, constraint))
        self._kept.append(leaf)
        return first

    def _opaque(self, record: Record, twin: Any) -> Any:
        name = record["own"]
        saved = record["leaves"]
        twins = [candidate for candidate in self._twins(name, twin) if _fits(candidate, saved)]
        handed = self._classes.get(name)
        if not twins and handed is not None and not isinstance(handed, type) and not saved:
            return handed
        if not twins and not saved and handed is None and name.isidentifier():
            raise _absent(name, f"sp.load(path, classes=[{name}])")
        if not twins:
            raise _absent(name, "sp.load(path, like=model), with a model of the same shape")
        if not saved and any(candidate != twins[0] for candidate in twins):
            raise InputError(
                f"like has several parts called {name}, and none is where the saved model has "
                "its own. Pass a model with its parts in the same order."
            )
        self.used_like = True
        leaves, structure = _leaves(twins[0])
        slots = iter(saved)
        leaves = [self._leaf(next(slots)) if _is_slot(leaf) else leaf for leaf in leaves]
        return jax.tree.unflatten(structure, leaves)

    def _leaf(self, record: Record) -> Float[np.ndarray, "..."] | Parameter | None:
        constraint = _RANGES[record["range"]] if "range" in record else None
        if "algorithm" in record:
            return jax.random.wrap_key_data(record["value"], impl=record["algorithm"])
        if "draws" in record:
            return self._varying(record["draws"], constraint)
        return _stored(copy.copy(record["value"]), constraint)

    def _twins(self, name: str, twin: Any) -> list[Any]:
        """The parts of `like` that have this name: that in the same place, or else all."""
        if twin is not None and _name(twin) == name:
            return [twin]
        return [part for part in _parts_of(self.like) if _name(part) == name]


def _by_name(classes: Any) -> dict[str, Any]:
    is_list = isinstance(classes, Iterable) and not isinstance(classes, str | Mapping)
    listed: list[Any] = list(classes) if is_list else [None]
    if not all(callable(supplied) and hasattr(supplied, "__name__") for supplied in listed):
        raise InputError(
            "classes must be a list of your own classes and functions, such as classes=[Ramp]. "
            "Pass a model as like=."
        )
    by_name = {supplied.__name__: supplied for supplied in listed}
    for supplied in listed:
        if by_name[supplied.__name__] is not supplied:
            raise InputError(
                f"classes has two called {supplied.__name__}, and a file knows each by its name "
                "alone. "
                "Pass a model that holds them, as like=."
            )
    return by_name


def _check_fields(cls: type, record: Record) -> None:
    fields = {field.name: field for field in dataclasses.fields(cls)}
    saved = {*record["fields"], *record.get("parameters", {})}
    for name in sorted(saved - fields.keys()):
        raise _changed(cls.__name__, f"it has no field {name}")
    for name in sorted(record.get("parameters", {}).keys() ^ set(estimated_fields(cls))):
        raise _changed(cls.__name__, f"{name} is an estimated parameter of only one of them")
    for name in sorted(fields.keys() - saved):
        if _default(fields[name]) is dataclasses.MISSING:
            raise _changed(cls.__name__, f"its field {name} is new, and has no default")


def _default(field: dataclasses.Field) -> Any:
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def _unknown(what: str) -> InputError:
    return InputError(
        f"The file holds {what}, which this spjax does not have. Either a later spjax saved it, "
        "or it is damaged. Upgrade spjax, or copy the file again."
    )


def _absent(name: str, call: str) -> InputError:
    also = ", or in a model of the same shape, as like=model" * ("classes" in call)
    return InputError(
        f"The saved model or method has a part of your own, {name}, and a file holds no code. "
        f"Hand it back, as {call}{also}."
    )


def _changed(name: str, how: str) -> InputError:
    return InputError(
        f"Your {name} differs from the one that was saved: {how}. Hand back the class as it was."
    )


def _stored(
    value: Float[np.ndarray, "..."] | None, constraint: Constraint | None
) -> Float[np.ndarray, "..."] | Parameter | None:
    if value is None or constraint is None:
        return value
    with np.errstate(all="ignore"):
        raw = constraint.store(value)
    return Parameter(np.where(np.isnan(value), np.nan, raw), constraint)


def _number(value: Any) -> Any:
    """An array of no dimensions as a number, which JSON can show."""
    if not _is_plain_array(value):
        return value
    return np.asarray(value) if value.ndim else value.item()


def _is_plain_array(value: Any) -> bool:
    if not eqx.is_array(value):
        return False
    return value.dtype != object and not jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key)


def _fields(value: Any) -> dict[str, Any]:
    """Each field as it is stored, not as reading it would give it."""
    return {f.name: object.__getattribute__(value, f.name) for f in dataclasses.fields(value)}


def _is_its_fields(value: Any) -> bool:
    """Whether `value` is a user's dataclass or module whose fields are all its state."""
    cls = type(value)
    if not dataclasses.is_dataclass(cls) or not is_users(value):
        return False
    names = {field.name for field in dataclasses.fields(cls)}
    others = getattr(value, "__dict__", {}).keys() - names
    caches = (isinstance(getattr(cls, name, None), functools.cached_property) for name in others)
    return all(caches) and all(hasattr(value, name) for name in names)


def _is_slot(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray) and leaf.dtype == object:
        return False
    return leaf is None or isinstance(leaf, Parameter) or eqx.is_array(leaf)


def _leaves(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(lifted(tree), is_leaf=_is_slot)


def _fits(value: Any, saved: list[Record]) -> bool:
    """Whether `value` has room for the saved leaves."""
    slots = [leaf for leaf in _leaves(value)[0] if _is_slot(leaf)]
    return len(slots) == len(saved) and all(
        not _is_plain_array(slot) or np.shape(stored["value"]) in ((), slot.shape)
        for slot, stored in zip(slots, saved, strict=True)
    )


def _name(value: Any) -> str:
    return getattr(value, "__name__", type(value).__name__)


def _item(container: Any, place: Any) -> Any:
    if isinstance(container, dict):
        return container.get(place)
    is_there = isinstance(container, tuple | list) and place in range(len(container))
    return container[place] if is_there else None


def _parts_of(value: Any) -> Iterator[Any]:
    if value is not None:
        yield value
    inner: Any = vars(value).values() if isinstance(value, eqx.Module) else value
    for part in inner if isinstance(value, eqx.Module | tuple | list) else ():
        yield from _parts_of(part)
