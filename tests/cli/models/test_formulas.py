import math
import re

import jax
import jax.numpy as jnp
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from koopjax._cli.messages import Mistake
from koopjax._cli.models.formulas import FUNCTIONS, MAX_DEPTH, MAX_LENGTH, parse


def value(text, **values):
    return float(parse(text, values)(values))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("-x**2", -9),
        ("2*x^2 + 1", 19),
        ("2^x^2", 512),
        ("2^-x*4", 0.5),
        ("x - 2 - 1", 0),
        ("12/x/2", 2),
        ("1/2*x", 1.5),
        ("(-x)^3", -27),
        ("x^(1/2)", math.sqrt(3)),
        ("1.5e1 + .5 + 2.E-1", 15.7),
        ("2 × x² − x⁻¹·6", 16),
        ("x *\n 2", 6),
        ("cos(pi) + cos(π)", -2),
    ],
)
def test_precedence_and_notation(text, expected):
    assert value(text, x=3.0) == pytest.approx(expected)


FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.5", "3.0"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner)
        | st.builds(str.format, st.sampled_from(["-{}", "({})", "tanh({})"]), inner)
    ),
    max_leaves=8,
)


@settings(max_examples=200)
@given(FORMULAS)
def test_formulas_agree_with_python(text):
    try:
        expected = eval(text, {"tanh": math.tanh, "x": 1.25, "y": 0.75})
    except (ArithmeticError, TypeError):
        expected = None
    assume(isinstance(expected, float) and abs(expected) < 1e12)
    assert value(text, x=1.25, y=0.75) == pytest.approx(expected)
    assert value(text.replace("**", "^"), x=1.25, y=0.75) == pytest.approx(expected)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_agree_with_the_math_module(name):
    others = {"ln": math.log, "abs": abs, "min": min, "max": max, "sign": lambda x: x / abs(x)}
    truth = others.get(name) or getattr(math, name.replace("arc", "a"))
    x = 1.5 if "cosh" in name else 0.3
    rest = [0.7] * (FUNCTIONS[name].arity - 1)
    for first in ("x", x):
        text = f"{name}({', '.join(map(str, [first, *rest]))})"
        assert value(text, x=x) == pytest.approx(truth(x, *rest))


@pytest.mark.parametrize("name", ["lambda", "gamma", "E", "I", "ε", "pi", "sin", "None", "ω_0"])
def test_any_name_can_be_the_user_s(name):
    assert value(f"2*{name} + sin(0)", **{name: 7.0}) == 14


def test_whole_powers_have_all_their_derivatives_at_zero():
    formula = parse("x^2 + x^(4/2) + x^1", ["x"])
    third = jax.grad(jax.grad(jax.grad(lambda x: formula({"x": x}))))
    assert third(jnp.zeros(())) == 0


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("alhpa*x", "Did you mean 'alpha'"),
        ("X", "Did you mean 'x'"),
        ("sine(x)", "Did you mean 'sin'"),
        ("e^x", "exp(x)"),
        ("2x", "operator is missing"),
        ("x(1 - x)", "write x*("),
        ("sin x", "write sin("),
        ("sin(x, x)", "one argument"),
        ("(x + 1", "')' is missing"),
        ("x + 1)", "no '('"),
        ("x +", "ends where"),
        (" ", "empty"),
        ("0,5*x", "with a point"),
        ("np.sin(x)", "without a prefix"),
        ("x/(1 - 1)", "divides by zero"),
        ("9^9^9^9", "not a finite"),
        ("sqrt(-1)", "not a finite"),
        ("x % 2", "not allowed"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("x if x else 1", "operator is missing"),
        ("open('made', 'w')", "unknown function 'open'"),
        ("(" * 3000 + "x" + ")" * 3000, f"limit of {MAX_DEPTH}"),
        ("-" * 3000 + "x", f"limit of {MAX_DEPTH}"),
        ("x^" * 3000 + "x", f"limit of {MAX_DEPTH}"),
        ("x+" * MAX_LENGTH + "x", f"limit is {MAX_LENGTH:,}"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(Mistake, match=re.escape(message)):
        parse(text, ["x", "alpha"])


def test_the_limits_can_be_reached():
    assert value("(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH, x=2.0) == 2
    terms = MAX_LENGTH // 2
    assert value("+".join("x" * terms), x=1.0) == terms


def test_the_caret_points_at_the_mistake():
    with pytest.raises(Mistake) as caught:
        parse("x + " * 40 + "oops + 1", ["x"])
    *_, excerpt, caret = str(caught.value).split("\n")
    assert excerpt[caret.index("^") :].startswith("oops")
