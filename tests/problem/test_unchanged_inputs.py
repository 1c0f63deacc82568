"""No cast drops an imaginary part, and a time that is not a number never gives a number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj

pytestmark = pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")


def decay(x, k):
    return -k * x


def driven(z, params, u):
    return u + 0 * z


@pytest.mark.quick
def test_a_complex_input_function_and_a_narrow_bump_in_its_imaginary_part():
    def drive(t):
        return jnp.exp(1j * t) + 1e3j * jnp.exp(-(((t - 0.37) / 1e-4) ** 2))

    exact = (np.exp(1j) - 1) / 1j + 0.1j * np.sqrt(np.pi)
    assert kj.solve(driven, [0j], [1.0], inputs=drive).ys[0, 0] == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize(
    ("interpolation", "share"), [("cubic", 1 / 3), ("linear", 11 / 32), ("hold", 7 / 32)]
)
def test_a_complex_signal(interpolation, share):
    ts, gains = np.linspace(0, 1, 5), np.array([1 + 2j, -3j])
    drive = kj.Signal(ts, np.outer(ts**2, gains), interpolation)
    np.testing.assert_allclose(drive(0.5), gains / 4)
    sol = kj.solve(driven, [0j, 0j], [1.0], inputs=drive)
    np.testing.assert_allclose(sol.ys[0], share * gains, atol=1e-8)


def test_the_rest_of_a_complex_parameter_keeps_its_imaginary_part_where_one_entry_varies():
    def field(x, p):
        return -(p["c"][0].real + p["c"][1].imag) * x

    given, rates = {"c": np.array([0, 2j]), "k": 1.0}, np.array([0.5, 1.0])
    sol = kj.solve(field, [1.0], [1.0], given, varying={"c[0]": rates})
    np.testing.assert_allclose(sol.ys[:, 0, 0], np.exp(-2 - rates), atol=1e-8)
    pinned = {"c": None, "k": 3.0}
    flow = kj.flow_map(field, [0.5], [1], [1.0], given, uncertain=(pinned, pinned))
    assert flow([1.0])[0, 0] == pytest.approx(np.exp(-2), abs=1e-8)


ONE, Z = np.ones(1), np.array([1 + 1j])
DATA = np.arange(4.0), np.exp(-np.arange(4.0))[:, None]
COMPLEX = {
    "field": lambda: kj.solve(decay, ONE, ONE, 1j),
    "input": lambda: kj.solve(driven, ONE, ONE, inputs=lambda t: 1j * t),
    "signal": lambda: kj.solve(driven, ONE, ONE, inputs=kj.Signal([0, 1], [0, 1j])),
    "signal's times": lambda: kj.Signal(np.array([0, 1 + 1j]), [0, 1]),
    "times": lambda: kj.solve(decay, ONE, Z, 1.0),
    "t0": lambda: kj.solve(decay, ONE, ONE, 1.0, t0=Z[0]),
    "tol": lambda: kj.solve(decay, ONE, ONE, 1.0, tol=Z),
    "tol of a complex state": lambda: kj.solve(decay, Z, ONE, 1.0, tol=Z),
    "varying": lambda: kj.solve(decay, Z, ONE, 1j, varying={"params": Z}),
    "jumps": lambda: kj.solve(decay, ONE, ONE, 1.0, jumps=kj.Jumps([0.5], [Z])),
    "doses": lambda: kj.solve(decay, ONE, ONE, 1.0, jumps=lambda k: kj.Jumps([0.5], k * Z[None])),
    "observables": lambda: kj.solve(decay, Z, ONE, 1.0, observables=lambda z: z),
    "event": lambda: kj.solve(decay, Z, ONE, 1.0, event=lambda z: z[0]),
    "reset": lambda: kj.solve(decay, ONE, ONE, 1.0, event=kj.Event(sum, reset=lambda x: x * Z)),
    "uncertain": lambda: kj.flow_map(decay, [0], ONE, ONE, 1.0, uncertain={"params": (0, Z[0])}),
    "operator": lambda: kj.assemble(decay, kj.Basis([0.0], [1.0], 2), 1j),
    "data": lambda: kj.fit(decay, DATA[0], DATA[1] * Z, 1.0),
    "sigma": lambda: kj.fit(decay, *DATA, 1.0, sigma=Z),
    "bounds": lambda: kj.fit(decay, *DATA, 1.0, bounds={"params": (0, 2 * Z[0])}),
    "first state": lambda: kj.fit(decay, *DATA, 1.0, x0=lambda k: k * Z),
    "objective's state": lambda: kj.objective(decay, *DATA, 1.0)(1.0, Z),
}


@pytest.mark.parametrize("call", COMPLEX.values(), ids=COMPLEX)
def test_a_complex_number_is_refused_where_it_cannot_be_kept(call):
    with pytest.raises((TypeError, ValueError), match=r"complex|real"):
        call()


@pytest.mark.quick
def test_traced_times_that_are_not_finite():
    @jax.jit
    def solved(ts, t0, when):
        def first(k):
            sol = kj.solve(
                decay, [1.0], ts, k, t0=t0, jumps=kj.Jumps(when[None], [[0.0]]), stiff=False
            )
            return sol.ys[0, 0], sol

        return jax.grad(first, has_aux=True)(0.8)

    slope, sol = solved(np.array([1, np.nan, 2]), 0.0, 0.5)
    np.testing.assert_allclose(sol.ys[:, 0], np.exp(-0.8 * np.array([1, np.nan, 2])), atol=1e-8)
    assert sol.ok and slope == pytest.approx(-np.exp(-0.8), abs=1e-7)
    for last, t0, when in [
        (np.inf, 0.0, 0.5),
        (-np.inf, 0.0, 0.5),
        (3.0, np.nan, 0.5),
        (3.0, -np.inf, 0.5),
        (3.0, 0.0, np.nan),
    ]:
        slope, sol = solved(np.array([1, 2, last]), t0, when)
        assert np.isnan(sol.ys).all() and np.isnan(slope) and sol.status == kj.Status.NOT_FINITE
