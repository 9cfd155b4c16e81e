"""A formula means what it says, or is refused."""

import math
import operator

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import bao_xr
from bao_xr.formulas.language import evaluate, parse
from bao_xr.formulas.rules import evaluate_rule
from tests.helpers import estimates

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RANDOM.normal(size=40),
        "y": RANDOM.uniform(1, 3, 40),
        "z": RANDOM.integers(2, size=40) * 1.0,
        **{name: RANDOM.normal(size=40) for name in ["a b", "a.b", "a b c", "class", "log(y)"]},
        "g": pd.Categorical(RANDOM.choice(["g", "h", "1"], 40)),
    }
)
X, Y, Z = DATA.x.to_numpy(), DATA.y.to_numpy(), DATA.z.to_numpy()


def matrix(formula, data=DATA):
    return evaluate(parse(formula, data, "features"), data)


def leaf(name):
    return f"`{name}`" if name not in "xyz" else name, lambda row: row[name]


def joined(template, function, *parts):
    text = template.format(*(text for text, _ in parts))
    return text, lambda row: float(function(*(by_hand(row) for _, by_hand in parts)))


OPERATIONS = {
    "({} + {})": operator.add,
    "({} - {})": operator.sub,
    "({} * {})": operator.mul,
    "({} > {})": operator.gt,
    "({} <= {})": operator.le,
    "({} == {})": operator.eq,
    "(-{})": operator.neg,
    "abs({})": abs,
    "np.floor({})": math.floor,
    "np.sqrt(abs({}))": lambda a: math.sqrt(abs(a)),
    "({} / (1 + abs({})))": lambda a, b: a / (1 + abs(b)),
    "np.maximum({}, {})": max,
    "({} < {} <= {})": lambda a, b, c: a < b <= c,
    "(({} > 0) + ({} > 0))": lambda a, b: int(a > 0) + int(b > 0),
    "(({} > 0) & ~({} > 1))": lambda a, b: a > 0 and not b > 1,
    "({} > 0 or not {} < 1)": lambda a, b: a > 0 or not b < 1,
    "({} if {} > 0 else {})": lambda a, b, c: a if b > 0 else c,
    "np.where({} > 0, {}, {})": lambda a, b, c: b if a > 0 else c,
}
EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "z", "a b", "a.b", "a b c"]).map(leaf)
    | st.sampled_from([0, 1, 2, 0.5, 10**10]).map(lambda c: (str(c), lambda row: float(c))),
    lambda inner: st.one_of(
        st.builds(joined, st.just(text), st.just(function), *[inner] * text.count("{}"))
        for text, function in OPERATIONS.items()
    ),
    max_leaves=8,
)


@settings(max_examples=150)
@given(EXPRESSIONS)
def test_a_formula_and_a_rule_equal_the_arithmetic_done_by_hand(expression):
    text, by_hand = expression
    expected = [by_hand(row) for row in DATA.to_dict("records")]
    np.testing.assert_array_equal(matrix(f"I({text})")[0][:, 1], expected)
    np.testing.assert_array_equal(evaluate_rule(text, DATA, "rule"), expected)


def test_a_sum_of_comparisons_counts(fit):
    counted = estimates(fit, "I((z1 == 1) + (z2 == 1))")
    np.testing.assert_allclose(counted, estimates(fit, "I(z1 + z2)"))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("np.exp(x > 0)", np.where(X > 0, math.e, 1)),
        ("I((x > 0) * 10**10 * 10**10)", np.where(X > 0, 1e20, 0)),
        ("I((1 + (x > 0)) ** -1)", np.where(X > 0, 0.5, 1)),
        ("I(~((x > 0) * 1))", X <= 0),
        ("I(((x > 0) & (y > 2)) == 0)", (X <= 0) | (Y <= 2)),
        ("I((x > 0) & (log(x) < 0))", (X > 0) & (X < 1)),
        ("np.where(x > 0, np.sqrt(x), 0)", np.sqrt(X.clip(0))),
        ("np.clip(x, a_max=0)", np.minimum(X, 0)),
        ("scale(x, 1, 2)", (X - 1) / 2),
        ("center(x > 0)", (X > 0) - (X > 0).mean()),
        ("I(`g` == 'g')", DATA.g == "g"),
        ("I(g == 1)", DATA.g == "1"),
        ("np.exp(`x`)", np.exp(X)),
        ("I(`a b c` - `a b` * `a.b`)", DATA["a b c"] - DATA["a b"] * DATA["a.b"]),
        ("I(2 * `class`)", 2 * DATA["class"]),
        ("log(y)", np.log(Y)),
    ],
)
def test_values(formula, expected):
    np.testing.assert_allclose(matrix(formula)[0][:, 1], expected, rtol=1e-14)


@pytest.mark.parametrize(
    "formula",
    [
        "x * g + I(x**2) + {x+1} + `a b` + I(`a b`**2) + I(`y`*2) + 2:z",
        "C(x > 0) + C(z) + C(np.floor(x)) + C(np.where(y > 2, 1, 0)) + C((x > 0) * (y > 2))",
        "C((x > 0) + 2 * (y > 2)) + C(np.where(x > 0, 'up', 'down')) + I(g):y",
        "0 + C(g, levels=['h', 'g', '1']) + C(g, [[1], [0], [-1]]):x + I(x > 0):z",
        "poly(x, 2):g + poly(y, 2, raw=True) + bs(x, df=4) + cr(y, 3) + cc(y, df=3)",
        "scale(x) + center(log(y)) + scale(poly(x, 2)) + center(bs(y, 4)) + (x + y + z)**2 - x:y",
    ],
)
def test_sound_formulas_keep_formulaics_labels_and_values(formula):
    expected = model_matrix(formula, DATA, context={}, na_action="ignore")
    values, labels, spec = matrix(formula)
    assert labels == [name.replace("[T.", "[") for name in expected.columns]
    np.testing.assert_allclose(values, expected.to_numpy(float))
    np.testing.assert_allclose(evaluate(spec, DATA.iloc[5:9])[0], values[5:9], atol=1e-12)


def test_knots_may_come_in_any_order():
    knots = [Y.min()] * 4 + [1.5, 2.5] + [Y.max()] * 4
    expected = BSpline.design_matrix(Y, knots, 3).toarray()
    np.testing.assert_allclose(matrix("bs(y, knots=[2.5, 1.5])")[0][:, 1:], expected[:, 1:])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(y, 2)", "another base"),
        ("np.log(y, x)", "one argument"),
        ("np.exp(y, out=x)", "one argument"),
        ("np.maximum(x, y, z)", "two arguments"),
        ("np.where(x > 0)", "three arguments"),
        ("np.clip(x, 1, 0)", "lower bound above"),
        ("center(x, 5)", "one column alone"),
        ("scale(x, y)", "'y' is a second"),
        ("poly(x, y)", "'y' is a second"),
        ("poly(x, 2, 3)", "True or False"),
        ("poly(z, 2)", "3 distinct values"),
        ("bs(x, df=0)", "above 0"),
        ("bs(x, degree=1500)", "limit"),
        ("bs(y, knots=[7])", "outside its range"),
        ("cr(x, 4, cyclic=True)", "at most df"),
        ("C(g, 'h')", "reference"),
        ("C(log(x))", "undefined"),
        ("I(C(z) * 2)", "indicators"),
        ("I(log(x) > 0)", "undefined"),
        ("I(z == 1 & x > 0)", "parentheses"),
        ("I((x > 0) | z == 0)", "parentheses"),
        ("I(x & z)", "need conditions"),
        ("I(x @ y)", "cannot hold"),
        ("I(x is y)", "cannot hold"),
        ("I(x * 1j)", "cannot hold"),
        ("I(g == 'H')", "no level 'H'. Did you mean 'h'"),
        ("I(z == '1')", "never equals"),
        ("I(x == [1, 2])", "a list"),
        ("I(x * 9**9**9)", "constant is infinite"),
        ("I(x + (1 << 10**12))", "cannot hold"),
        ("I(g == 'a' * 10**12)", "not numbers"),
        ("I(x + [1] * 10**12)", "a list"),
        pytest.param("x + " * 30_000, "characters", id="long"),
        ("log(y)^2", r"write I\(log\(y\)\*\*2\)"),
        ("x - y", r"I\(a - b\)"),
        ("log(y) + `log(y)`", "Rename"),
    ],
)
def test_refused(formula, message):
    before = DATA.copy()
    with pytest.raises(bao_xr.BaoError, match=message):
        matrix(formula)
    pd.testing.assert_frame_equal(DATA, before)


def test_a_slash_between_numbers_warns():
    with pytest.warns(bao_xr.BaoWarning, match="divides nothing"):
        matrix("x / y")


def test_width_is_judged_by_the_real_levels():
    data = pd.DataFrame({"x": np.linspace(-4, 4.9, 5000), "id": pd.Categorical(range(5000))})
    assert matrix("C(np.floor(x)) + I(id == 3)", data)[0].shape == (5000, 10)
    for formula in ["C(np.where(x > 0, x, 0))", "np.where(x > 0, id, 'none')", "I(id)"]:
        with pytest.raises(bao_xr.BaoError, match="limit"):
            parse(formula, data, "features")
