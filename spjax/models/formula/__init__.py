"""Log-linear trends written as formulas."""

from spjax.models.formula.formula import Design, Formula

__all__ = ["Design", "Formula"]
