"""A Griffe extension that supplies what Griffe cannot read from spjax's source."""

import inspect
import re

import equinox as eqx
import griffe

import spjax as sp


def constructor(cls):
    """Equinox makes a module's `__init__` as the class is made, so the source has none."""
    parameters = []
    for name, own in inspect.signature(cls.__init__).parameters.items():
        if not name.startswith("_"):
            kind = griffe.ParameterKind[own.kind.name.lower()]
            shown = getattr(own.default, "__name__", repr(own.default))
            default = None if own.default is own.empty else shown
            parameters.append(griffe.Parameter(name, kind=kind, default=default))
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        # Griffe shows a section as code only if its title is in the plural.
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)

    def on_class_members(self, *, cls, **_):
        public = getattr(sp, cls.name, None)
        is_module = isinstance(public, type) and issubclass(public, eqx.Module)
        if is_module and public.__module__ == cls.module.path and "__init__" not in cls.members:
            cls.set_member("__init__", constructor(public))
