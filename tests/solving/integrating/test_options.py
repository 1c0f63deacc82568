"""`stiff=` and `check=`, in plain calls and under transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from koopjax._solving.integrating import blocks


def relaxing(x, k):
    return jnp.array([-k * (x[0] - x[1]), -x[1]])


def relaxed(k, t):
    """The exact solution from (0, 1)."""
    return np.stack([k / (k - 1) * (np.exp(-t) - np.exp(-k * t)), np.exp(-t) + 0 * k], -1)


@pytest.mark.quick
def test_an_unchecked_run_and_its_derivative_are_near_the_tolerance():
    def solve(k):
        sol = kj.solve(relaxing, [0.0, 1.0], [2.0], k, tol=1e-6, stiff=False, check=False)
        return sol.ys[0], sol

    slope, sol = jax.jit(jax.jacfwd(solve, has_aux=True))(3.0)
    assert sol.ok and np.isnan(sol.error)
    np.testing.assert_allclose(sol.ys[0], relaxed(3.0, 2.0), rtol=0, atol=3e-6)
    exact = (relaxed(3.0 + 1e-5, 2.0) - relaxed(3.0 - 1e-5, 2.0)) / 2e-5
    np.testing.assert_allclose(slope, exact, rtol=0, atol=3e-6)


def test_an_unchecked_run_of_one_method_has_no_loop_of_rounds():
    def loops(**options):
        traced = jax.make_jaxpr(lambda k: kj.solve(relaxing, [0.0, 1.0], [2.0], k, **options))
        return str(traced(3.0)).count("while[")

    assert loops(stiff=False, check=False) == loops(stiff=False) - 1 == 1


@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit], ids=["plain", "traced"])
def test_unchecked_states_still_change_their_method_and_report_failure(wrap):
    def solve(rates):
        options = {"varying": {"params": rates}, "tol": 1e-6, "throw": False}
        return kj.solve(relaxing, [0.0, 1.0], [2.0], 1.0, check=False, **options)

    rates = np.array([3.0, 1e9, np.nan, -1e3])
    sol = wrap(solve)(rates)
    np.testing.assert_allclose(sol.ys[:2, 0], relaxed(rates[:2], 2.0), rtol=0, atol=3e-6)
    assert sol.ok.tolist() == [True, True, False, False] and (sol.status[2:] > 0).all()
    assert np.isnan(sol.ys[2:]).all() and np.isnan(sol.error)


def test_an_unchecked_gradient_in_many_inputs():
    def total(rates):
        options = {"tol": 1e-7, "stiff": False, "check": False}
        return kj.solve(lambda x, k: -k * x, np.ones(60), [1.0], rates, **options).ys.sum()

    rates = np.linspace(0.5, 2, 60)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(rates), -np.exp(-rates), atol=1e-6)


def test_a_traced_state_too_large_for_the_implicit_method_goes_on_explicitly(monkeypatch):
    monkeypatch.setattr("koopjax._ode.methods.LARGEST_IMPLICIT", 1)

    def solve(rates):
        return kj.solve(relaxing, [0.0, 1.0], [2.0], 1.0, varying={"params": rates}, tol=1e-6)

    sol = jax.jit(solve)(np.array([1e4, 1e12]))
    assert sol.status.tolist() == [kj.Status.OK, kj.Status.TOO_MANY_STEPS]
    np.testing.assert_allclose(sol.ys[0, 0], relaxed(1e4, 2.0), rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", ["map", "galerkin"])
def test_no_polynomial_goes_unchecked(method):
    with pytest.raises(ValueError, match="check=False"):
        kj.solve(relaxing, [0.0, 1.0], [2.0], 3.0, method=method, check=False)


@pytest.mark.parametrize("on_host", [True, False], ids=["host", "device"])
def test_an_unchecked_cloud_goes_direct_and_near_the_tolerance(monkeypatch, on_host):
    monkeypatch.setattr(blocks, "is_viewable", lambda _: on_host)
    rates = np.linspace(2, 3, 20_000)
    options = {"varying": {"params": rates}, "tol": 1e-7, "check": False}
    sol = kj.solve(relaxing, [0.0, 1.0], [2.0], 1.0, **options)
    assert sol.method == "direct" and sol.ok.all() and np.isnan(sol.error)
    assert 1e-10 < abs(sol.ys[:, 0] - relaxed(rates, 2.0)).max() < 3e-7


def test_a_plain_unchecked_call_integrates_once_and_still_refuses_a_blow_up(methods_run):
    sol = kj.solve(lambda x, _: x * x, [0.5], [1.0], check=False)
    assert sol.ys[0, 0] == pytest.approx(1, abs=1e-7) and len(methods_run) == 1
    with pytest.raises(kj.AccuracyError, match=r"blows up near t = 0\.5"):
        kj.solve(lambda x, _: x * x, [2.0], [1.0], check=False)


@pytest.mark.parametrize(("stiff", "rate"), [(False, 1e5), (True, 1e5), (True, 3.0)])
def test_a_plain_call_keeps_to_the_method_that_was_chosen(methods_run, stiff, rate):
    sol = kj.solve(relaxing, [0.0, 1.0], [2.0], rate, tol=1e-8, stiff=stiff)
    np.testing.assert_allclose(sol.ys[0], relaxed(rate, 2.0), rtol=0, atol=1e-8)
    assert set(methods_run) == {stiff}


def test_a_state_too_stiff_for_the_explicit_method_is_refused_with_the_option(methods_run):
    with pytest.raises(kj.AccuracyError, match="Leave out stiff=False") as caught:
        kj.solve(relaxing, [0.0, 1.0], [2.0], 1e12, tol=1e-8, stiff=False)
    assert caught.value.cause == "stiffness" and not any(methods_run)
