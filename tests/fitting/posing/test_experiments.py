"""The vocabulary of a real experiment, on a drug model whose exact solution SciPy fits."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import koopjax as kj

TS = np.array([0.0, 0.3, 0.6, 1, 2, 3.5, 5, 7, 9, 12, 18, 24])
DOSES, KA = np.array([3.0, 4.0, 5.5]), np.array([0.9, 1.5, 2.4])
GUESS = {"dose": 1.0, "ka": 1.0, "ke": 0.2, "volume": 1.0}


def field(x, p):
    return jnp.array([-p["ka"] * x[0], p["ka"] * x[0] - p["ke"] * x[1]])


def concentration(x, p):
    return x[1:] / p["volume"]


def swallowed(p):
    return jnp.array([p["dose"], 0.0])


MODEL = {"x0": swallowed, "observe": concentration, "varying": {"dose": DOSES}}


def exact(ts, dose, ka, ke, volume):
    """`(N, T)`, for a dose at time zero."""
    dose, ka, ts = np.reshape(dose, (-1, 1)), np.reshape(ka, (-1, 1)), np.maximum(ts, 0)
    return dose * ka / (ka - ke) * (np.exp(-ke * ts) - np.exp(-ka * ts)) / volume


def noisy(ys):
    return ys + 0.05 * np.random.default_rng(0).normal(size=ys.shape)


YS = noisy(exact(TS, DOSES, KA, 0.1, 0.5))


def by_scipy(model, ys, guess):
    """The estimates, their covariance and the SSE."""
    found = least_squares(lambda v: (model(v) - ys).ravel(), guess, xtol=1e-14, ftol=1e-14)
    variance = 2 * found.cost / (ys.size - len(guess))
    return found.x, variance * np.linalg.inv(found.jac.T @ found.jac), 2 * found.cost


def flat(tree, names=("ka", "ke", "volume")):
    return np.hstack([tree[name] for name in names])


@pytest.mark.parametrize("log", [None, True, ["ka"]])
def test_known_doses_and_a_rate_for_each_subject(log):
    found = kj.fit(field, TS, YS[..., None], GUESS, **MODEL, per_run=["ka"], log=log)
    best, covariance, sse = by_scipy(lambda v: exact(TS, DOSES, v[:3], *v[3:]), YS, [*KA, 0.1, 0.5])
    assert found.converged and found.sse == pytest.approx(sse, rel=1e-7)
    assert found.names == ("dose", "ka[0]", "ka[1]", "ka[2]", "ke", "volume")
    np.testing.assert_allclose(flat(found.params), best, rtol=1e-5)
    np.testing.assert_allclose(flat(found.stderr), np.sqrt(covariance.diagonal()), rtol=1e-3)
    np.testing.assert_allclose(found.covariance[1:, 1:], covariance, rtol=1e-3)
    np.testing.assert_allclose(found.x0, np.c_[DOSES, 0 * DOSES])
    later = exact(np.array([0.1, 30]), DOSES, found.params["ka"], *flat(found.params)[3:])
    np.testing.assert_allclose(found.predict([0.1, 30], run=2)[:, 0], later[2], atol=1e-7)
    assert "known for each run" in str(found) and "try" not in str(found).lower()


def test_a_result_is_a_guess_with_a_value_for_each_run():
    found = kj.fit(field, TS, YS[..., None], GUESS, **MODEL, per_run="ka")
    again = kj.fit(field, TS, YS[..., None], found.params, **MODEL, per_run="ka")
    assert again.history[0] == pytest.approx(found.sse, rel=1e-5)
    assert found.objective(found.params) == pytest.approx(found.sse, rel=1e-7)


def test_a_thousand_runs_each_with_its_own_rate():
    """Dense normal equations would have a million entries, and a Jacobian twelve million."""
    rng = np.random.default_rng(1)
    doses, rates = rng.uniform(3, 6, 1000), rng.uniform(0.8, 2.5, 1000)
    ys, model = noisy(exact(TS, doses, rates, 0.1, 0.5)), MODEL | {"varying": {"dose": doses}}
    found = kj.fit(field, TS, ys[..., None], GUESS, **model, per_run=["ka"], log=True)
    assert found.converged and abs(found.params["ke"] - 0.1) < 4 * found.stderr["ke"]
    assert np.std((found.params["ka"] - rates) / found.stderr["ka"]) == pytest.approx(1, abs=0.1)
    assert len(str(found).splitlines()) < 60


def test_a_parameter_that_is_only_in_the_initial_state():
    def model(v):
        return exact(TS, *v, 0.5)

    options = {"x0": swallowed, "observe": concentration, "fixed": ["volume"]}
    found = kj.fit(field, TS, YS[1], GUESS | {"volume": 0.5}, **options)
    best, covariance, _ = by_scipy(model, YS[1], [4, 1.5, 0.1])
    names = "dose", "ka", "ke"
    np.testing.assert_allclose(flat(found.params, names), best, rtol=1e-5)
    np.testing.assert_allclose(flat(found.stderr, names), np.sqrt(covariance.diagonal()), rtol=1e-3)
    assert found.x0 == pytest.approx([found.params["dose"], 0])


def test_each_run_has_doses_of_its_own():
    times, amounts = [[0.0, 5.0, 10.5], [1.5], []], [[3.0, 2.0, 1.0], [4.0], []]
    jumps = [kj.Jumps(t, np.outer(a, [1, 0])) for t, a in zip(times, amounts, strict=True)]
    x0 = np.array([[0, 0], [0, 0], [2.0, 0]])

    def model(v):
        pairs = zip([*times[:2], [0.0]], [*amounts[:2], [2.0]], strict=True)
        return np.array([exact(TS - np.c_[t], a, *v).sum(0) for t, a in pairs])

    ys = noisy(model([1.5, 0.1, 0.5]))
    options = {"x0": x0, "fit_x0": False, "observe": concentration, "fixed": ["dose"]}
    found = kj.fit(field, TS, ys[..., None], GUESS, jumps=jumps, **options)
    best, _, sse = by_scipy(model, ys, [1.5, 0.1, 0.5])
    assert found.converged and found.sse == pytest.approx(sse, rel=1e-7)
    np.testing.assert_allclose(flat(found.params), best, rtol=1e-5)
    np.testing.assert_allclose(found.predict(TS, 0), found.ys[0], atol=1e-7)


def test_a_measurement_at_the_time_of_a_dose_is_after_it():
    ts = np.arange(5.0)
    ys = np.exp(-0.7 * ts) + (ts >= 2) * 3 * np.exp(-0.7 * (ts - 2))
    found = kj.fit(lambda x, k: -k * x, ts, ys, 0.3, jumps=kj.Jumps([2.0], [[3.0]]))
    assert found.converged and found.params == pytest.approx(0.7, rel=1e-7)


def test_flags_say_which_runs_fit_which_components():
    flags, x0 = np.array([[False, False], [True, False], [False, True]]), np.c_[DOSES, 0 * DOSES]

    def model(v):
        body = np.c_[[0, 0, v[4]]] * np.exp(-v[1] * TS) / v[2]
        return exact(TS, [3, v[3], 5.5], *v[:3]) + body

    ys = noisy(model([1.5, 0.1, 0.5, 4.4, 0.3]))
    options = {"x0": x0, "fit_x0": flags, "observe": concentration, "fixed": ["dose"]}
    found = kj.fit(field, TS, ys[..., None], GUESS, **options)
    best, covariance, sse = by_scipy(model, ys, [1.5, 0.1, 0.5, 4.4, 0.3])
    assert found.converged and found.sse == pytest.approx(sse, rel=1e-7)
    np.testing.assert_allclose(found.x0[flags], best[3:], rtol=1e-5)
    np.testing.assert_allclose(found.x0_stderr[flags] ** 2, covariance.diagonal()[3:], rtol=1e-3)
    assert (found.x0 == x0)[~flags].all() and not found.x0_stderr[~flags].any()


def test_an_output_need_not_be_finite_where_nothing_was_measured():
    with np.errstate(divide="ignore"):
        ys = np.log(exact(TS, DOSES, 1.5, 0.1, 0.5))
    ys[:, 0] = np.nan
    model = MODEL | {"observe": lambda x, p: jnp.log(concentration(x, p))}
    found = kj.fit(field, TS, ys[..., None], GUESS, **model, log=True)
    assert found.converged and flat(found.params) == pytest.approx([1.5, 0.1, 0.5], rel=1e-6)
    predicted = found.predict(TS)[:, 0]
    assert not np.isfinite(predicted[0]) and predicted[1:] == pytest.approx(ys[0, 1:], abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"varying": {"dose": DOSES[:2]}}, "varying"),
        ({"varying": {"dose": DOSES * np.nan}}, "not finite"),
        ({"per_run": ["dose"]}, "both varying and per_run"),
        ({"per_run": ["kaa"]}, "Did you mean 'ka'"),
        ({"log": True, "params": GUESS | {"ke": 0.0}}, "must be positive"),
        ({"jumps": [kj.Jumps([1.0], [[1.0, 0.0]])] * 2}, "2 entries for 3 runs"),
        ({"jumps": kj.Jumps([1.0], [[1.0]])}, "1 columns"),
        ({"fit_x0": np.ones((2, 2), bool)}, "fit_x0 must"),
        ({"x0": lambda p: p["dose"]}, "one run's state"),
        ({"starts": 0}, "starts"),
        ({"method": "euler"}, "method must"),
        ({"method": "galerkin"}, "cannot take varying"),
    ],
)
def test_bad_input_names_the_cause(changes, words):
    with pytest.raises(ValueError, match=words):
        kj.fit(field, TS, YS[..., None], **{"params": GUESS} | MODEL | changes)


def test_a_run_carries_only_the_directions_that_reach_it():
    ts, rates, runs = np.linspace(0, 2, 5), np.linspace(0.5, 1.5, 6), np.arange(6)
    ys = 2 * np.exp(-np.outer(rates, ts))
    found = kj.fit(
        lambda x, p: -p["k"][p["run"]] * x,
        ts,
        ys[..., None],
        {"gain": 1.0, "k": np.ones(6), "run": 0},
        x0=[1.0],
        fit_x0=False,
        observe=lambda x, p: p["gain"] * x,
        varying={"run": runs},
        sigma=1.0,
    )
    assert found._reached.here.solved.width == 1
    assert found.params["k"] == pytest.approx(rates)
    slopes = np.dstack([ys / 2, -(ts * ys)[..., None] * np.eye(6)[:, None]]).reshape(-1, 7)
    np.testing.assert_allclose(found.covariance[:7, :7], np.linalg.inv(slopes.T @ slopes), 1e-5)
