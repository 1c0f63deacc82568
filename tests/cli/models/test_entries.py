"""Observations, formulas for initial states, doses and spreads."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

from koopjax._cli.messages import Mistake
from koopjax._cli.models.doses import dose_table
from koopjax._cli.models.field import Field
from koopjax._cli.models.model import Quantity
from koopjax._cli.models.model_file import read_model
from koopjax._cli.tables.states import draw_states

BASE = '[equations]\nx = "-k*x"\ny = "x"\n[parameters]\nk = 2\n'


@pytest.fixture
def model(write):
    return lambda text: read_model(write("m.toml", BASE + text))


def test_observations_may_use_parameters_definitions_each_other_and_time(model):
    read = model('[observations]\nb = "a + t"\na = "k*both"\n[definitions]\nboth = "x + y"')
    field = Field(read, tuple(read.definitions[name] for name in read.observations))
    x = jnp.asarray(field.widened(np.array([1.0, 2.0]), 10.0))
    assert field.observe(x, read.params).tolist() == [1, 2, 16, 6]
    assert (field(x, read.params).tolist(), field.inputs(None)) == ([-2, 1, 1], None)


def test_flags_of_parameters(model):
    read = model("c = { value = 1, log = true, per_run = true }")
    assert read.parameters["c"] == Quantity(1, log=True, per_run=True)


def test_doses_have_their_times_and_amounts(model):
    read = model(
        '[doses]\ny = { amount = [1, "3*k"], at = [0.3, 0] }\n'
        "x = [{ amount = 5, at = 0.1, every = 0.1, count = 3 },"
        ' { amount = 2, at = "k / 2", every = "k", count = 2 }]'
    )
    times, changes = dose_table(read, read.params, 2)
    assert times.tolist() == [0.3, 0, 0.1, 0.2, 0.3, 1, 3]
    assert changes.tolist() == [[0, 1], [0, 6], [5, 0], [5, 0], [5, 0], [2, 0], [2, 0]]


def test_draws_follow_their_spreads_and_their_seed(model):
    read = model(
        "c = { value = 0, sd = 1, min = 0 }\nd = { range = [1, 3] }\n"
        '[initial]\nx = { value = 5, sd = 2 }\ny = "k*d"'
    )
    states = draw_states(read, 40_000, 0)
    x, c, d = states.x0[:, 0], states.varying["c"], states.varying["d"]
    assert [x.mean(), x.std(), c.mean()] == pytest.approx([5, 2, (2 / np.pi) ** 0.5], rel=0.02)
    assert [c.min(), d.min(), d.max(), np.corrcoef(x, d)[0, 1]] == pytest.approx(
        [0, 1, 3, 0], abs=0.02
    )
    np.testing.assert_array_equal(states.x0[:, 1], 2 * d)
    np.testing.assert_array_equal(draw_states(read, 5, 0).x0, states.x0[:5])
    assert not np.isin(draw_states(read, 5, 1).x0, states.x0).any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[observations]\nx = "2*x"', "line 7, [observations] 'x': the name is in [equations] too"),
        ('[observations]\nz = "u"\n[inputs]\nu = "hold"', "depends on the input u"),
        ('[initial]\nx = "kk"', "Did you mean 'k'"),
        ('[initial]\nx = "a"\n[definitions]\na = "y*t"', "[initial] 'x': it depends on t and y"),
        ('[initial]\nx = { value = "k", sd = 1 }', "sets the state exactly"),
        ("[initial]\nx = [0, 1]", "range = [0, 1]"),
        ("[initial]\nx = { mean = 0, sd = 1 }", "{ value = 1, sd = 0.1 }"),
        ("c = { value = 0, log = true }", "positive"),
        ("c = { value = 1, min = -1, log = true }", "positive"),
        ("c = { value = 1, log = 1 }", "true or false"),
        ("c = { value = 1, fixed = true, per_run = true }", "a column of this name"),
        ("c = { value = 1, sd = 0 }", "must be positive"),
        ("c = { range = [0, 1], sd = 1 }", "Keep one"),
        ("c = { range = [-1, 1], min = 0 }", "outside the bounds"),
        ("[doses]\nx = 5", "an amount and a time"),
        ("[doses]\nz = { amount = 1, at = 0 }", "'z' has no meaning"),
        ("[doses]\nx = { amount = 1, at = 0, every = 1 }", "every and count"),
        ("[doses]\nx = { amount = 1, at = 0, every = 0, count = 2 }", "above 0"),
        ("[doses]\nx = { amount = 1, at = 0, every = 1, count = 1e12 }", "limit"),
        ("[doses]\nx = { amount = [1, 2], at = 0 }", "2 amounts for 1 times"),
        ('[doses]\nx = { amount = "y", at = 0 }', "it depends on y"),
        ("[[doses]]\namount = 1", "single brackets"),
        ('[time]\nunit = "fortnight"', "line 7, [time] 'unit'"),
    ],
)
def test_mistakes_are_named(model, text, message):
    with pytest.raises(Mistake, match=re.escape(message)):
        model(text)
