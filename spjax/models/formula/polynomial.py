"""Exact algebra on a design's columns.

A cubic in UTM coordinates loses every digit before any solver can centre it. So columns are
kept as polynomials, with rational coefficients, in centred and scaled *atoms*. Elimination on
those polynomials gives a well-conditioned basis of exactly the same span, and the exact matrix
that takes its coefficients back to the user's terms.
"""

from fractions import Fraction

# A monomial lists its atoms by number, with repeats for powers. The empty one is the constant.
Monomial = tuple[int, ...]
Polynomial = dict[Monomial, Fraction]

ONE: Polynomial = {(): Fraction(1)}


def add(a: Polynomial, b: Polynomial, times: Fraction | float = 1) -> Polynomial:
    """a + times · b."""
    total = dict(a)
    times = Fraction(times)
    for monomial, coefficient in b.items():
        total[monomial] = total.get(monomial, 0) + times * coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def scaled(a: Polynomial, times: Fraction | float) -> Polynomial:
    return add({}, a, times)


def multiply(*factors: Polynomial) -> Polynomial:
    product = ONE
    for factor in factors:
        total: Polynomial = {}
        for left, a in product.items():
            for right, b in factor.items():
                monomial = tuple(sorted(left + right))
                total[monomial] = total.get(monomial, 0) + a * b
        product = {monomial: coefficient for monomial, coefficient in total.items() if coefficient}
    return product


class Dependent(Exception):
    """Some columns are exactly collinear."""

    def __init__(self, columns: list[int]) -> None:
        self.columns = columns


def echelon(columns: list[Polynomial]) -> tuple[dict[Monomial, Polynomial], list[Polynomial]]:
    """The reduced echelon basis of `columns`, by Gauss–Jordan elimination on the largest entry.

    Returns:
        Each basis polynomial under its pivot; and each as a combination of the columns, with
        `(j,)` standing for column j.
    """
    basis: dict[Monomial, Polynomial] = {}
    recipes: dict[Monomial, Polynomial] = {}
    for j, column in enumerate(columns):
        recipe: Polynomial = {(j,): Fraction(1)}
        for pivot in [monomial for monomial in column if monomial in basis]:
            times = -column[pivot]
            column = add(column, basis[pivot], times)
            recipe = add(recipe, recipes[pivot], times)
        if not column:
            raise Dependent(sorted(index for (index,) in recipe))
        pivot = max(column, key=lambda monomial: (abs(column[monomial]), -len(monomial)))
        column, recipe = scaled(column, 1 / column[pivot]), scaled(recipe, 1 / column[pivot])
        for other, earlier in basis.items():
            times = -earlier.get(pivot, 0)
            if times:
                basis[other] = add(earlier, column, times)
                recipes[other] = add(recipes[other], recipe, times)
        basis[pivot] = column
        recipes[pivot] = recipe
    return basis, list(recipes.values())
