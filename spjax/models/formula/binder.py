"""The columns of each of a formula's terms: its levels, polynomials and splines."""

import itertools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.bounds import check_limit
from spjax.errors import InputError, check_count, check_number, unknown_name
from spjax.geometry.covariates import Sites
from spjax.models.formula.basis import Atom, Categories, check_finite
from spjax.models.formula.expression import Evaluator, Node, number
from spjax.models.formula.polynomial import (
    ONE,
    Dependent,
    Polynomial,
    add,
    echelon,
    multiply,
    scaled,
)
from spjax.models.formula.terms import Factor

_MOST_MONOMIALS = 2_000
MAX_DEGREE = 12
_MAX_NUMERIC_LEVELS = 200
_QUANTILE_BINS = 128
Column = tuple[str, Polynomial]


def check_columns(columns: int) -> None:
    remedy = "Use fewer terms, or an Equinox module as the trend"
    check_limit("formula", columns, f"A formula of {columns:,} columns", remedy)


class Multiplier(NamedTuple):
    """What a smooth is multiplied by, as a node and as a column; and the end of its name."""

    suffix: str
    node: Node | None
    column: Polynomial
    is_level: bool


class Binder:
    """Makes each term's columns, and gathers the atoms and factors that they use."""

    def __init__(self, sites: Sites, share: Float[np.ndarray, " m"]) -> None:
        self.sites = sites
        self.share = share
        self.value = Evaluator(sites)
        self.levels = dict(sites.levels)
        self.atoms: dict[Node, Atom] = {}
        self.columns: list[Column] = []
        self.categories: dict[str, Categories] = {}
        self._spanned: set[tuple[frozenset[Factor], frozenset[Factor]]] = set()

    def add_if_new(self, column: Column) -> bool:
        """Add a column, unless those before it span it."""
        earlier = [polynomial for _, polynomial in self.columns]
        monomials = {monomial for polynomial in earlier for monomial in polynomial}
        try:
            if monomials >= column[1].keys():
                echelon([*earlier, column[1]])
        except Dependent:
            return False
        self.columns.append(column)
        return True

    def multipliers(self, by: Factor | None) -> list[Multiplier]:
        """For a smooth's `by`: nothing, a number, or the indicator of each level."""
        if by is None:
            return [Multiplier("", None, ONE, False)]
        if self.is_categorical(by):
            columns = self._indicators(by, full=True)
            nodes = self.categories[by.name].indicators
            both = zip(columns, nodes, strict=True)
            return [Multiplier(f":{name}", node, level, True) for (name, level), node in both]
        if by.kind != "value":
            raise InputError(f"by must be a factor or one number; got {by.name}.")
        node = self.resolve(by.inputs[0], by.name)
        return [Multiplier(f":{by.name}", node, self.expand(node, by.name), False)]

    def term(self, factors: tuple[Factor, ...]) -> list[Column]:
        if not factors:
            self._spanned.add((frozenset(), frozenset()))
            return [("Intercept", ONE)]
        columns = []
        categorical = [factor for factor in factors if self.is_categorical(factor)]
        for coding in self._codings(frozenset(factors) - set(categorical), categorical):
            parts = [
                self._indicators(f, full=coding[f]) if f in coding else self._numeric(f)
                for f in factors
                if f in coding or f not in categorical
            ]
            check_columns(math.prod(map(len, parts)))
            for chosen in itertools.product(*parts[::-1]):  # the first factor varies fastest
                names, polynomials = zip(*chosen[::-1], strict=True)
                columns.append((":".join(names), multiply(*polynomials)))
        return columns

    def _codings(
        self, numeric: frozenset[Factor], categorical: list[Factor]
    ) -> list[dict[Factor, bool]]:
        """Which factors get a column for every level (True), and which omit the baseline.

        A term spans one block for each subset of its categorical factors, all without their
        baselines. Blocks that earlier terms span are skipped. Then a block is merged with the
        one that lacks a single factor, by giving that factor its baseline back.
        """
        blocks: list[dict[Factor, bool]] = []
        for size in range(len(categorical) + 1):
            for subset in itertools.combinations(categorical, size):
                key = (numeric, frozenset(subset))
                if key not in self._spanned:
                    self._spanned.add(key)
                    blocks.append(dict.fromkeys(subset, False))
        merged = True
        while merged:
            merged = False
            for short, long in itertools.combinations(blocks, 2):
                extra = long.keys() - short.keys()
                if len(extra) == 1 and short.items() <= long.items() and not long[min(extra)]:
                    long[min(extra)] = True
                    merged = True
                    blocks.remove(short)
                    break
        return blocks

    def is_categorical(self, factor: Factor) -> bool:
        return factor.kind == "C" or (
            factor.kind == "value" and bool(self.levels_of(factor.inputs[0]))
        )

    def levels_of(self, node: Node) -> tuple[str, ...] | None:
        return self.levels.get(node.args[0]) if node.op == "variable" else None

    def _indicators(self, factor: Factor, *, full: bool) -> list[Column]:
        node = factor.inputs[0]
        declared = self.levels_of(node)
        if declared:
            nodes = {level: Node("is", (node.args[0], level)) for level in declared}
        else:
            node = self.resolve(node, factor.name)
            values = np.unique(self.sample(node, factor.name))
            if len(values) > _MAX_NUMERIC_LEVELS:
                raise InputError(
                    f"{factor.name} has {len(values):,} distinct values, so it is not a factor. "
                    "Use it as a number, or group it into a Raster with levels."
                )
            nodes = {f"{v:.15g}": Node("equal", (node, number(v))) for v in values}
        present = {level: n for level, n in nodes.items() if self.value(n).any()}
        absent = tuple(level for level in nodes if level not in present)
        self.categories[factor.name] = Categories(factor.name, tuple(present.values()), absent)
        base = dict(factor.options).get("base")
        base = next(iter(present)) if base is None else str(base)
        if base not in present:
            raise unknown_name(f"level of {factor.labels[0]} in the window", base, present)
        if len(present) == 1 and not full:
            raise InputError(
                f"{factor.name} has only the level {base!r} in the window, so it is collinear "
                "with the terms before it. Remove it from the formula."
            )
        columns = {
            k: self._atom(n, factor.name, centred=False) for k, n in present.items() if k != base
        }
        if not full:
            return [(f"{factor.name}[T.{level}]", column) for level, column in columns.items()]
        # Writing the baseline as 1 minus the rest lets the elimination see the constant.
        rest = ONE
        for column in columns.values():
            rest = add(rest, column, -1)
        return [(f"{factor.name}[{level}]", columns.get(level, rest)) for level in present]

    def _numeric(self, factor: Factor) -> list[Column]:
        name = factor.name
        options = dict(factor.options)
        nodes = [self.resolve(node, name) for node in factor.inputs]
        if factor.kind == "value":
            return [(name, self.expand(nodes[0], name))]
        if factor.kind == "season":
            return self._waves(nodes[0], name, **options)
        degree = check_count(f"The degree in {name}", options.pop("degree"))
        if degree > MAX_DEGREE:
            raise InputError(
                f"The degree in {name} is over {MAX_DEGREE}. Use a spline, bs(x, df=...)."
            )
        if factor.kind == "bs":
            return self._splines(nodes[0], name, degree, **options)
        if factor.kind == "poly" and not options["raw"]:
            return self._orthogonal(nodes[0], name, degree)
        check_columns(math.comb(len(nodes) + degree, degree) - 1)
        variables = [self.expand(node, name) for node in nodes]
        columns = []
        for order in range(1, degree + 1):
            for chosen in itertools.combinations_with_replacement(range(len(nodes)), order):
                powers = {factor.labels[k]: chosen.count(k) for k in chosen}
                label = "*".join(v if p == 1 else f"{v}^{p}" for v, p in powers.items())
                suffix = order if factor.kind == "poly" else label
                columns.append((f"{name}[{suffix}]", multiply(*(variables[k] for k in chosen))))
        return columns

    def _waves(self, node: Node, name: str, *, period: Any, harmonics: Any) -> list[Column]:
        """A sine and a cosine of each harmonic."""
        period = check_number(f"The period in {name}, as in season(t, 365),", period)
        check_columns(2 * check_count(f"harmonics in {name}", harmonics))
        columns = []
        for order in range(1, harmonics + 1):
            angle = Node("multiply", (node, number(2 * math.pi * order / period)))
            for wave in ("sin", "cos"):
                label = f"{name}[{wave}{order if order > 1 else ''}]"
                columns.append((label, self._atom(Node(wave, (angle,)), name, centred=False)))
        return columns

    def _orthogonal(self, node: Node, name: str, degree: int) -> list[Column]:
        """Polynomials with mean square 1 over the window, by the three-term recurrence."""
        self._atom(node, name)
        atom = self.atoms[node]
        u = {(list(self.atoms).index(node),): Fraction(1)}
        x = self.value(node, atom.centre) / atom.scale
        before = (0.0, {})
        current = (np.ones_like(x), ONE)
        norm = 0.0
        columns = []
        for order in range(1, degree + 1):
            mean = self.share @ (x * current[0] ** 2)
            values = (x - mean) * current[0] - norm * before[0]
            column = add(multiply(add(u, ONE, -mean), current[1]), before[1], -norm)
            norm = math.sqrt(self.share @ values**2)
            if norm < 1e-7:
                raise InputError(f"{name} needs more distinct values. Use a degree under {order}.")
            before = current
            current = (values / norm, scaled(column, 1 / norm))
            columns.append((f"{name}[{order}]", current[1]))
        return columns

    def _splines(
        self,
        node: Node,
        name: str,
        degree: int,
        *,
        df: Any,
        knots: Any,
        include_intercept: bool,
        lower_bound: Any,
        upper_bound: Any,
    ) -> list[Column]:
        x = self.sample(node, name)
        first = 0 if include_intercept else 1
        if df is not None and knots is not None:
            raise InputError(f"In {name}, give df or knots, not both.")
        try:
            low = x.min() if lower_bound is None else float(lower_bound)
            high = x.max() if upper_bound is None else float(upper_bound)
            inner = np.sort(np.array(() if knots is None else knots, float).ravel())
        except (TypeError, ValueError):
            raise InputError(f"In {name}, knots and bounds must be numbers.") from None
        if df is not None:
            least = degree + 1 - first
            check_columns(df := check_count(f"df in {name}", df, least=least))
            within = (x >= low) & (x <= high)
            # Quantiles of a finely binned histogram move smoothly with the values.
            position = (x[within] - low) / ((high - low) or 1) * _QUANTILE_BINS
            cell = position.astype(int)
            share = self.share[within]
            mass = np.bincount(cell, share * (1 + cell - position), _QUANTILE_BINS + 2)
            mass += np.bincount(cell + 1, share * (position - cell), _QUANTILE_BINS + 2)
            running = np.cumsum(mass) - mass / 2 + 1e-6 * np.arange(len(mass)) / _QUANTILE_BINS
            levels = np.linspace(0, running[-1], df - least + 2)[1:-1]
            inner = (
                low
                + (high - low) * np.interp(levels, running, np.arange(len(mass))) / _QUANTILE_BINS
            )
        every = tuple(np.r_[low, inner, high].tolist())
        if not (np.diff(every) > 0).all():
            raise InputError(
                f"The knots of {name} must be distinct and lie strictly inside [{low:g}, "
                f"{high:g}]; "
                f"they are {inner.tolist()}. Lower df, or give other knots."
            )
        return [
            (
                f"{name}[{i}]",
                self._atom(Node("spline", (node, every, degree, i)), name, centred=False),
            )
            for i in range(first, len(every) + degree - 1)
        ]

    def resolve(self, node: Node, source: str) -> Node:
        """`node` with `center` and `scale` turned into numbers, and labels into indicators."""
        if node.op in ("equal", "not_equal"):
            for variable, label in (node.args, node.args[::-1]):
                if label.op == "label" and (levels := self.levels_of(variable)):
                    if label.args[0] not in levels:
                        raise unknown_name(f"level of {variable.args[0]}", label.args[0], levels)
                    indicator = Node("is", (variable.args[0], label.args[0]))
                    return (
                        indicator
                        if node.op == "equal"
                        else Node("subtract", (number(1), indicator))
                    )
        if node.op == "label" or self.levels_of(node):
            raise InputError(
                f"In {source}, {node.args[0]!r} is a category and is used as a number. Use a "
                "factor as a term of its own, or compare it, as in I(soil == 'sand')."
            )
        if node.op in ("variable", "number"):
            return node
        args = tuple(self.resolve(arg, source) for arg in node.args)
        if node.op in ("center", "scale"):
            mean, spread = self._moments(args[0], source)
            centred = Node("subtract", (args[0], number(mean)))
            return (
                centred if node.op == "center" else Node("divide", (centred, number(spread or 1)))
            )
        node = Node(node.op, args)
        return number(self.value(node)[0]) if all(a.op == "number" for a in args) else node

    def expand(self, node: Node, source: str) -> Polynomial:
        """`node` as a polynomial in atoms."""
        match node:
            case Node("number", (value,)) if math.isfinite(value):
                return scaled(ONE, value)
            case Node("add" | "subtract", (a, b)):
                sign = 1 if node.op == "add" else -1
                return add(self.expand(a, source), self.expand(b, source), sign)
            case Node("multiply", (a, b)):
                left = self.expand(a, source)
                right = self.expand(b, source)
                if len(left) * len(right) <= _MOST_MONOMIALS:
                    return multiply(left, right)
            case Node("divide", (a, Node("number", (value,)))) if value and math.isfinite(value):
                return scaled(self.expand(a, source), 1 / Fraction(value))
            case Node("power", (a, Node("number", (power,)))) if power in range(MAX_DEGREE + 1):
                base = self.expand(a, source)
                if math.comb(len(base) + int(power), len(base)) <= _MOST_MONOMIALS:
                    return multiply(*[base] * int(power))
        return self._atom(node, source)

    def sample(self, node: Node, source: str) -> np.ndarray:
        values = self.value(node)
        check_finite(source, values, self.sites)
        return values

    def _moments(self, node: Node, source: str) -> tuple[float, float]:
        values = self.sample(node, source)
        mean = float(values[0] + np.sum(self.share * (values - values[0])))
        spread = math.sqrt(np.sum(self.share * (values - mean) ** 2))
        return mean, spread if spread > 1e-13 * abs(mean) else 0.0

    def _atom(self, node: Node, source: str, *, centred: bool = True) -> Polynomial:
        if node not in self.atoms:
            centre = 0.0
            scale = 1.0
            if centred:
                # Round numbers are exact in float32, and are shared by similar maps, whose
                # models then share compiled code.
                centre, spread = self._moments(node, source)
                scale = 2.0 ** round(math.log2(spread or abs(centre) or 1))
                centre = round(2 * centre / scale) * scale / 2 if spread else centre
            self.atoms[node] = Atom(node, centre, scale, source)
        atom = self.atoms[node]
        index = list(self.atoms).index(node)
        return add({(index,): Fraction(atom.scale)}, ONE, atom.centre)
