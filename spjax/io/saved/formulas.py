"""The record of a formula's design: its knots, its levels and its centred columns.

The columns are saved, and not worked out again from the text. They depend on the window that the
formula first met, and in UTM coordinates the user's own coefficients have too few digits.
"""

import math
from fractions import Fraction
from typing import Any

from spjax.bounds import check_limit
from spjax.io.saved.geometry import Record, levels_from
from spjax.models.formula.basis import Atom, Basis, Categories, Matrix
from spjax.models.formula.expression import OPERATIONS, Node
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.formula.latent.binding import check_size
from spjax.models.formula.latent.knots import Knots
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.formula.latent.smooths import MaternField, Smooth

_NOT_FUNCTIONS = {"variable", "number", "label", "is", "spline"}


def design_record(basis: Basis) -> Record:
    variables = [
        {
            "expression": _expression_record(atom.node),
            "centre": atom.centre,
            "scale": atom.scale,
            "term": atom.source,
        }
        for atom in basis.atoms
    ]
    offsets = [
        {"expression": _expression_record(atom.node), "term": atom.source} for atom in basis.offsets
    ]
    factors = [
        {
            "name": factor.name,
            "indicators": [_expression_record(node) for node in factor.indicators],
            "absent": factor.absent,
        }
        for factor in basis.categories
    ]
    return {
        "names": basis.names,
        "levels": dict(basis.levels),
        "variables": variables,
        "columns": basis.columns,
        "offsets": offsets,
        "factors": factors,
        "to_terms": _entries(basis.user_from_own),
        "from_terms": _entries(basis.own_from_user),
        **({"latent": list(map(_term_record, basis.latent))} if basis.latent else {}),
    }


def design_from(record: Record) -> Basis:
    size = len(record["names"])
    check_limit("bytes", 16 * size**2, f"A formula of {size:,} columns", "Check the file")
    atoms = [
        Atom(_expression_from(entry["expression"]), entry["centre"], entry["scale"], entry["term"])
        for entry in record["variables"]
    ]
    offsets = [
        Atom(_expression_from(entry["expression"]), 0, 1, entry["term"])
        for entry in record["offsets"]
    ]
    factors = [
        Categories(
            entry["name"], tuple(map(_expression_from, entry["indicators"])), (*entry["absent"],)
        )
        for entry in record["factors"]
    ]
    columns = [
        tuple((tuple(product), weight) for product, weight in column)
        for column in record["columns"]
    ]
    return Basis(
        names=tuple(record["names"]),
        atoms=tuple(atoms),
        columns=tuple(columns),
        offsets=tuple(offsets),
        categories=tuple(factors),
        levels=levels_from(record["levels"]),
        user_from_own=_matrix(record["to_terms"], size),
        own_from_user=_matrix(record["from_terms"], size),
        latent=tuple(map(_term_from, record.get("latent", ()))),
    )


def _term_record(term: LatentTerm) -> Record:
    if isinstance(term, RandomEffect):
        return {
            "random_effect": term.name,
            "groups": [_expression_record(node) for node in term.groups],
            "levels": term.levels,
            "slopes": design_record(term.slopes),
            "correlated": term.correlated,
            **({} if term.centring is None else {"centring": term.centring}),
        }
    assert isinstance(term, Smooth | MaternField)
    shared = {
        "inputs": [_expression_record(node) for node in term.inputs],
        "labels": term.labels,
        "knots": [axis._asdict() for axis in term.knots],
        "by": term.by and _expression_record(term.by),
    }
    if isinstance(term, MaternField):
        return {"field": term.name, **shared, "smoothness": term.smoothness}
    particular = {"bends": term.bends, "straight": term.straight, "centres": term.centres}
    return {"smooth": term.name, **shared, **particular}


def _term_from(record: Record) -> LatentTerm:
    if "random_effect" in record:
        groups = tuple(map(_expression_from, record["groups"]))
        levels = tuple(map(tuple, record["levels"]))
        slopes = design_from(record["slopes"])
        return RandomEffect(
            record["random_effect"],
            groups,
            levels,
            slopes,
            record["correlated"],
            record.get("centring"),
        )
    inputs = tuple(map(_expression_from, record["inputs"]))
    knots = tuple(Knots(**entry) for entry in record["knots"])
    check_size(math.prod(axis.size for axis in knots))
    shared = inputs, tuple(record["labels"]), knots, record["by"] and _expression_from(record["by"])
    if "field" in record:
        return MaternField(record["field"], *shared, record["smoothness"])
    straight = tuple(map(tuple, record["straight"]))
    return Smooth(record["smooth"], *shared, record["bends"], straight, tuple(record["centres"]))


def _expression_record(node: Node) -> Record:
    match node:
        case Node("number", (value,)):
            return {"number": value}
        case Node("variable", (name,)):
            return {"variable": name}
        case Node("is", (name, level)):
            return {"variable": name, "level": level}
        case Node("spline", (inner, knots, degree, index)):
            spline = _expression_record(inner)
            return {"spline": spline, "knots": knots, "degree": degree, "index": index}
    return {"function": node.op, "of": [_expression_record(inner) for inner in node.args]}


def _expression_from(record: Record) -> Node:
    match record:
        case {"number": value}:
            return Node("number", (float(value),))
        case {"variable": name, "level": level}:
            return Node("is", (name, level))
        case {"variable": name}:
            return Node("variable", (name,))
        case {"spline": inner, "knots": knots, "degree": degree, "index": index}:
            return Node("spline", (_expression_from(inner), tuple(knots), degree, index))
    name = record["function"]
    if name not in OPERATIONS - _NOT_FUNCTIONS:  # the name is looked up in NumPy
        raise ValueError(f"a formula holds {name!r}")
    return Node(name, tuple(map(_expression_from, record["of"])))


def _entries(matrix: Matrix) -> list[list[Any]]:
    """Hexadecimal, as Python limits the digits of a decimal integer."""
    return [
        [i, j, hex(entry.numerator), hex(entry.denominator)]
        for i, row in enumerate(matrix)
        for j, entry in enumerate(row)
        if entry
    ]


def _matrix(entries: list[list[Any]], size: int) -> Matrix:
    rows = [[Fraction(0)] * size for _ in range(size)]
    for i, j, numerator, denominator in entries:
        rows[i][j] = Fraction(int(numerator, 16), int(denominator, 16))
    return tuple(map(tuple, rows))
