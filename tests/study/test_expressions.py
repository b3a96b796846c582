import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fxpod.errors import InputError
from fxpod.study.expressions import MAX_DEPTH, MAX_LENGTH, Expression

POINTS = np.array([[0, 0.25, 1], [2, -1, 0.5], [0, 0, 3]])
X, Y, Z = POINTS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2", 2),
        (" 1 +\n 0.5*sin(pi*x)", 1 + 0.5 * np.sin(np.pi * X)),
        ("-y^2 + 2*x^3 - z^4", -(Y**2) + 2 * X**3 - Z**4),
        ("2^3^2 + 2^-1", 512.5),
        ("0 < x <= 1 > y", [0, 1, 1]),
        ("(x > 0) + (y > 0) - (z > 0)", [1, 1, 1]),
        ("x > 0 and not y > 0 or z or 0", [0, 1, 1]),
        ("1/x if x else -1", [-1, 4, 1]),
        ("where(y < 0, e, log(e))", [1, math.e, 1]),
        ("max(x, y, z) - min(x, y)", [2, 1.25, 2.5]),
        ("atan2(y, x) * hypot(x, y, z)", np.arctan2(Y, X) * np.linalg.norm(POINTS, axis=0)),
        ("erf(x)", [math.erf(x) for x in X]),
        ("7 // 2 + 7 % 2", 4),
        ("9**9**9", np.inf),
        ("sqrt(-1) + (-8)^0.5 + 1/0", np.nan),
        ("+".join(["x*y"] * 900), 900 * X * Y),
        (" or ".join(["x > 0"] * 900), [0, 1, 1]),
    ],
    ids=lambda value: str(value)[:30],
)
@pytest.mark.filterwarnings("error")
def test_values(text, expected):
    values = Expression(text)(POINTS)
    assert (values.shape, values.dtype) == ((3,), float)
    assert_allclose(values, expected)


def test_parameters():
    assert_array_equal(Expression("x - s", {"s": 2})(POINTS), X - 2)


@pytest.mark.parametrize("parameters", [{"x": 1}, {"sin": 1}, {"s": "1"}, {"s": math.nan}])
def test_bad_parameters(parameters):
    with pytest.raises(InputError, match=r"parameter|finite"):
        Expression("1", parameters)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
def test_equality_allows_for_round_off_at_any_scale(scale):
    points = np.tile([1e-16, 1e-6, 1, np.inf], (3, 1)) * scale
    assert_array_equal(Expression("x == 0")(points), [1, 0, 0, 0])
    assert_array_equal(Expression("x != 0")(points), [0, 1, 1, 1])


def test_no_points_and_no_aliasing():
    assert Expression("x == 0")(np.empty((3, 0))).shape == (0,)
    assert not np.shares_memory(Expression("x")(POINTS), POINTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("2x", r"products with \*"),
        ("x = 0", "equality with =="),
        ("X + 1", "did you mean 'x'"),
        ("sine(x)", "did you mean 'sin'"),
        ("sin", "is a function"),
        ("sin(x, y)", "takes 1 argument,"),
        ("max(x)", "2 or more"),
        ("sin(x=1)", "plain arguments"),
        ("np.sin(x)", "no attributes"),
        ("x.real", "no attributes"),
        ("open('f')", "unknown function"),
        ("x[0]", "no indices"),
        ("(x > 0) & (y > 0)", "write 'and'"),
        ("0,5", "decimals take a point"),
        ("[x for x in y]", "only arithmetic"),
        ("x in y", "only arithmetic"),
        ("'a' * 9", "real number"),
        ("2j", "real number"),
        ("9" * 400, "too large"),
        ("x # left\n + y", "comment"),
        ("x" + " " * MAX_LENGTH, "longer than"),
        ("x+" * (MAX_DEPTH + 1) + "x", "deeper"),
        ("-" * 15_000 + "x", "deeper"),
        ("(" * 5000 + "x" + ")" * 5000, "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Expression(text)


def combine(operands):
    operations = {"+": np.add, "-": np.subtract, "*": np.multiply, "<": np.less}
    return st.builds(
        lambda a, sign, b: (f"({a[0]}) {sign} ({b[0]})", 1.0 * operations[sign](a[1], b[1])),
        operands,
        st.sampled_from(sorted(operations)),
        operands,
    ) | operands.map(lambda a: (f"cos({a[0]})^2", np.cos(a[1]) ** 2))


LEAVES = st.sampled_from([("x", X), ("y", Y)]) | st.floats(-9, 9).map(lambda a: (repr(a), a))


@given(st.recursive(LEAVES, combine, max_leaves=12))
def test_random_expressions_agree_with_numpy(case):
    assert_allclose(Expression(case[0])(POINTS), case[1], atol=1e-9)


TOKENS = [*"xy19.,()[]+-*/^<=&'\\\0 ", "**", " if ", " else ", " not ", "sin", "min(", "lambda:"]


@given(st.lists(st.sampled_from(TOKENS), max_size=10).map("".join) | st.text())
def test_any_text_gives_values_or_one_message(text):
    try:
        expression = Expression(text)
    except InputError as error:
        assert str(error).isprintable()
    else:
        assert expression(POINTS).shape == (3,)
