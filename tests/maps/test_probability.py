"""`flow.probability` on problems with known answers. The whole study is in `experiments/`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import koopjax as kj
from experiments import rare_events
from koopjax._maps.rare import subsets

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def decay(x, rate):
    return -rate * x


@pytest.fixture(scope="module")
def gaussian():
    """At t = 1 its first component is standard normal, and its second is certain."""
    return kj.gaussian_map(decay, [0.0, 1.0], np.diag([np.e**2, 0]), [0.5, 1.0], 1.0, tol=1e-8)


def beyond(limit):
    limit = np.array(limit, float)  # An array, so that every limit has the same compiled program.
    return lambda ys: limit - ys[-1, 0]


def scores(name, seeds):
    known = rare_events.PROBLEMS[name]
    values, errors = rare_events.estimates(known, range(seeds))
    assert (errors < 0.1 * known.probability).all()
    return (values - known.probability) / errors


@pytest.mark.quick
def test_standard_errors_cover_from_even_odds_to_one_in_a_million(gaussian):
    limits = np.linspace(0, 4.75, 12)
    found = [gaussian.probability(beyond(limit), seed) for seed, limit in enumerate(limits)]
    values, errors = np.array([(each.value, each.stderr) for each in found]).T
    assert (errors < 0.011 * values).all() and found[0].outside == pytest.approx(1e-9)
    assert 0.5 < np.sqrt(np.mean(((values - norm.sf(limits)) / errors) ** 2)) < 1.6
    assert gaussian.probability(beyond(0.0), seed=0) == found[0]


@pytest.mark.parametrize(
    "name",
    [
        "a far plane",
        "a small disc and a steep plane",
        "a thin curved band",
        "a margin of only -1 or 1",
        "a box's two corners",
        "40 regions",
    ],
)
def test_a_known_probability(name):
    assert abs(scores(name, 1)) < 3.5


def test_heavy_weights_are_counted_where_subset_simulation_misses_them(monkeypatch):
    """Here it loses every failure after its pilot run, and most weights are over the cap."""
    simulate, runs = subsets.simulate, []

    def forgetful(*arguments):
        runs.append(run := simulate(*arguments))
        return run._replace(weight=run.weight * (len(runs) == 1))

    monkeypatch.setattr(subsets, "simulate", forgetful)
    monkeypatch.setattr("koopjax._maps.rare.probability._CAP", 1)
    assert abs(scores("a far plane", 1)) < 3.5


def test_it_says_when_the_domain_leaves_out_too_much(gaussian):
    with pytest.warns(UserWarning, match="leaves out 1.0e-09.*outside=") as caught:
        found = gaussian.probability(beyond(6.0))
    assert caught[0].filename == __file__
    assert found.stderr >= 5e-10 and abs(found.value - norm.sf(6)) < 2 * found.stderr


def test_no_probability_is_sure(gaussian):
    with pytest.warns(UserWarning, match="too small to find"):
        found = gaussian.probability(beyond(7.0))
    assert found.value == 0 and norm.sf(7) < found.stderr < 2e-9
    box = rare_events.decay_map(2, True)
    with pytest.warns(UserWarning, match="too small to find"):
        assert 0 < box.probability(beyond(2.0)).stderr < 1e-12
    certain = box.probability(beyond(-1.0))
    assert certain.stderr > 0 and 1 - 3 * certain.stderr < certain.value <= 1


def test_it_says_when_the_error_of_a_float32_map_matters():
    with jax.enable_x64(False):
        flow = kj.flow_map(decay, [1.0], [2.0], [1.0], 1.0, tol=1e-5)
        flow = pickle.loads(pickle.dumps(flow))
        found = flow.probability(beyond(1.9 / np.e))
        assert abs(found.value - 0.1) < 3.5 * found.stderr
        with pytest.warns(UserWarning, match="smaller tol"):
            found = flow.probability(beyond((2 - 2e-6) / np.e))
        assert abs(found.value - 2e-6) < 3.5 * found.stderr


@pytest.mark.parametrize(
    ("g", "seed", "error", "words"),
    [
        (5.0, 0, TypeError, r"function of one trajectory \(2, 2\)"),
        (lambda ys: ys[-1, 0] > 5, 0, ValueError, "return 5 - ys"),
        (lambda ys: 5 - ys[:, 0], 0, ValueError, r"shape \(2,\).*the least"),
        (lambda ys: min(ys[0, 0], ys[1, 0]), 0, TypeError, "jnp.minimum"),
        (lambda ys: jnp.log(ys[0, 0]), 0, ValueError, "g returned NaN"),
        (beyond(1.0), 0.5, TypeError, "seed must be an integer"),
    ],
)
def test_bad_input_names_the_cause(gaussian, g, seed, error, words):
    with pytest.raises(error, match=words):
        gaussian.probability(g, seed)


def test_it_refuses_a_transformation(gaussian):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda a: gaussian.probability(lambda ys: a - ys[0, 0]).value)(1.0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.grad(lambda a: gaussian.probability(lambda ys: a - ys[0, 0]).value)(1.0)
