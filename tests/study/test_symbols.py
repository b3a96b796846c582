"""Sums of parameters and signals, in Python and in a study."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fxpod
from fxpod import InputError, Parameter, Signal
from fxpod.cli.main import main
from fxpod.study.expressions import Expression
from fxpod.study.fields import FieldReader
from fxpod.study.symbols import parts_of, product_at

K, AIR = Parameter("k", 1, 9), Signal("air")
X = np.random.default_rng(0).uniform(0.1, 1, (3, 7))


def evaluated(field, **values):
    return sum(
        factor * product_at(symbols, values) * (each(X) if callable(each) else each)
        for symbols, factor, each in parts_of(field)
    )


def read(text):
    return FieldReader(None, {"k": K, "air": AIR}, None, {})(text)


plain = st.sampled_from(["x", "2.5", "sin(y)", "(1 + x^2)"])
linear = st.recursive(
    plain | st.sampled_from(["k", "air", "k * air"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-"), inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from("*/"), plain)
        | st.builds("(-{} if x < 0.5 else {})".format, inner, inner)
        | st.builds("where(y - 0.5, {}, {})".format, inner, inner)
    ),
    max_leaves=6,
)


@given(linear)
def test_a_linear_expression_is_the_sum_of_its_parts(text):
    expected = Expression(text, {"k": 3, "air": -2})(X)
    assert evaluated(read(text), k=3, air=-2) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["k^2", "k * k", "1 / k", "exp(air)", "x if k > 2 else 0"])
def test_other_expressions_are_refused(text):
    with pytest.raises(InputError, match="must be linear in"):
        read(text)


def test_arithmetic_in_python():
    field = pickle.loads(pickle.dumps(1 - (K / 2 - 3) * AIR)) + np.float64(2) * K
    assert evaluated(field, k=4, air=5) == 1 - (2 - 3) * 5 + 8
    for wrong in (lambda: K**2, lambda: 1 / K, lambda: AIR * Signal("sun"), lambda: K * K):
        with pytest.raises(InputError, match="must be linear"):
            wrong()
    with pytest.raises(InputError, match="the lower first"):
        Parameter("k", 2, 1)


@pytest.mark.parametrize("opening", ["(", "abs(", "max(0, ", "-(-"])
def test_nesting_up_to_the_documented_limit(opening):
    depth = 990 // (1 + opening.startswith("-"))
    assert Expression(opening * depth + "x" + ")" * depth)(X) == pytest.approx(X[0])


STUDY = """\
# Températures en °C
[mesh]
box = [[0, 0], [1, 1]]
cells = [6, 6]
[parameters]
k = [0.5, 2]
gain = [1, 3]
[equation]
signals = ["air"]
a = "k * (1 + x)"
c = { file = "leak.csv", value = "c", factor = "k" }
[[boundary]]
where = "all"
transfer = 2
ambient = "air + 1"
[sensors]
grid = [2, 1]
[sources]
q = { boundary_flux = "left", value = "2 * gain" }
[model]
varying = true
"""


@pytest.mark.parametrize(("encoding", "space"), [("cp1252", " "), ("utf-8", "\xa0")])
def test_a_study_means_what_python_does(tmp_path, encoding, space):
    from fxpod.meshes import box_mesh

    (tmp_path / "leak.csv").write_text("x,y,c\n0,0,1\n1,0,1\n0,1,3\n1,1,3\n")
    (tmp_path / "study.toml").write_text(STUDY.replace(" = ", f"{space}={space}"), encoding)
    assert main(["build", str(tmp_path / "study.toml"), "-o", str(tmp_path / "model.npz")]) == 0
    model = fxpod.load(tmp_path / "model.npz").fixed(k=1.5, gain=2)
    problem = fxpod.Problem(
        box_mesh([[0, 0], [1, 1]], [6, 6]),
        T=0.3,
        a=lambda x: 1.5 * (1 + x[0]),
        c=lambda x: 1.5 * (1 + 2 * x[1]),
        boundary=[fxpod.Robin("all", 2, 3)],
    )
    expected = problem.observe(fxpod.sources.boundary_flux("left", 4), model.sensors)
    assert model.simulate([0.3], {"q": 1, "air": 2})[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"2 * gain"', "2", "no expression uses gain"),
        ("[0.5, 2]", "0.5", "name = [lower, upper]"),
        ('["air"]', '"air"', "signals is a list"),
        ("varying = true", "", "varying=True"),
        ('"left"', "“left”", "curly quotes"),
        ("varying = true", 'varying = true\nsupport = "x < 0.5"', "use basis 'adjoint'"),
    ],
)
def test_faults_in_a_study(tmp_path, capsys, old, new, message):
    (tmp_path / "leak.csv").write_text("x,y,c\n0,0,1\n1,0,1\n0,1,3\n1,1,3\n")
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new), "utf-8")
    assert main(["build", str(tmp_path / "study.toml"), "-o", str(tmp_path / "model.npz")]) == 2
    assert message in capsys.readouterr().err


def test_shapes_add_up():
    first, second = fxpod.sources.box([[0, 0], [0.5, 1]]), fxpod.sources.disc([0.5, 0.5], 0.3, 4)
    assert evaluated(first + 2 * second) == pytest.approx(first(X) + 2 * second(X))
