"""Where a formula jumps or bends, in a mark or a coordinate, so that a quadrature can follow."""

import numpy as np
from jaxtyping import Float

from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.marks import MarkFunctions
from spjax.models.formula.expression import Evaluator, Node
from spjax.models.formula.terms import Factor, parse

_INEQUALITIES = {"less", "less_equal", "greater", "greater_equal"}
_STEPPED = _INEQUALITIES | {"equal", "not_equal", "floor", "ceil", "sign"}
_NEED_A_WINDOW = {"center", "scale", "label"}


def mark_functions(text: str, marks: Float[np.ndarray, " distinct"]) -> MarkFunctions:
    """Every part of the formula `text` that reads the mark and nothing else, at `marks`."""
    categories = {factor.inputs[0] for factor in _factors(text) if factor.kind == "C"}
    value = Evaluator(Sites(np.zeros(1), np.zeros((len(marks), 1)), {MARKS: marks}, ()))
    smooth, stepped = [], []
    for node in filter(_reads_marks_alone, _nodes(text)):
        kind = stepped if node.op in _STEPPED or node in categories else smooth
        with np.errstate(all="ignore"):
            kind.append(value(node))
    return MarkFunctions(tuple(smooth), tuple(stepped))


def thresholds(text: str) -> dict[str, list[float]]:
    """For each variable, the numbers that the formula compares it with, as in I(x > 3)."""
    found: dict[str, list[float]] = {}
    for node in _nodes(text):
        sides = {side.op: side.args[0] for side in node.args} if node.op in _INEQUALITIES else {}
        if sides.keys() == {"variable", "number"}:
            found.setdefault(sides["variable"], []).append(sides["number"])
    return found


def _factors(text: str) -> list[Factor]:
    terms = parse(text)
    return [*terms.offsets, *(factor for term in terms.terms for factor in term)]


def _nodes(text: str) -> list[Node]:
    inputs = [root for factor in _factors(text) for root in factor.inputs]
    return list(dict.fromkeys(node for root in inputs for node in root.walk()))


def _reads_marks_alone(node: Node) -> bool:
    parts = list(node.walk())
    variables = {part.args[0] for part in parts if part.op == "variable"}
    return variables == {MARKS} and not any(part.op in _NEED_A_WINDOW for part in parts)
