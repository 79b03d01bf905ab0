"""Where a formula jumps or bends, in a mark or a coordinate, so that a quadrature can follow."""

import functools

import numpy as np
from jaxtyping import Float

from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.marks import MarkFunctions
from spjax.models.formula.expression import Evaluator, Node
from spjax.models.formula.terms import parse

_STEPPED = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
_STEPPED |= {"floor", "ceil", "sign"}
_SCAN = 65_537  # values along an axis, at which the trend is searched for jumps
_MOST_JUMPS = 256
_NEED_A_WINDOW = {"center", "scale", "label"}


def mark_functions(text: str, marks: Float[np.ndarray, " distinct"]) -> MarkFunctions:
    """Every part of the formula `text` that reads the mark and nothing else, at `marks`."""
    categories = {factor.inputs[0] for factor in parse(text).factors if factor.kind == "C"}
    smooth = []
    stepped = []
    for node in _nodes(text):
        if _reads_alone(node, MARKS):
            kind = stepped if node.op in _STEPPED or node in categories else smooth
            kind.append(_value(node, MARKS, marks))
    return MarkFunctions(tuple(smooth), tuple(stepped))


@functools.lru_cache(maxsize=256)
def steps_along(text: str, coordinate: str, low: float, high: float) -> tuple[float, ...]:
    """Where a part of the formula that reads one coordinate alone jumps, as I(abs(x - 3) < 1) does.

    Jumps are sought on a fine scan from `low` to `high`, and then pinned down by bisection.
    """
    steps = []
    for node in _nodes(text):
        if node.op not in _STEPPED or not _reads_alone(node, coordinate):
            continue
        scan = np.linspace(low, high, _SCAN)
        value = _value(node, coordinate, scan)
        (jumps,) = np.nonzero(value[1:] != value[:-1])
        if len(jumps) > _MOST_JUMPS:
            continue
        left = scan[jumps]
        right = scan[jumps + 1]
        for _ in range(40):
            middle = (left + right) / 2
            before = _value(node, coordinate, middle) == value[jumps]
            left = np.where(before, middle, left)
            right = np.where(before, right, middle)
        steps += right.tolist()
    return tuple(steps)


def _value(node: Node, variable: str, values: np.ndarray) -> np.ndarray:
    sites = Sites(np.zeros(1), np.zeros((len(values), 1)), {variable: values}, ())
    with np.errstate(all="ignore"):
        return Evaluator(sites)(node)


def _nodes(text: str) -> list[Node]:
    inputs = [root for factor in parse(text).factors for root in factor.inputs]
    return list(dict.fromkeys(node for root in inputs for node in root.walk()))


def _reads_alone(node: Node, variable: str) -> bool:
    parts = list(node.walk())
    variables = {part.args[0] for part in parts if part.op == "variable"}
    return variables == {variable} and not any(part.op in _NEED_A_WINDOW for part in parts)
