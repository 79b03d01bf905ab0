"""How models, methods and data are taken apart to be saved. Only listed classes are rebuilt.

A class is saved as its name and its fields. Renaming either changes the format.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any

import equinox as eqx
import jax
import numpy as np
import shapely

from spjax.errors import InputError
from spjax.geometry.distance import Distance
from spjax.geometry.pattern import Patterns
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.keys import check_key
from spjax.models import kernels, parameters
from spjax.models.formula.basis import Atom, Basis, Categories
from spjax.models.formula.expression import OPERATIONS, Node
from spjax.models.parameters import Parameter

_CONSTANTS = {
    name: getattr(parameters, name)
    for name in ("real", "positive", "non_negative", "unit_interval")
} | {"gaussian": kernels.gaussian}


def _is_slot(leaf: Any) -> bool:
    return leaf is None or isinstance(leaf, Parameter) or eqx.is_array(leaf)


def _leaves(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=_is_slot)


def _name(value: Any) -> str:
    return getattr(value, "__name__", type(value).__name__)


def _parts_of(value: Any) -> Iterator[Any]:
    yield value
    inner = vars(value).values() if isinstance(value, eqx.Module) else value
    for part in inner if isinstance(value, eqx.Module | tuple | list) else ():
        yield from _parts_of(part)


class Codec:
    """Args:
    classes: the dataclasses and named tuples that may be saved.
    like: a model that holds the user's own modules and functions, of which only arrays are saved.
    """

    def __init__(self, classes: Iterable[type], like: Any = None) -> None:
        own = (*classes, Atom, Basis, Categories, Node, Parameter)
        self.classes, self.like, self.used_like = {c.__name__: c for c in own}, like, False
        self._rasters: dict[int, Raster] = {}

    def encode(self, value: Any) -> tuple[str, Any]:
        kind = type(value)
        if self.classes.get(kind.__name__) is kind:
            names = getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(kind)]
            held = dict(zip(names, value, strict=True)) if isinstance(value, tuple) else vars(value)
            return kind.__name__, {name: held[name] for name in names if name in held}
        for name, constant in _CONSTANTS.items():
            if value is constant:
                return "constant", name
        match value:
            case Fraction():
                return "Fraction", [hex(value.numerator), hex(value.denominator)]
            case np.ndarray() if value.dtype == object:
                return "objects", value.tolist()
            case jax.Array():
                return "key", np.asarray(jax.random.key_data(value))[-2:]
            case shapely.Geometry():
                return "shape", np.frombuffer(shapely.to_wkb(value), np.uint8)
            case Window():
                own = value.lower, value.upper, value._shape, value._slack
                return "Window", [*own, value.crs, value.source, value.remarks]
            case Raster():
                names = "values", "x", "y", "levels", "interpolation", "crs"
                return "Raster", {name: getattr(value, name) for name in names}
            case Patterns():
                return "Patterns", [value.xy, value.counts, value.window, value.marks, value.levels]
            case Distance():
                return "Distance", [value.features, value.crs]
        return "own", [_name(value), [leaf for leaf in _leaves(value)[0] if _is_slot(leaf)]]

    def decode(self, kind: str, parts: Any) -> Any:
        match kind:
            case "constant":
                return _CONSTANTS[parts]
            case "Fraction":
                return Fraction(*(int(part, 16) for part in parts))
            case "objects":
                return np.fromiter(parts, object, len(parts))
            case "key":
                return check_key(parts)
            case "shape":
                shapely.prepare(shape := shapely.from_wkb(parts.tobytes()))
                return shape
            case "Window":
                window = Window(*parts[:4])
                window.crs, window.source, window.remarks = parts[4:]
                return window
            case "Raster":
                if (place := id(parts["values"])) not in self._rasters:
                    self._rasters[place] = Raster(**parts)
                return self._rasters[place]
            case "Patterns":
                return Patterns(*parts)
            case "Distance":
                return Distance(*parts)
            case "own":
                return self._own(*parts)
            case "Node" if parts["op"] not in OPERATIONS:  # the name is looked up in NumPy
                raise ValueError(f"a formula holds {parts['op']!r}")
        cls: Any = self.classes[kind]
        if issubclass(cls, tuple):
            return cls(**parts)
        result, fields = object.__new__(cls), dataclasses.fields(cls)
        if parts.keys() - {f.name for f in fields}:
            raise ValueError(f"{kind} has unknown fields")
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        vars(result).update(defaults | parts)
        return result

    def _own(self, name: str, saved: list[Any]) -> Any:
        for part in _parts_of(self.like):
            leaves, structure = _leaves(part)
            slots = [k for k, leaf in enumerate(leaves) if _is_slot(leaf)]
            if _name(part) == name and len(slots) == len(saved):
                pairs = list(zip(slots, saved, strict=True))
                if all(
                    not eqx.is_array(leaves[k]) or np.shape(new) in ((), leaves[k].shape)
                    for k, new in pairs
                ):
                    for k, new in pairs:
                        leaves[k] = new
                    self.used_like = True
                    return jax.tree.unflatten(structure, leaves)
        raise InputError(
            f"The saved model has a part of your own, {name}, and a file holds no code. Build a "
            "model of the same shape, and pass it as sp.load(path, like=model)."
        )
