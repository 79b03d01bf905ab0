"""Arithmetic inside a formula, as a tree of known operations. Nothing here runs a user's code."""

import ast
import functools
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from spjax._jax.arrays import namespace
from spjax.errors import InputError, unknown_name
from spjax.geometry.covariates import Sites
from spjax.numerics.splines import b_splines


class Node(NamedTuple):
    """An operation and its arguments. Leaves are `variable`, `number` and `label`."""

    op: str
    args: tuple[Any, ...]

    def walk(self) -> Iterator["Node"]:
        yield self
        for arg in self.args:
            if isinstance(arg, Node):
                yield from arg.walk()


def number(value: float) -> Node:
    return Node("number", (float(value),))


# The functions a formula may call, with their numbers of arguments.
_FUNCTIONS = dict.fromkeys(
    ["abs", "sqrt", "exp", "log", "log2", "log10", "log1p", "floor", "ceil", "sign"], 1
)
_FUNCTIONS |= dict.fromkeys(["sin", "cos", "tan", "tanh", "arctan", "center", "scale", "I"], 1)
_FUNCTIONS |= {"minimum": 2, "maximum": 2, "hypot": 2, "arctan2": 2, "where": 3, "clip": 3}
_ALIASES = {"pmin": "minimum", "pmax": "maximum", "ifelse": "where", "standardize": "scale"}
_ALIASES |= {"factor": "C"}
# For these functions of R and mgcv, the nearest name in spelling is another thing altogether.
_ADVICE = dict.fromkeys(["te", "ti", "t2"], "For a smooth surface write s(a, b).")
_ADVICE |= {"ns": "For a spline write bs(a, df=4), or s(a).", "cut": "For a step write I(a > 3)."}
_ADVICE |= dict.fromkeys(["mean", "sd"], "To standardise write center(a), or scale(a).")
# These make columns of their own, so they stand only as whole factors of a term.
LATENT_FUNCTIONS = ("s", "field", "hinge")
TERM_FUNCTIONS = ("bs", "poly", "polynom", "C", "offset", "season", *LATENT_FUNCTIONS)
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "mod",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
OPERATIONS = {*_FUNCTIONS, *_OPERATORS.values(), "variable", "number", "label", "is", "spline"}
# Python's words have the precedence of R's signs. Its own & and | bind tighter than a comparison.
_R_OPERATORS = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_BRACKETS = ""  # the name of a call that stands for a pair of brackets


class _Logic(ast.NodeTransformer):
    """Turns those words back into signs, in a tree that prints with the brackets that R needs."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands: list[ast.expr] = list(map(self.visit, node.values))
        return functools.reduce(lambda left, right: ast.BinOp(left, sign, right), operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return self.visit(ast.Compare(node.operand, [ast.Eq()], [ast.Constant(0)]))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        left, *rest = (
            ast.Call(ast.Name(_BRACKETS), [self.visit(side)], [])
            if isinstance(side, ast.BoolOp)
            else self.visit(side)
            for side in (node.left, *node.comparators)
        )
        return ast.Compare(left, node.ops, [*rest])


class Reader:
    """Turns the text of one factor into nodes."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._quoted = {}

        def rewrite(match: re.Match[str]) -> str:
            if match[0].startswith("`"):
                self._quoted[name := f"_quoted_{len(self._quoted)}"] = match[0][1:-1]
                return name
            return _R_OPERATORS.get(match[0], match[0])

        try:
            source = re.sub(r"""`[^`]*`|'[^']*'|"[^"]*"|\^|&&?|\|\|?|!(?!=)""", rewrite, text)
            self.tree: ast.expr = _Logic().visit(ast.parse(source.strip(), mode="eval").body)
        except (SyntaxError, ValueError):
            raise InputError(f"The term {text!r} is not valid arithmetic.") from None

    def name(self, tree: ast.expr) -> str:
        """A plain or dotted name, as R's `elev.m` is."""
        if isinstance(tree, ast.Name):
            return self._quoted.get(tree.id, tree.id)
        if isinstance(tree, ast.Attribute):
            return f"{self.name(tree.value)}.{tree.attr}"
        raise self._refusal(tree)

    def source(self, tree: ast.expr) -> str:
        """A part of the text, with its quoted names as they were written."""
        return re.sub(r"_quoted_\d+", lambda name: f"`{self._quoted[name[0]]}`", ast.unparse(tree))

    def function(self, call: ast.Call) -> str:
        name = re.sub(r"^(np|numpy|jnp)\.", "", self.name(call.func))
        return _ALIASES.get(name, name)

    def read(self, tree: ast.expr) -> Node:
        match tree:
            case ast.Constant(value=str(label)):
                return Node("label", (label,))
            case ast.Constant(value=int(value) | float(value)) if abs(value) < 1e308:
                return number(value)
            case ast.Name() | ast.Attribute():
                name = self.name(tree)
                return number(math.pi) if name in ("pi", "np.pi") else Node("variable", (name,))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                factor = number(-1 if isinstance(sign, ast.USub) else 1)
                return Node("multiply", (factor, self.read(operand)))
            case ast.BinOp(left=a, op=op, right=b) | ast.Compare(left=a, ops=[op], comparators=[b]):
                if type(op) in _OPERATORS:
                    return Node(_OPERATORS[type(op)], (self.read(a), self.read(b)))
            case ast.Call(func=ast.Name(id=name), args=[inner]) if name == _BRACKETS:
                return self.read(inner)
            case ast.Call():
                return self._call(tree)
        raise self._refusal(tree)

    def _call(self, call: ast.Call) -> Node:
        name = self.function(call)
        if name in TERM_FUNCTIONS:
            raise InputError(f"In {self.text!r}, {name}(...) must stand alone as a term or factor.")
        if name in _ADVICE:
            raise InputError(f"Unknown function {name!r}. {_ADVICE[name]}")
        if name not in _FUNCTIONS:
            raise unknown_name("function", name, [*_FUNCTIONS, *TERM_FUNCTIONS])
        if call.keywords or len(call.args) != _FUNCTIONS[name]:
            raise InputError(
                f"In {self.text!r}, {name} takes {_FUNCTIONS[name]} plain argument(s)."
            )
        args = tuple(self.read(arg) for arg in call.args)
        return args[0] if name == "I" else Node(name, args)

    def _refusal(self, tree: ast.expr) -> InputError:
        return InputError(
            f"In {self.text!r}, {ast.unparse(tree)!r} is not allowed. A formula holds arithmetic "
            "and known functions only; pass anything else as a covariate."
        )


class Evaluator:
    """The values of nodes at some sites, in NumPy or JAX as the sites are."""

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        self.xp = namespace(sites.xy, *sites.values.values())
        self.ones = self.xp.ones(sites.xy.shape[:-1], sites.xy.dtype)
        self._splines: dict[tuple[Any, ...], list[Any]] = {}

    def __call__(self, node: Node, centre: float = 0.0) -> Any:
        """The value of `node`, less `centre`. Coordinates are centred before they round."""
        if node.op == "variable":
            return self.sites.value(node.args[0], centre)
        return self.ones * self._compute(node) - centre

    def _compute(self, node: Node) -> Any:
        match node:
            case Node("number", (value,)):
                return value
            case Node("variable", (name,)):
                return self.sites.value(name)
            case Node("is", (name, label)):
                return self.ones * (
                    self.sites.values[name] == dict(self.sites.levels)[name].index(label)
                )
            case Node("subtract", (Node("variable") as inner, Node("number", (value,)))):
                return self(inner, value)
            case Node("spline", (inner, knots, degree, index)):
                key = (inner, knots, degree)
                if key not in self._splines:
                    centre = knots[0]
                    shifted = [knot - centre for knot in knots]
                    self._splines[key] = b_splines(self(inner, centre), shifted, degree)
                return self._splines[key][index]
        value = getattr(self.xp, node.op)(*(self._compute(arg) for arg in node.args))
        return self.ones * value if value.dtype == bool else value
