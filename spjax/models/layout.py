"""A model's parameters as one named vector, on the scale that solvers and intervals use."""

from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from spjax._jax.arrays import is_traced, namespace
from spjax._jax.fixed import Fixed, Stamp, is_fixed
from spjax.errors import InputError
from spjax.models.formula import Formula
from spjax.models.parameters import Constraint, Parameter, Parametrised, declarations, real
from spjax.numerics.elementary import safe_log

M = TypeVar("M")


class _Slot(NamedTuple):
    leaf: int
    span: slice
    shape: tuple[int, ...]
    constraint: Constraint | None
    owner: Any
    path: tuple[Any, ...]


class Layout(Generic[M]):
    """Where each estimated value of `model` sits in the *working vector*.

    That vector holds the log of each positive parameter, a formula's coefficients in its
    centred basis, and any other array as it is. Irregular parameters are not in it.
    """

    def __init__(self, model: M) -> None:
        leaves, self._structure = jax.tree.flatten_with_path(
            model, is_leaf=lambda node: isinstance(node, Parameter | Fixed | Stamp)
        )
        self._leaves = [leaf for _, leaf in leaves]
        self.template = model
        self._slots: list[_Slot] = []
        self.size = 0
        for index, (path, leaf) in enumerate(leaves):
            owner = _follow(model, path[:-1])
            declared = declarations(type(owner)).get(getattr(path[-1], "name", ""), {})
            is_array = not (declared or is_fixed(leaf)) and eqx.is_inexact_array(leaf)
            if "constraint" in declared or is_array:
                shape = np.shape(leaf.raw if isinstance(leaf, Parameter) else leaf)
                span = slice(self.size, self.size + int(np.prod(shape)))
                self._slots.append(
                    _Slot(index, span, shape, declared.get("constraint"), owner, path)
                )
                self.size = span.stop

    def __reduce__(self) -> tuple[Any, ...]:
        # A tree's structure holds markers that are compared by identity, and no copy keeps that.
        return type(self), (self.template,)

    def vector(self) -> Float[Any, " p"]:
        """The model's own values."""
        parts = []
        for slot in self._slots:
            leaf = self._leaves[slot.leaf]
            value = leaf.value if isinstance(leaf, Parameter) else leaf
            parts.append(safe_log(value) if (slot.constraint or real).logarithmic else value)
        xp = namespace(*parts)
        return xp.concatenate([xp.zeros(0), *map(xp.ravel, parts)])

    def start(self, floor: float) -> Float[Any, " p"]:
        """`vector`, with the log of each factor that may be zero raised to `floor`."""
        vector = self.vector()
        return namespace(vector).maximum(
            vector, np.where(self.logarithmic & self.allows_zero, floor, -np.inf)
        )

    def model(self, vector: Float[Any, " p"], *, smooth: bool = False) -> M:
        """The model at `vector`.

        With `smooth`, values are put in as they are, not on their stored scale. The result can
        then be differentiated at a bound, where the stored scale is infinite.
        """
        leaves = list(self._leaves)
        for slot in self._slots:
            value = vector[slot.span].reshape(slot.shape)
            if slot.constraint is not None:
                value = namespace(value).exp(value) if slot.constraint.logarithmic else value
                value = value if smooth else Parameter.of(value, slot.constraint)
            leaves[slot.leaf] = value
        return jax.tree.unflatten(self._structure, leaves)

    def _each(self, values: list[Any], dtype: type) -> np.ndarray:
        return np.repeat(np.array(values, dtype), [s.span.stop - s.span.start for s in self._slots])

    @property
    def logarithmic(self) -> Bool[np.ndarray, " p"]:
        return self._each([(s.constraint or real).logarithmic for s in self._slots], bool)

    @property
    def upper(self) -> Float[np.ndarray, " p"]:
        """The bound on each entry."""
        return self._each([np.log((s.constraint or real).upper) for s in self._slots], float)

    @property
    def stride(self) -> Float[np.ndarray, " p"]:
        return self._each([_declared(s).get("stride", np.inf) for s in self._slots], float)

    @property
    def allows_zero(self) -> Bool[np.ndarray, " p"]:
        return self._each([(s.constraint or real).allows(np.zeros(())) for s in self._slots], bool)

    @property
    def in_trend(self) -> Bool[np.ndarray, " p"]:
        return self._each([getattr(s.path[0], "name", "") == "trend" for s in self._slots], bool)

    @property
    def factors(self) -> Bool[np.ndarray, " p"]:
        """The entries that are logs of an interaction's factors, such as gamma."""
        return self.logarithmic & self.allows_zero & ~self.in_trend

    @property
    def opaque(self) -> Bool[np.ndarray, " p"]:
        """The entries that are a user's arrays, with no known meaning or scale."""
        known = [s.constraint is not None or isinstance(s.owner, Formula) for s in self._slots]
        return ~self._each(known, bool)

    @property
    def names(self) -> list[str]:
        names = []
        for slot in self._slots:
            if isinstance(slot.owner, Formula):
                names += slot.owner.names
            elif slot.constraint is not None and isinstance(slot.owner, Parametrised):
                whole = (
                    _follow(self.template, slot.path[:-3])
                    if hasattr(slot.path[-2:][0], "idx")
                    else None
                )
                prefix = (
                    whole.prefix_of(slot.path[-2].idx) if isinstance(whole, Parametrised) else ""
                )
                names += [prefix + name for name in slot.owner.labels_of(slot.path[-1].name)]
            else:
                stem = jax.tree_util.keystr(slot.path).lstrip(".")
                names += [stem + (str(list(i)) if i else "") for i in np.ndindex(slot.shape)]
        return names

    def named(self) -> dict[str, Any]:
        """The model's own values by name, in the user's terms."""
        values = []
        for slot in self._slots:
            values += list(self._user_values(slot))
        return dict(zip(self.names, values, strict=True))

    def with_named(self, values: Mapping[str, Any]) -> M:
        """The model with these values. Leaves that hold none of them are left as they are."""
        names = self.names
        leaves = list(self._leaves)
        for slot in self._slots:
            slot_names = names[slot.span]
            if not values.keys() & set(slot_names):
                continue
            entries = list(map(values.get, slot_names, self._user_values(slot)))
            xp = namespace(*entries)
            value = xp.stack([xp.asarray(entry, float) for entry in entries])
            if isinstance(slot.owner, Formula):
                value = slot.owner.bound.to_own @ value
            value = value.reshape(slot.shape)
            constraint = slot.constraint or real
            if not is_traced(value) and not constraint.allows(np.asarray(value)).all():
                name = next(name for name in slot_names if name in values)
                raise InputError(f"{name} must be {constraint}; got {values[name]}.")
            leaves[slot.leaf] = Parameter.given(value, constraint) if slot.constraint else value
        return jax.tree.unflatten(self._structure, leaves)

    def _user_values(self, slot: _Slot) -> Float[Any, " k"]:
        leaf = self._leaves[slot.leaf]
        value = leaf.value if isinstance(leaf, Parameter) else leaf
        value = namespace(value).ravel(value)
        return slot.owner.bound.to_user @ value if isinstance(slot.owner, Formula) else value

    def declaration(self, entry: int) -> tuple[Any, str]:
        """The module that holds an entry, and the name of its field."""
        slot = next(slot for slot in self._slots if entry < slot.span.stop)
        return slot.owner, getattr(slot.path[-1], "name", "")

    def meaning(self, entry: int, end: str) -> str:
        """What the model says of an estimate at the "low" or "high" end of an entry's range."""
        owner, name = self.declaration(entry)
        return owner.meaning(name, end) if isinstance(owner, Parametrised) else ""

    def to_user(self, entries: Bool[np.ndarray, " p"]) -> Float[np.ndarray, "k k"]:
        """The matrix that takes the chosen entries from a formula's basis to the user's terms."""
        matrix = np.eye(entries.sum())
        place = np.cumsum(entries) - 1
        for slot in self._slots:
            if isinstance(slot.owner, Formula) and entries[slot.span].all():
                matrix[np.ix_(place[slot.span], place[slot.span])] = slot.owner.bound.to_user
        return matrix


def _declared(slot: _Slot) -> Any:
    return declarations(type(slot.owner)).get(getattr(slot.path[-1], "name", ""), {})


def _follow(node: PyTree, path: tuple[Any, ...]) -> Any:
    for key in path:
        if hasattr(key, "name"):
            node = getattr(node, key.name, None)
        elif isinstance(node, list | tuple | dict):
            node = node[key.idx if hasattr(key, "idx") else key.key]
        else:
            return None
    return node
