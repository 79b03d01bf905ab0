import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import spjax as sp
from spjax.geometry.covariates import Sites
from spjax.models.formula.binding import bind
from spjax.models.formula.expression import Evaluator
from spjax.models.formula.terms import parse
from spjax.numerics.splines import b_splines
from tests.support import SQUARE, raster, uniform

N = 400
RNG = np.random.default_rng(0)
LEVELS = (("f", ("u", "v", "w")), ("g", ("p", "q")))
VALUES = {"a": RNG.uniform(100, 160, N), "b": RNG.normal(size=N), "my var": RNG.random(N)}
VALUES |= {
    "f": RNG.integers(3, size=N),
    "g": RNG.integers(2, size=N),
    "k": 1.0 * (np.arange(N) % 3),
}
SITES = Sites(np.array([20.0, 30.0]), RNG.uniform(0, 10, (N, 2)), VALUES, LEVELS)
TABLE = pd.DataFrame(SITES.as_dict())
for name, levels in LEVELS:
    TABLE[name] = pd.Categorical.from_codes(VALUES[name], levels)


def user_design(text):
    basis = bind(parse(text), SITES, np.ones(N))
    design, offset = basis.evaluate(SITES)
    return basis.names, design @ np.array(basis.own_from_user, float), offset


@pytest.mark.parametrize(
    "text",
    [
        "a + b",
        "a * b + I(a**2) + np.log(a)",
        "0 + a + x:y",
        "f + g",
        "0 + f + g",
        "f * g",
        "f:g",
        "f * a",
        "f:a",
        "f / a",
        "(a + b + g)**2",
        "`my var` + {x + 2*y} + center(a)",
        "bs(a, knots=[120, 140], lower_bound=100, upper_bound=160)",
        "bs(b, knots=[0], degree=2):g",
    ],
)
def test_columns_and_names_are_formulaics(text):
    names, design, _ = user_design(text)
    expected = formulaic.model_matrix(text, TABLE)
    assert list(names) == list(expected.columns)
    np.testing.assert_allclose(design, expected.to_numpy(float), atol=1e-9)


def test_polynomials():
    _, design, _ = user_design("poly(a, 4)")
    np.testing.assert_allclose(design.T @ design / N, np.eye(5), atol=1e-10)
    names, design, _ = user_design("0 + polynom(x, y, 2)")
    assert [name.split("[")[1] for name in names] == ["x]", "y]", "x^2]", "x*y]", "y^2]"]
    np.testing.assert_allclose(design[:, 3], TABLE.x * TABLE.y)
    np.testing.assert_allclose(user_design("poly(b, 3, raw=True)")[1][:, 3], TABLE.b**3, atol=1e-12)


def test_offsets_comparisons_and_r_spellings():
    names, design, offset = user_design(
        "~ I(2*b^2) + I(f == 'v') + I(b > 0) + offset(log(a)) + offset(b)"
    )
    assert len(names) == 4
    np.testing.assert_allclose(
        design[:, 1:].T, [2 * TABLE.b**2, TABLE.f == "v", TABLE.b > 0], atol=1e-12
    )
    np.testing.assert_allclose(offset, np.log(TABLE.a) + TABLE.b)


def test_factors_from_numbers_and_another_baseline():
    assert user_design("C(k)")[0] == ("Intercept", "C(k)[T.1]", "C(k)[T.2]")
    assert [name[-4:] for name in user_design("C(f, base='v')")[0][1:]] == ["T.u]", "T.w]"]


def test_b_splines_are_scipys_and_continue_as_lines():
    knots, x = [0, 1, 2.5, 4], np.linspace(0, 4, 41)
    spline = BSpline(np.r_[0, 0, 0, knots, 4, 4, 4], np.eye(6), 3)
    np.testing.assert_allclose(np.transpose(b_splines(x, knots, 3)), spline(x), atol=1e-14)
    beyond = np.transpose(b_splines(np.array([-2.0, 5.0]), knots, 3))
    np.testing.assert_allclose(beyond, [spline(0) - 2 * spline(0, 1), spline(4) + spline(4, 1)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("elve", "'elve'.*Did you mean 'elev'"),
        ("elev + I(2 * elev)", r"elev, I\(2 \* elev\) are collinear"),
        ("x + elev + twice", "terms Intercept, elev, twice are collinear"),
        ("flat + x", "Intercept, flat are collinear"),
        ("lg(elev)", "Did you mean 'log'"),
        ("log(elev - 5)", "not finite"),
        ("x + x**2", r"I\(x\*\*2\)"),
        ("count ~ x", "left side"),
        ("x +", "Cannot read"),
        ("", "empty"),
        ("marks", "no types"),
        ("log(soil)", "category"),
        ("x:offset(y)", "on its own"),
        ("poly(x, y, 2)", "polynom"),
        ("bs(x, dof=4)", "Did you mean 'df'"),
        ("*".join("abcdefghijklmnopqrst"), "many terms is past the limit"),
        ("__import__('os').getcwd()", "Cannot read"),
        ("I([i for i in x])", "not allowed"),
        ("open('file')", "Unknown function"),
        ("I(9**9**9 * x)", "not finite"),
    ],
)
def test_bad_formulas(text, message):
    covariates = {
        "elev": raster(lambda x, y: np.sin(x) + y),
        "twice": raster(lambda x, y: 2 * (np.sin(x) + y) + 1),
        "flat": raster(lambda x, y: 0 * x + 0.1),
        "soil": raster(lambda x, y: x > 5, levels=["clay", "sand"]),
    }
    with pytest.raises(sp.InputError, match=message):
        sp.fit(sp.Poisson(text), uniform(SQUARE, 50), covariates=covariates)


# R's binary operators, from the loosest to the tightest. Its ! comes after &, and its sign after /.
LEVEL = {"|": 1, "&": 2, "<": 4, ">=": 4, "==": 4, "!=": 4, "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
MEANING = {"|": np.logical_or, "&": np.logical_and, "<": np.less, ">=": np.greater_equal}
MEANING |= {"==": np.equal, "!=": np.not_equal, "+": np.add, "-": np.subtract}
MEANING |= {"*": np.multiply, "/": np.divide, "^": np.power}
LEAVES = st.sampled_from([("x", 9, TABLE["x"]), ("k", 9, TABLE["k"]), ("2", 9, 2), ("0.5", 9, 0.5)])


def bracketed(operand, level):
    return operand[0] if operand[1] >= level else f"({operand[0]})"


def binary(left, sign, right):
    """The text with the fewest brackets that R needs, its level, and its value."""
    level = LEVEL[sign]
    least = level + (sign == "^" or level == 4), level + (sign != "^")
    text = f"{bracketed(left, least[0])} {sign} {bracketed(right, least[1])}"
    with np.errstate(all="ignore"):
        return text, level, 1.0 * MEANING[sign](1.0 * left[2], right[2])


def compounds(parts):
    return st.one_of(
        st.builds(binary, parts, st.sampled_from(list(LEVEL)), parts),
        st.builds(binary, parts, st.sampled_from("^&|"), parts),
        parts.map(lambda part: ("-" + bracketed(part, 7), 7, -part[2])),
        parts.map(lambda part: ("!" + bracketed(part, 3), 3, 1.0 * np.logical_not(part[2]))),
        parts.map(lambda part: (f"abs({part[0]})", 9, np.abs(part[2]))),
    )


@settings(max_examples=200)
@given(st.recursive(LEAVES, compounds, max_leaves=6), st.sampled_from(["I({})", "{{{}}}", "by"]))
def test_an_expression_means_what_it_does_in_r(expression, form):
    text, _, value = expression
    if form == "by":
        node = parse(f"s(a, by=I({text}))").latent[0].inputs[1]
    else:
        (factor,) = parse(f"a + b:{form.format(text)}").terms[2][1:]
        node = factor.inputs[0]
        if form == "I({})":  # a name is a formula for its own term
            assert parse(factor.name).terms[1] == (factor,)
    with np.errstate(all="ignore"):
        found = Evaluator(SITES)(node)
    np.testing.assert_allclose(found, np.broadcast_to(value, N), 1e-9, 1e-9)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("I(x^2)", "I(x ^ 2)"),
        ("I((x>25)&(y<35))", "I((x > 25) & (y < 35))"),
        ("I((x-5)^2) + I((x - 5)^2)", "I((x-5)^2)"),
        ("I(((x - 5) / 2)**2)", "I(((x - 5) / 2) ** 2)"),
    ],
)
def test_a_term_with_rs_operators_keeps_its_name(text, name):
    assert user_design(text)[0] == ("Intercept", name)


def test_mgcvs_random_effect_is_pointed_to_ours_however_few_its_levels():
    with pytest.raises(sp.InputError, match=r"random effect \(1 \| case\)"):
        user_design('s(k, bs="re")')


def test_factor_is_r_s_word_for_a_category():
    window = sp.Window.rectangle(0, 3, 0, 1)
    xy = np.column_stack([np.repeat([0.5, 1.5, 2.5], [10, 20, 40]), np.linspace(0.1, 0.9, 70)])
    zones = sp.Raster(np.array([[1.0, 2, 3]] * 2), x=[0.5, 1.5, 2.5], y=[0.25, 0.75])
    pattern = sp.PointPattern(xy, window)
    fit = sp.fit(sp.Poisson("factor(zone)"), pattern, covariates={"zone": zones})
    np.testing.assert_allclose(np.exp(list(fit.params.values())), [10, 2, 4], rtol=1e-6)


@pytest.mark.parametrize(("term", "advice"), [("te(x, y)", r"s\(a, b\)"), ("ns(x, 3)", r"bs\(a")])
def test_advice_on_a_function_of_r_goes_by_its_meaning(term, advice):
    pattern = sp.PointPattern([[0.5, 0.5]], sp.Window.rectangle(0, 1, 0, 1))
    with pytest.raises(sp.InputError, match=advice):
        sp.fit(sp.Poisson(term), pattern)
