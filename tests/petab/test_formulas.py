import math

import jax
import numpy as np
import pytest

from koopjax.petab._evaluation import Scope
from koopjax.petab._formulas import name, node, rewriter
from koopjax.petab._syntax import parse

A, B = 1.5, 2.0


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a^2 + b**-1", -(A**2) + 1 / B),
        ("a^b^3", A**8),
        ("a - b - 1 / a / b", A - B - 1 / A / B),
        ("log(a) + log(b, 3) + log10(1e-2 * a)", math.log(A) + math.log(B, 3) + math.log10(A) - 2),
        ("piecewise(1, a > b, 2, a < b && !(a == 1), 3)", 2),
        ("(a < b) + (a <= b) - (a > b)", 2),
        ("max(a, b, .1) * sec(a) * atan(b)", B / math.cos(A) * math.atan(B)),
    ],
)
def test_a_formula_means_what_it_does_on_paper(text, value):
    assert Scope({"a": A, "b": B}).scalar(parse(text)) == pytest.approx(value)


@pytest.mark.parametrize("text", ["a +", "(a", "a b", "a.real", "open('x')", "exp(a, b)", "a[0]"])
def test_text_that_is_no_formula_is_refused(text):
    with pytest.raises((ValueError, NotImplementedError)):
        parse(text)


def test_formulas_of_one_shape_make_a_program_that_does_not_grow():
    def rates(count):
        states = rewriter({name(f"x{i}"): node("state", value=i) for i in range(count)}.get)
        texts = [f"{i + 2} * x{i} * x{i // 2}^{2 + i % 2} / (a + x0)" for i in range(count)]
        return lambda x: Scope({"a": A}, x).vector([states(parse(text)) for text in texts])

    x, i = np.linspace(-1, 1, 200), np.arange(200)
    np.testing.assert_allclose(
        jax.jit(rates(200))(x), (i + 2) * x * x[i // 2] ** (2 + i % 2) / (A + x[0])
    )
    assert len(jax.make_jaxpr(rates(200))(x).eqns) == len(jax.make_jaxpr(rates(20))(x).eqns)
