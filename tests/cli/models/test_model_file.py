import math
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from koopjax._cli.messages import Mistake
from koopjax._cli.models.field import Field
from koopjax._cli.models.model import Quantity
from koopjax._cli.models.model_file import MAX_BYTES, read_model

DECAY = '[equations]\nx = "-k*x"\n[parameters]\nk = 2\n'
GREEK = '# Größe\n[equations]\nθ = "-ε*θ"  # "quoted"\n[parameters]\nε = { value = 0.5 }\n'


@pytest.mark.quick
def test_every_section_reaches_the_field(write):
    text = """
        [equations]
        z = "push - lambda*a"
        a = "b*time"
        [definitions]
        push = "2*half"
        half = "u*t + w"
        [parameters]
        lambda = { value = "8/4", min = 0 }
        b = { value = 3, fixed = true }
        [inputs]
        w = "hold"
        u = "hold"
        [initial]
        a = { value = 1, fixed = true }
        [box]
        z = ["-pi", 1]
        [sigma]
        z = 0.1
        a = "a error"
        [time]
        start = 5
    """
    model = read_model(write("m.toml", text))
    assert (model.states, model.inputs, model.start) == (["z", "a"], ("w", "u"), 5)
    assert model.parameters == {"lambda": Quantity(2, min=0), "b": Quantity(3, fixed=True)}
    assert model.initial == {"a": Quantity(1, fixed=True)}
    assert (model.box, model.sigma) == ({"z": (-math.pi, 1)}, {"z": 0.1, "a": "a error"})
    x = Field(model).widened(np.array([0.0, 4.0]), 7.0)
    rates = Field(model)(jnp.asarray(x), model.params, jnp.array([1.0, 10.0]))
    np.testing.assert_allclose(rates, [2 * (10 * 7 + 1) - 2 * 4, 3 * 7, 1])


def test_a_parameter_called_t_is_not_the_time(write):
    model = read_model(write("m.toml", DECAY.replace("k", "t")))
    assert not model.uses_time
    assert Field(model)(jnp.ones(1), model.params) == -2


@pytest.mark.parametrize(
    "content",
    [
        GREEK,
        GREEK.encode("utf-8-sig"),
        GREEK.encode("utf-16"),
        GREEK.replace("\n", "\r"),
        GREEK.replace("θ =", '"θ" ='),
        GREEK.replace(" = ", "\u00a0= "),
        GREEK.replace('"-ε*θ"', "“−ε*θ”"),
        GREEK.replace("ε = { value = 0.5 }", "ε.value = 0.5"),
        f"```toml\n{GREEK}```\n",
    ],
)
def test_files_as_editors_save_them(write, content):
    model = read_model(write("m.toml", content))
    assert (model.states, model.params) == (["θ"], {"ε": 0.5})
    assert Field(model)(jnp.array([4.0]), model.params) == -2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("[parameters]\nk = 1", "no equations"),
        ("t,x\n0,1\n", "model file comes first"),
        ("[equations]\nx = -k*x", "line 2: 'x = -k*x' is not valid"),
        (DECAY + "k = 3\n", "once"),
        (DECAY.replace("-k*x", "-kk*x"), "line 2, [equations] 'x': unknown name 'kk'"),
        (DECAY.replace("parameters", "paramters"), "Did you mean 'parameters'"),
        (DECAY + "[bounds]\nk = [0, 1]", "min = 0"),
        ("k = 1\n" + DECAY, "outside any section"),
        (DECAY + "x = 1", "line 5, [parameters] 'x': the name is in [equations] too"),
        (DECAY + '"dx/dt" = 1', "starts with a letter"),
        (DECAY + "c = true", "expected a number"),
        (DECAY + "c = [1, 2]", "expected a number"),
        (DECAY + "c = nan", "finite"),
        (DECAY + "c = { min = 0 }", "value is missing"),
        (DECAY + "c = { value = 1, fix = true }", "Did you mean 'fixed'"),
        (DECAY + 'c = { value = 1, fixed = "no" }', "true or false"),
        (DECAY + "c = { value = 1, min = 2 }", "outside its bounds"),
        (DECAY + "c = { value = 1, min = 2, max = 0 }", "must be below"),
        (DECAY + "[initial]\nX = 1", "Did you mean 'x'"),
        (DECAY + "[box]\nx = [1, -1]", "lower end comes first"),
        (DECAY + "[box]\nx = 1", "two ends"),
        (DECAY + "[sigma]\nx = 0", "positive"),
        (DECAY + '[inputs]\nu = "sin(t)"', "[definitions]"),
        (DECAY + '[inputs]\nu = "hold"\nw = "cubic"', "same one"),
        (DECAY + '[definitions]\na = "b"\nb = "a"', "circle"),
        (DECAY + "c = " + "[" * 5000 + "]" * 5000, "m.toml"),
        (DECAY + "#" * MAX_BYTES, "limit"),
    ],
    ids=lambda text: text[-20:],
)
def test_mistakes_are_named(write, text, message):
    with pytest.raises(Mistake, match=re.escape(message)):
        read_model(write("m.toml", text))


def test_the_models_in_the_manual_and_the_examples_are_valid(write):
    root = Path(__file__).parents[3]
    page = (root / "docs" / "command-line.md").read_text(encoding="utf-8")
    texts = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    texts += [path.read_bytes() for path in (root / "examples").glob("*.toml")]
    assert len(texts) > 3
    for text in texts:
        model = read_model(write("m.toml", text))
        assert model.used >= model.parameters.keys()
