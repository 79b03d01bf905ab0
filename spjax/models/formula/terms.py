"""A formula's text as terms and factors. formulaic does the algebra of `+`, `*`, `:` and `-`."""

import ast
import functools
import re
from typing import Any, NamedTuple

from spjax.bounds import check_limit, limit, past_limit
from spjax.errors import InputError, unknown_name
from spjax.models.formula.expression import TERM_FUNCTIONS, Node, Reader

_CHARACTERS_A_TERM = 5
_SHORTEN = "Use fewer terms, or an Equinox module as the trend"

# Each function's options, in the order that they may be given without names.
_OPTIONS: dict[str, dict[str, Any]] = {
    "bs": {
        "df": None,
        "knots": None,
        "degree": 3,
        "include_intercept": False,
        "lower_bound": None,
        "upper_bound": None,
    },
    "poly": {"degree": 1, "raw": False},
    "polynom": {"degree": 1},
    "C": {"base": None},
    "offset": {},
}


class Factor(NamedTuple):
    """One multiplicand of a term. `kind` is "value" or one of `TERM_FUNCTIONS`."""

    name: str
    kind: str
    inputs: tuple[Node, ...]
    labels: tuple[str, ...] = ()
    options: tuple[tuple[str, Any], ...] = ()


class Terms(NamedTuple):
    """The terms in order (the intercept is the empty one), and the offsets."""

    terms: tuple[tuple[Factor, ...], ...]
    offsets: tuple[Factor, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        factors = [*self.offsets, *(factor for term in self.terms for factor in term)]
        nodes = (node for factor in factors for root in factor.inputs for node in root.walk())
        return tuple(dict.fromkeys(node.args[0] for node in nodes if node.op == "variable"))


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Terms:
    # The commonest trends need not import the parser, which takes longer than a fit.
    if text.strip() == "1":
        return Terms(((),))
    if re.fullmatch(r"\s*[A-Za-z]\w{0,99}(\s*\+\s*[A-Za-z]\w{0,99}){0,20}\s*", text, re.ASCII):
        names = dict.fromkeys(re.findall(r"\w+", text))
        return Terms(((), *((_factor(name, "lookup"),) for name in names)))
    terms = []
    offsets = []
    for term in _expand(text):
        try:
            factors = tuple(
                _factor(f.expr, f.eval_method.value) for f in term.factors if f.expr != "1"
            )
        except RecursionError:
            raise InputError(
                "The formula is nested too deeply. Pass a covariate instead."
            ) from None
        if not any(factor.kind == "offset" for factor in factors):
            terms.append(factors)
        elif len(factors) == 1:
            offsets += factors
        else:
            raise InputError(f"In {text!r}, an offset is multiplied by a term. Add it on its own.")
    if not terms and not offsets:
        raise InputError(f'The formula {text!r} has no terms. A constant trend is "1".')
    return Terms(tuple(terms), tuple(offsets))


def _expand(text: str) -> Any:
    import formulaic
    from formulaic.errors import FormulaicError

    if not text.strip():
        raise InputError('The formula is empty. A constant trend is "1".')
    what = f"A formula of {len(text):,} characters, at five to a term,"
    check_limit("formula", len(text) / _CHARACTERS_A_TERM, what, _SHORTEN)
    _check_operators(text)
    try:
        parsed = formulaic.Formula.from_spec(text)
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]
        raise InputError(f"Cannot read the formula {text!r}: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(
            f"The formula {text!r} has a left side or several parts. Write the trend's terms "
            'alone, such as "elev + grad".'
        )
    check_limit("formula", len(parsed), f"A formula of {len(parsed):,} terms", _SHORTEN)
    return parsed


def _check_operators(text: str) -> None:
    """Refuse what the term algebra would drop without a word, or take for ever to expand."""
    bare = re.sub(r"`[^`]*`|\{[^}]*\}", "v", text)
    # Calls hold arithmetic, not term algebra. Fold them, and the brackets inside them, away.
    while (
        folded := re.sub(r"(?<=[\w.])(\([^()]*)\([^()]*\)|(?<=[\w.])\([^()]*\)", r"\1", bare)
    ) != bare:
        bare = folded
    for found in re.finditer(r"([\w.]+)\s*\)?\s*(\*\*|\^)\s*(\d+)", bare):
        if not re.search(r"\([^()]*[-+*:][^()]*\)\s*$", bare[: found.start(2)]):
            raise InputError(
                f"In a formula, {found[0]!r} crosses a term with itself and adds nothing. "
                "For a power write I(x**2), or poly(x, 2)."
            )
    names = len(re.findall(r"[A-Za-z_][\w.]*", bare))
    crossings = max(part.count("*") for part in re.sub(r"\([^()]*\)|\*\*", "v", bare).split("+"))
    powers = [int(power[:3]) for power in re.findall(r"(?:\*\*|\^)\s*(\d+)", bare)]
    most = limit("formula")
    if 2**crossings > most or any(names**power > 500 * most for power in powers):
        raise past_limit("formula", "A formula that expands to so many terms", _SHORTEN)


def _factor(text: str, method: str) -> Factor:
    if method == "lookup":
        return Factor(text, "value", (Node("variable", (text,)),))
    if method == "literal":
        raise InputError(f"The constant {text} cannot scale a term. Write I({text} * x).")
    reader = Reader(text)
    call = reader.tree
    if not isinstance(call, ast.Call) or reader.function(call) not in TERM_FUNCTIONS:
        return Factor(text, "value", (reader.read(call),))

    kind = reader.function(call)
    count = 1
    if kind == "polynom":
        count = len(call.args) - (not call.keywords)
    defaults = _OPTIONS[kind]
    extra = call.args[count:]
    if count < 1 or not call.args or len(extra) > len(defaults):
        options = "".join(f", {name}" for name in defaults)
        raise InputError(f"In {text!r}, the arguments are {kind}(variable{options}).")
    given = [*zip(defaults, extra, strict=False), *((k.arg, k.value) for k in call.keywords)]
    options = dict(defaults)
    for name, value in given:
        if name not in defaults:
            raise unknown_name(f"option of {kind}", name, defaults)
        try:
            value = ast.literal_eval(value)
        except ValueError:
            hint = " For several variables, use polynom(x, y, 2)." if kind == "poly" else ""
            raise InputError(f"In {text!r}, {name} must be written out as a value.{hint}") from None
        options[name] = tuple(value) if isinstance(value, list) else value
    inputs = call.args[:count]
    labels = tuple(ast.unparse(arg) for arg in inputs)
    return Factor(text, kind, tuple(map(reader.read, inputs)), labels, tuple(options.items()))
