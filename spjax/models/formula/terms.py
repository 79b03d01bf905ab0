"""A formula's text as terms and factors. formulaic does the algebra of `+`, `*`, `:` and `-`."""

import ast
import contextlib
import functools
import re
from typing import TYPE_CHECKING, Any, NamedTuple

from spjax.bounds import check_limit, limit, past_limit
from spjax.errors import InputError, unknown_name
from spjax.models.formula.expression import LATENT_FUNCTIONS, TERM_FUNCTIONS, Node, Reader
from spjax.models.formula.latent.syntax import Grouping, separated, with_calls

if TYPE_CHECKING:
    from formulaic import SimpleFormula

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
    "season": {"period": None, "harmonics": 1},
    "s": {"k": None, "by": None, "cyclic": False, "bs": "ps"},
    "hinge": {"k": None, "by": None},
    "field": {"k": None, "by": None, "smoothness": 1.5},
}


class Factor(NamedTuple):
    """One multiplicand of a term. `kind` is "value" or one of `TERM_FUNCTIONS`, or "random".

    A latent term's `labels` name its first `inputs`. The rest are those of its `by` or its slopes.
    """

    name: str
    kind: str
    inputs: tuple[Node, ...]
    labels: tuple[str, ...] = ()
    options: tuple[tuple[str, Any], ...] = ()


class Terms(NamedTuple):
    """The terms in order (the intercept is the empty one), the offsets and the latent terms."""

    terms: tuple[tuple[Factor, ...], ...]
    offsets: tuple[Factor, ...] = ()
    latent: tuple[Factor, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        return [*self.offsets, *(factor for term in self.terms for factor in term), *self.latent]

    @property
    def groups(self) -> tuple[str, ...]:
        """The variables that do nothing but group random effects, and so may take new values."""
        grouping = []
        others = []
        for factor in self.factors:
            count = len(factor.labels) * (factor.kind == "random")
            grouping += [node for node in factor.inputs[:count] if node.op == "variable"]
            others += [node for node in factor.inputs[:count] if node.op != "variable"]
            others += factor.inputs[count:]
        elsewhere = {node for root in others for node in root.walk()}
        return tuple(node.args[0] for node in dict.fromkeys(grouping) if node not in elsewhere)

    @property
    def variables(self) -> tuple[str, ...]:
        nodes = (node for factor in self.factors for root in factor.inputs for node in root.walk())
        return tuple(dict.fromkeys(node.args[0] for node in nodes if node.op == "variable"))


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Terms:
    rest, pieces = separated(text)
    latent = [
        _random(piece) if isinstance(piece, Grouping) else _factor(piece, "") for piece in pieces
    ]
    terms = _fixed_terms(rest, may_be_empty=bool(latent))
    for factor in terms.factors:
        if factor.kind in LATENT_FUNCTIONS:
            raise InputError(
                f"In {text!r}, {factor.name} must be added as a term of its own. For one curve a "
                "level, or a coefficient that varies, write s(elev, by=soil)."
            )
    return terms._replace(latent=tuple(latent))


def _random(grouping: Grouping) -> Factor:
    slopes = parse(grouping.slopes)
    if slopes.latent or slopes.offsets:
        raise InputError(f"A random effect's slopes must be plain terms; got {grouping.slopes!r}.")
    groups = [_factor(text, "") for text in grouping.groups]
    labels = tuple(
        group.labels[0] if group.kind == "C" else group.name.strip("`") for group in groups
    )
    inputs = [group.inputs[0] for group in groups]
    inputs += [node for factor in slopes.factors for node in factor.inputs]
    options = ("slopes", slopes), ("correlated", grouping.correlated)
    return Factor(":".join(labels), "random", tuple(inputs), labels, options)


def _fixed_terms(text: str, *, may_be_empty: bool) -> Terms:
    # The commonest trends need not import the parser, which takes longer than a fit.
    if text.strip() == "1":
        return Terms(((),))
    if re.fullmatch(r"\s*[A-Za-z]\w{0,99}(\s*\+\s*[A-Za-z]\w{0,99}){0,20}\s*", text, re.ASCII):
        names = dict.fromkeys(re.findall(r"\w+", text))
        return Terms(((), *((_factor(name, "lookup"),) for name in names)))
    terms = []
    offsets = []
    for factors in _products(text):
        if not any(factor.kind == "offset" for factor in factors):
            terms.append(factors)
        elif len(factors) == 1:
            offsets += factors
        else:
            raise InputError(f"In {text!r}, an offset is multiplied by a term. Add it on its own.")
    if not (terms or offsets or may_be_empty):
        raise InputError(f'The formula {text!r} has no terms. A constant trend is "1".')
    return Terms(tuple(terms), tuple(offsets))


def _products(text: str) -> list[tuple[Factor, ...]]:
    """Each term's factors.

    formulaic reprints a call as Python, where ^, & and | have another precedence. That drops the
    brackets of I((x - 5)^2), so a call whose meaning it would change is hidden from it by a name.
    """
    if not text.strip():
        raise InputError('The formula is empty. A constant trend is "1".')
    what = f"A formula of {len(text):,} characters, at five to a term,"
    check_limit("formula", len(text) / _CHARACTERS_A_TERM, what, _SHORTEN)
    _check_operators(text)
    hidden: dict[str, Factor] = {}

    def protected(call: str) -> str:
        if not re.search(r"[\^&|!]", call):
            return call
        factor = _factor(call[1:-1].strip() if call[0] == "{" else call, "")
        with contextlib.suppress(InputError):
            ((reprinted,),) = (term.factors for term in _expand(f"0 + {call}"))
            if _factor(reprinted.expr, "")._replace(name=factor.name) == factor:
                return call
        name = next(
            (name for name, earlier in hidden.items() if earlier[1:] == factor[1:]),
            f"_call_{len(hidden)}",
        )
        hidden.setdefault(name, factor)
        return name

    try:
        return [
            tuple(
                hidden.get(factor.expr) or _factor(factor.expr, factor.eval_method.value)
                for factor in term.factors
                if factor.expr != "1"
            )
            for term in _expand(with_calls(text, protected), shown=text)
        ]
    except RecursionError:
        raise InputError("The formula is nested too deeply. Pass a covariate instead.") from None


def _expand(spec: str, shown: str = "") -> "SimpleFormula":
    import formulaic
    from formulaic.errors import FormulaicError

    text = shown or spec
    try:
        parsed = formulaic.Formula.from_spec(spec)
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
    bare = re.sub(r"`[^`]*`", "v", with_calls(text, lambda call: "v"))
    for match in re.finditer(r"([\w.]+)\s*\)?\s*(\*\*|\^)\s*(\d+)", bare):
        if not re.search(r"\([^()]*[-+*:][^()]*\)\s*$", bare[: match.start(2)]):
            raise InputError(
                f"In {text!r}, the power {match[3]} crosses a term with itself and adds nothing. "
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
    if kind in LATENT_FUNCTIONS:
        count = len(call.args)
    defaults = _OPTIONS[kind]
    extra = call.args[count:]
    if count < 1 or not call.args or len(extra) > len(defaults):
        options = "".join(f", {name}" for name in defaults)
        raise InputError(f"In {text!r}, the arguments are {kind}(variable{options}).")
    given = [*zip(defaults, extra, strict=False), *((k.arg, k.value) for k in call.keywords)]
    options = dict(defaults)
    by = []
    for name, value in given:
        if name not in defaults:
            raise unknown_name(f"option of {kind}", name, defaults)
        if name == "by":
            options[name] = _factor(reader.source(value), "")
            by = [options[name].inputs[0]]
            continue
        try:
            value = ast.literal_eval(value)
        except ValueError:
            hint = " For several variables, use polynom(x, y, 2)." if kind == "poly" else ""
            raise InputError(f"In {text!r}, {name} must be written out as a value.{hint}") from None
        options[name] = tuple(value) if isinstance(value, list) else value
    inputs = call.args[:count]
    labels = tuple(ast.unparse(arg) for arg in inputs)
    if kind in LATENT_FUNCTIONS:
        labels = tuple(reader.source(arg).strip("`") for arg in inputs)
        text = f"{kind}({', '.join(labels)})"
    return Factor(text, kind, (*map(reader.read, inputs), *by), labels, tuple(options.items()))
