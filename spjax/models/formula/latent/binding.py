"""Fix a latent term's knots or levels from the covariates over the windows."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.bounds import check_limit, limit, past_limit
from spjax.errors import InputError, check_count, check_number, counted
from spjax.geometry.covariates import COORDINATES, Sites
from spjax.models.formula.basis import Basis
from spjax.models.formula.binder import Binder, Column
from spjax.models.formula.expression import Node
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.formula.latent.knots import Knots, tensor_product
from spjax.models.formula.latent.random_effects import RandomEffect, largest_random_effect
from spjax.models.formula.latent.smooths import MaternField, Smooth
from spjax.models.formula.polynomial import ONE, Polynomial, add, multiply
from spjax.models.formula.terms import Factor, Terms

# The default number of splines, for one, two and three variables.
_SPLINES = {"s": (10, 100, 216), "field": (50, 400, 512), "hinge": (20, 100, 216)}
_SAMPLE = 4096  # of a variable's values, which usually shows that enough of them differ
_FEWEST = 4
_MOST_CORRELATED = 6
_MOST_NUMERIC_LEVELS = 30
_COPIES = 32  # of the information between the levels and the other effects, that a fit holds


def check_size(effects: int) -> None:
    what = f"A formula with {effects:,} latent coefficients"
    remedy = "Lower k, or for a large field fit sp.LGCP by sp.Laplace()"
    check_limit("formula", effects, what, remedy)


def check_sizes(terms: Sequence[LatentTerm], *, levels_apart: bool) -> None:
    """With `levels_apart`, one random effect is fitted a level at a time, and may be far larger."""
    effects = sum(term.size for term in terms)
    if effects <= limit("formula"):
        return
    largest = largest_random_effect(terms)
    if largest is None:
        return check_size(effects)
    if not levels_apart:
        what = f"A formula with {effects:,} latent coefficients"
        remedy = "Merge groups. Only sp.fit of a Poisson model in a window takes more"
        raise past_limit("formula", what, remedy)
    others = effects - largest.size
    check_size(others)
    values = _COPIES * largest.size * (others + 32)
    what = (
        f"{largest.size:,} random effects beside {others:,} others, which need {values:,} values,"
    )
    check_limit("design", values, what, "Merge groups")


def bind_random(
    binder: Binder, factor: Factor, bind: Callable[[Terms, Sites, np.ndarray], Basis]
) -> RandomEffect:
    """Its slopes are a formula of their own, which `bind` fixes over the same sites."""
    options = dict(factor.options)
    nodes = []
    columns = []
    for node in factor.inputs[: len(factor.labels)]:
        nodes.append(node if binder.levels_of(node) else binder.resolve(node, factor.name))
        columns.append(binder.sample(nodes[-1], factor.name))
    rows = np.column_stack(columns)
    changes = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]
    seen = np.unique(rows[changes], axis=0)
    if np.abs(seen).max() >= 2**53:
        raise InputError(
            f"The group {factor.name} has numbers of over 15 digits, which round to each other. "
            "Give them as text."
        )
    if len(seen) > _MOST_NUMERIC_LEVELS and (seen % 1).any():
        raise InputError(
            f"The group {factor.name} has {len(seen):,} distinct values that are not whole "
            f"numbers, so it is no factor. For a curve in it, write s({factor.labels[0]})."
        )
    names = [binder.levels_of(node) for node in nodes]
    levels = tuple(
        tuple(
            levels[int(value)] if levels else value
            for levels, value in zip(names, row, strict=True)
        )
        for row in seen.tolist()
    )
    if len(levels) < 2:
        raise InputError(
            f"The group {factor.name} has only one level, so a random effect for it cannot be told "
            "from the intercept. Give replicates from several groups, or remove the term."
        )
    slopes = bind(options["slopes"], binder.sites, binder.share)
    slopes.check_rank(binder.sites, binder.share)
    if options["correlated"] and len(slopes.names) > _MOST_CORRELATED:
        raise InputError(
            f"The random effect for {factor.name} has {len(slopes.names)} correlated slopes, and "
            f"at most {_MOST_CORRELATED} can be estimated. Make them independent, with ||; or give "
            f"a factor's levels one variance, as in (1 | {factor.name}:marks)."
        )
    term = RandomEffect(factor.name, tuple(nodes), levels, slopes, options["correlated"])
    if not (term.correlated and term.set_size > 1):
        return term
    identity = tuple(tuple(map(Fraction, row)) for row in np.eye(term.set_size).tolist())
    centred = replace(slopes, user_from_own=identity, own_from_user=identity)
    return replace(term, slopes=centred, centring=slopes.to_user)


def bind_on_knots(binder: Binder, factor: Factor) -> list[LatentTerm]:
    """A smooth or a field, or one for each level of its `by`. Straight parts go to `binder`."""
    options = dict(factor.options)
    if not len(factor.labels) == len(set(factor.labels)) <= 3:
        raise InputError(f"{factor.name} takes one, two or three different variables.")
    for node, label in zip(factor.inputs, factor.labels, strict=False):
        if binder.levels_of(node):
            raise InputError(
                f"In {factor.name}, {label} is a factor, and has no order to smooth along. Write "
                f"(1 | {label}) for a random effect, or by={label} for a curve in each level."
            )
    nodes = tuple(binder.resolve(n, factor.name) for n in factor.inputs[: len(factor.labels)])
    values = [binder.sample(node, factor.name) for node in nodes]
    knots = _knots(factor, nodes, values)
    multipliers = binder.multipliers(options["by"])
    check_size(len(multipliers) * math.prod(axis.size for axis in knots))
    terms: list[LatentTerm] = []
    for suffix, by, column, is_level in multipliers:
        shared = factor.name + suffix, nodes, factor.labels, knots, by
        if factor.kind == "field":
            terms.append(MaternField(*shared, _smoothness(factor)))
            continue
        share = binder.share * binder.value(by) if by and is_level else binder.share
        share = share / share.sum()
        centres = tuple(float(share @ (column - column[0]) + column[0]) for column in values)
        parts = _straight_parts(binder, factor, suffix, nodes, knots, centres, column)
        if by and not is_level:
            parts.insert(0, ((suffix[1:], column), -1))
        straight = tuple((term[0], axis) for term, axis in parts if binder.add_if_new(term))
        terms.append(Smooth(*shared, _bends(knots, values, share), straight, centres))
    return terms


def _straight_parts(
    binder: Binder,
    factor: Factor,
    suffix: str,
    nodes: tuple[Node, ...],
    knots: tuple[Knots, ...],
    centres: tuple[float, ...],
    multiplier: Polynomial,
) -> list[tuple[Column, int]]:
    parts = []
    for axis, node in enumerate(nodes):
        if knots[axis].kind == "cyclic":
            continue
        along = f", {factor.labels[axis]}" * (len(nodes) > 1)
        centred = add(binder.expand(node, factor.name), ONE, -centres[axis])
        parts.append(
            ((f"slope[{factor.name}{suffix}{along}]", multiply(centred, multiplier)), axis)
        )
    return parts


def _smoothness(factor: Factor) -> float:
    nu = check_number(f"smoothness in {factor.name}", dict(factor.options)["smoothness"])
    if not 0.1 <= nu <= 30:
        raise InputError(f"smoothness in {factor.name} must lie between 0.1 and 30; got {nu}.")
    return float(nu)


def _knots(factor: Factor, nodes: tuple[Node, ...], values: list[np.ndarray]) -> tuple[Knots, ...]:
    """Coordinates, and a field's variables, share a unit. So their knots are spaced alike."""
    spans = np.array([np.ptp(column) for column in values])
    for label, span, column in zip(factor.labels, spans, values, strict=True):
        if span <= 1e-12 * abs(column[0]):
            raise InputError(
                f"In {factor.name}, {label} is the constant {column[0]:.6g} all over the data, so "
                "there is nothing to smooth. Remove the term."
            )
    is_field = factor.kind == "field"
    are_places = all(node.op == "variable" and node.args[0] in COORDINATES for node in nodes)
    sizes = _sizes(factor, spans if is_field or are_places else np.ones(len(spans)))
    cycle = _cycle(factor, values) if factor.kind == "s" else None
    for label, size, column, node in zip(factor.labels, sizes, values, nodes, strict=True):
        distinct = len(np.unique(column[:: len(column) // _SAMPLE + 1]))
        if distinct < size:
            distinct = len(np.unique(column))
        if distinct < (size if len(values) == 1 and not is_field else _FEWEST):
            if node.op == "variable" and node.args[0] in COORDINATES and distinct >= _FEWEST:
                raise InputError(
                    f"In {factor.name}, {size} splines are finer than the quadrature, which has "
                    f"{distinct} places along {label}. Lower k to {distinct}."
                )
            remedy = f"Lower k to {distinct}" if distinct >= _FEWEST else f"Use C({label})"
            raise InputError(
                f"In {factor.name}, {label} has only {counted(distinct, 'distinct value')}, too "
                f"few for a curve of {size} splines. {remedy}, or use {label} as a plain term."
            )
    if cycle:
        return (Knots(*cycle, sizes[0], "cyclic"),)
    kind = "cubic" if factor.kind == "s" else "linear"
    both = zip(values, sizes, strict=True)
    return tuple(
        Knots(float(column.min()), float(column.max()), size, kind) for column, size in both
    )


def _sizes(factor: Factor, spans: np.ndarray) -> list[int]:
    """The splines along each variable, from a `k` for each or for their product."""
    label = f"k in {factor.name}"
    k = dict(factor.options)["k"]
    if isinstance(k, tuple):
        if len(k) != len(spans):
            raise InputError(f"{label} must be one number, or one for each variable; got {k}.")
        return [check_count(label, size, least=_FEWEST) for size in k]
    k = _SPLINES[factor.kind][len(spans) - 1] if k is None else k
    check_size(k := check_count(label, k, least=_FEWEST ** len(spans)))
    spare = 3 if factor.kind == "s" else 1
    intervals = np.ones(len(spans), int) * (_FEWEST - spare)
    while True:
        more = intervals + np.eye(len(spans), dtype=int)[np.argmax(spans / intervals)]
        if np.prod(more + spare) > k:
            return (intervals + spare).tolist()
        intervals = more


def _cycle(factor: Factor, values: list[np.ndarray]) -> tuple[float, float] | None:
    """The two values at which a cyclic smooth joins up."""
    options = dict(factor.options)
    if options["bs"] not in ("ps", "cc", "cp"):
        hint = "Smooths are P-splines. For a Gaussian process write field(x, y), and for a random "
        raise InputError(
            f'In {factor.name}, bs must be "ps", or "cc" for a cyclic one; got {options["bs"]!r}. '
            f"{hint}effect (1 | case)."
        )
    cyclic: Any = options["bs"] != "ps" if options["cyclic"] is False else options["cyclic"]
    if cyclic is False:
        return None
    if len(values) > 1:
        raise InputError(f"{factor.name} has several variables, and only one can be cyclic.")
    if cyclic is True:
        return float(values[0].min()), float(values[0].max())
    ends = cyclic if isinstance(cyclic, tuple) else (0, cyclic)
    is_pair = len(ends) == 2 and all(type(end) in (int, float) for end in ends)
    if not (is_pair and ends[0] < ends[1] < math.inf):
        raise InputError(
            f"In {factor.name}, cyclic must be the period, such as 360; or its two ends, such as "
            f"(-180, 180); or True for the range that was seen. Got {cyclic!r}."
        )
    return float(ends[0]), float(ends[1])


def _penalty(knots: tuple[Knots, ...]) -> Float[np.ndarray, "width width"]:
    """The sum of squared second differences: in several variables, the thin plate's."""
    total = 0
    for pair in itertools.product(range(len(knots)), repeat=2):
        squares = []
        for axis, margin in enumerate(knots):
            differences = np.eye(margin.size)
            for _ in range(pair.count(axis)):
                wrapped = np.roll(differences, -1, axis=0) - differences
                differences = wrapped if margin.kind == "cyclic" else wrapped[:-1]
            squares.append(differences.T @ differences)
        total = total + reduce(np.kron, squares)
    return np.asarray(total)


def _bends(
    knots: tuple[Knots, ...], values: list[np.ndarray], share: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "width size"]:
    """A root of the penalty's inverse, without its straight part over the window."""
    shape = [axis.size for axis in knots]
    width = math.prod(shape)
    above = [column - axis.low for column, axis in zip(values, knots, strict=True)]
    local = tensor_product(knots, above)
    mass = local.sums(share, width)
    lines = [np.ones(width)]
    moments = [mass]
    for axis, place, column in zip(knots, np.indices(shape), above, strict=True):
        if axis.kind != "cyclic":
            lines.append(place.ravel())
            moments.append(local.sums(share * column / axis.step, width))
    spectrum, vectors = np.linalg.eigh(_penalty(knots))
    root = vectors[:, len(lines) :] / np.sqrt(spectrum[len(lines) :])
    straight = np.column_stack(lines)
    root = root - straight @ np.linalg.lstsq(moments @ straight, moments @ root)[0]
    return root / math.sqrt(mass @ (root**2).sum(axis=1))
