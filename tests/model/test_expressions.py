import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coupledsens as cs
from coupledsens.compiler.program import Program
from coupledsens.model.evaluate import tabulate
from coupledsens.model.intervals import enclose
from coupledsens.model.parser import ARITY, parse
from coupledsens.model.printer import unparse
from coupledsens.model.singularities import remove_singularities
from tests.helpers import flow


def value(text, **names):
    return tabulate([remove_singularities(parse(text))], names)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    {
        "(A/40)^5": 32,
        "-x^2": -9,
        "2^-1": 0.5,
        "1/2": 0.5,
        "2^3^2": 512,
        "2**-x**2": 2**-9,
        "2^-1*4": 2,
        "8/4/2 - 1 - 1": -1,
        "1 < x < 2": 0,
        "pulse(x, 3, 4) + pulse(x, 2, 3)": 1,
        "where(x > 2 and not A < 0, min(4, 5, x), 7)": 3,
        "-7 % x": 2,
        "−x × 2": -6,
        "1/(1+exp(3600))": 0,
    }.items(),
)
def test_precedence_and_functions(text, expected):
    assert value(text, A=80, x=3) == expected


@pytest.mark.parametrize(
    "text",
    [
        "0.1*(V+40)/(1-exp(-(V+40)/10))",
        "-0.1*(V+40)/(exp(-(V+40)/10)-1)",
        "(0.1*V+4)/(1-exp(-0.1*V-4))",
        "(V+40)/(1-exp(-(V+40)/10))/10",
        "(V+40)/(10-10*exp((-40-V)/10))",
        "1/(1-exp(-(V-half)/k))*(V-half)/k",
        "(V+40)/10*exp((V+40)/10)/expm1((V+40)/10)",
    ],
)
def test_a_removable_singularity_is_removed(text):
    for offset in (0, 1e-12, -1e-12):
        assert value(text, V=-40 + offset, half=-40, k=10) == pytest.approx(1, abs=1e-11)
    assert value(text, V=-20, half=-40, k=10) == pytest.approx(2 / (1 - math.exp(-2)))


@pytest.mark.parametrize(
    "text", ['__import__("os")', "x.real", "x[0]", "f(x)", "x y", "", "exp(1, 2)", "1e999", "(" * 500 + "1"]
)
def test_anything_off_the_whitelist_is_refused(text):
    with pytest.raises(cs.InputError):
        parse(text)


def compound(parts):
    binary = st.tuples(parts, st.sampled_from("+-*/"), parts).map(" ".join)
    called = st.tuples(st.sampled_from(["-(", "(", "exp(", "tanh(", "abs(", "cosh(", "sin("]), parts).map(
        lambda p: f"{p[0]}{p[1]})"
    )
    return binary | called | parts.map(lambda part: f"({part})**2")


formulas = st.recursive(st.sampled_from(["x", "y", "2.0", "0.5", "3.0"]), compound, max_leaves=8)
points = st.floats(-2, 2).filter(lambda x: abs(x) > 1e-3)


@given(formulas, points, points)
def test_values_agree_with_python(text, x, y):
    try:
        expected = eval(text, vars(math) | {"x": x, "y": y})
    except (ZeroDivisionError, OverflowError):
        return
    assert tabulate([parse(text)], {"x": x, "y": y})[0] == pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(formulas)
def test_printing_gives_the_same_tree(text):
    assert parse(unparse(parse(text))) is parse(text)


@given(formulas, points, st.floats(0, 1))
def test_intervals_enclose_every_value(text, x, width):
    [(low, high)] = enclose([parse(text)], {"x": (x, x + width), "y": (0.7, 0.7)})
    values = tabulate([parse(text)], {"x": np.linspace(x, x + width, 50), "y": 0.7}, (50,))
    assert not ((values < low - 1e-12) | (values > high + 1e-12)).any()


@given(st.text("xy01.e+-*/^()<=,` '\n", max_size=12))
def test_any_text_parses_or_is_refused_cleanly(text):
    try:
        tree = parse(text)
    except cs.InputError:
        return
    assert parse(unparse(tree)) is tree


def test_compiled_functions_agree_with_numpy():
    calls = [
        f"{name}({', '.join(['x', '0.3', 'y'][: count if count > 0 else 2])})"
        for name, count in ARITY.items()
        if name != "acosh"
    ]
    calls += ["acosh(1 + x)", "tanh(x / 9)", "exprel(x / 9)", "x^3", "x > y or x == y"]
    model = cs.Model(continuous={"x": flow(0.6, 0), "y": flow(1.1, 0)})
    result = cs.simulate(model, [f"{kind}({call})" for kind in ("final", "average") for call in calls], t_end=1)
    np.testing.assert_allclose(*result.table["mean"].to_numpy().reshape(2, -1), rtol=1e-13)


def test_parameter_values_and_names_never_reach_the_compiler():
    first, second = (
        Program([x], 1, {"f": ([parse(f"{k} * {x} + exp({k})")], [])}) for x, k in (("V", "k"), ("u", "rate"))
    )
    assert first.address("f") == second.address("f")
