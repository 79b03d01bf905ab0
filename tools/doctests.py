"""A Griffe extension that shows each docstring's example as code."""

import re

import griffe


class Doctests(griffe.Extension):
    """Griffe reads a section as a Python session only if its title is in the plural."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
